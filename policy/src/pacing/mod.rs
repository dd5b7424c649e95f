//! When work runs, and when it gives way.

pub mod call_rate;
pub mod cpu_allowance;
pub mod crowding;
pub mod watermarks;
