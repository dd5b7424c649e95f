//! The daemon's sockets: front ends and helpers attach, operators send commands, and Prometheus scrapes.

pub mod attach;
mod control;
mod metrics;
mod reload;
mod server;

pub use self::server::{serve, serve_with};
