//! The library that `ebb run` loads into a VMM.
