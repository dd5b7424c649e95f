//! Linux guests under the KVM of an emulated host, and what paging them costs its disk.

mod guest;
mod paging;

pub use guest::{NestedGuest, host_files};
pub use paging::{Traffic, serve_ebb, turn_on_swap, turn_on_zswap};
