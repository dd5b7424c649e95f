//! Every decision that Ebb makes, as pure logic: no I/O, no clock and no threads.
//!
//! Events come in through `handle_*` methods, decisions go out through `poll_*` methods, and time is
//! an argument. The daemon, the simulator and the model checker drive the same code.

#![forbid(unsafe_code)]

pub mod budget;
pub mod cost;
mod deprecated;
pub mod locality;
mod pacing;
pub mod pager;
pub mod replacement;
pub mod simulator;
#[doc(hidden)]
pub mod store;
mod tables;
mod tiers;
mod units;

#[expect(deprecated, reason = "its old path")]
pub use deprecated::write_ahead;
pub use pacing::{call_rate, cpu_allowance, crowding, watermarks};
#[doc(inline)]
pub use store::deltas;
pub use tables::frames;
pub use tables::page_table::PageTable;
pub use tiers::{flash, log, migration, models, packing};
pub use units::{Class, PAGE_BYTES, Page, PageRange, Tier, Time, VmId};
