//! Every decision that Ebb makes, as logic with no I/O.
