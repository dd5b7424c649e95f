//! Every decision that Ebb makes, as pure logic: no I/O, no clock and no threads.
//!
//! Events come in through `handle_*` methods, decisions go out through `poll_*` methods, and time is
//! an argument. The daemon, the simulator and the model checker drive the same code.

#![forbid(unsafe_code)]

mod bitmap;
pub mod budget;
pub mod cost;
pub mod cpu_allowance;
pub mod crowding;
pub mod deltas;
mod deprecated;
pub mod flash;
pub mod frames;
pub mod locality;
pub mod log;
pub mod migration;
pub mod models;
mod overlap;
pub mod packing;
mod page_table;
pub mod pager;
pub mod replacement;
pub mod simulator;
mod units;
pub mod watermarks;

#[expect(deprecated, reason = "its old path")]
pub use deprecated::write_ahead;
pub use page_table::PageTable;
pub use units::{Class, PAGE_BYTES, Page, PageRange, Tier, Time, VmId};
