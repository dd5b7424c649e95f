//! What the end-to-end tests and benchmarks share.

pub mod guest;
pub mod needs;
pub mod slow_disk;
