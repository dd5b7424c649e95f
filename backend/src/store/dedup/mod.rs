//! The files and keys of the stores that equal pages share. `ebb_policy::store` decides what goes in them.

mod registry;
mod wrap;

pub use self::registry::{Registry, Scope};
