//! A KVM guest that runs real programs in ring 3: SQLite, Lua and an R-tree.
//!
//! It takes [`Command`]s on its serial port or kernel command line, and gives a [`Reply`] to each.
//! It is a crate of its own so that building `ebb` does not build these programs.

mod protocol;
#[allow(dead_code, reason = "the synthetic guest uses the rest")]
#[path = "../../src/kvm/syntax.rs"]
mod syntax;

pub use protocol::{
    BATCH_PORT, Command, HEAP_ADDRESS, HostEntry, Program, Reply, SCAN_BATCHES, SCAN_PERIOD, TICK,
    TRANSACTIONS, VISITS, Workload,
};
pub use syntax::SyntaxError;

/// Where the build has put [`ELF`], for a VMM that boots it by the PVH protocol.
pub const BUILT_ELF: &str = concat!(env!("OUT_DIR"), "/programs.elf");

/// The guest's image. Its first word is the address of its [`HostEntry`].
pub const ELF: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/programs.elf"));
