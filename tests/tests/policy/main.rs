//! The live daemon decides as the policy says: who loses memory, and where it goes.
//!
//! These tests count bytes, and measure no time.

mod budget;
mod dedup;
mod deltas;
mod flash;
mod idle;
mod placement;
mod pool;
mod scans;
mod stall;
