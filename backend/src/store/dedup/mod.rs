//! Stores equal pages once.
//!
//! A page's record is private until an equal page turns up. The [`Index`] of its group, or of its VM
//! alone, notices that. The record then goes to a [`SharedStore`], and each of the pages' entries
//! names it there by number. So a shared record moves by one atomic store, like any other.
//!
//! Checksums only nominate pages. Their fingerprints decide whether they are equal.

mod catalog;
mod index;
mod registry;
mod shared_store;
mod shares;
mod wrap;

pub use self::index::Index;
pub use self::registry::{Registry, Scope};
pub use self::shared_store::{Lease, SharedStore};
pub use self::shares::Shares;
