//! The daemon that serves guests' RAM.
//!
//! A plug-in comes in through `attach` and gets a `vm`. That VM's `faults` thread brings pages in from
//! the `tiers`, and its `evict` thread takes them out. What a guest depends on is in `state`, which
//! outlives the daemon. Every decision is `ebb_policy`'s.

#![deny(unsafe_code)]

mod access;
mod attach;
mod config;
mod control;
mod control_tiers;
mod error;
mod evict;
mod faults;
#[doc(hidden)]
pub mod fuzzing;
mod host;
mod logging;
mod metrics;
#[cfg(test)]
mod models;
mod parallel;
mod pin_check;
pub mod probe;
mod problems;
mod reload;
mod rules;
mod sabotage;
mod server;
mod state;
#[allow(unsafe_code, reason = "the wrappers over system calls")]
mod sys;
mod tiers;
mod vm;
mod waiting;

pub use config::{Config, DiskConfig, Safeguards, Settings, Tuning};
pub use error::Error;
pub use logging::Logging;
pub use rules::{Rule, Rules};
pub use server::{serve, serve_with};
pub use sys::host_memory::HostMemory;
pub use tiers::codec::Codec;
pub use tiers::remote::RemoteUrl;
pub use waiting::{Dependent, dependents, last_state_folder};
