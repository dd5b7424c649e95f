//! What the end-to-end tests and benchmarks share.

pub mod guest;
pub mod needs;
