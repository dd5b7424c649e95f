//! One tier at a time: how its space is handed out, how fast it may be used, and models of devices.

pub mod flash;
pub mod log;
pub mod migration;
pub mod models;
mod overlap;
pub mod packing;
