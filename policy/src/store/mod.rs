//! What becomes of evicted pages: which records they get, where those go, and when they move.
//!
//! - [`Planner`] gives each victim its fate, and its [`Plan`] is then written and published.
//! - [`Records`] are one owner's entries, bases and references. An owner is a VM or a [`SharedStore`].
//! - [`Upkeep`] makes an owner's next move: clean, spill, fold, merge or drain.
//!
//! The bytes and the devices are a [`Driver`]'s. The daemon, the simulator and the model checker each
//! have one. This module is for them alone, and is no part of the crate's stable API.
//!
//! # Threads
//!
//! A VM's evictor, its fault thread and its upkeep may all run at once, and so may those of the other
//! members of its group. No lock is held across a call that may wait for a device. A VM's pager is
//! locked before a shared store, and that before a group's index.

mod allocation;
pub mod deltas;
mod draft;
mod driver;
mod entry;
mod guards;
#[cfg(test)]
mod model;
mod plan;
mod records;
mod share;
mod sums;
mod tiers;
mod upkeep;
mod write;

pub use self::allocation::{Fill, Move, Purpose};
pub use self::allocation::{
    append_to_log, cold_pages, next_move_in_log, next_move_in_pool, remove_some_of, segment_of,
};
pub use self::draft::{Content, Draft, Form};
pub use self::driver::{Allowance, BATCH_RECORDS, Driver, Options, SLOTS, Write};
pub use self::entry::{Address, Codec, Entry, Place, Role, TierId, Version};
pub use self::entry::{DiskId, RemoteId, ShareId};
pub use self::plan::{Plan, Planner, Published, Victim, Written, into_parts};
pub use self::records::{Catalog, Group, Lease, Membership, SharedStore, Shares};
pub use self::records::{Damage, MapFile, Owner, Part, Records, Source, Space};
pub use self::sums::{ContentSum, Tag, checksum};
pub use self::tiers::{TierState, TierStates};
pub use self::upkeep::Upkeep;
