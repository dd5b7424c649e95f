//! The daemon that serves guests' RAM.
//!
//! Each layer imports only those below it:
//!
//! ```text
//! api             sockets: front ends, helpers, commands and metrics
//! host            the VMs, the budget and recovery
//! engine          each VM's threads, which carry out the steps of `ebb_policy::pager`
//! calibration     what paging costs a guest on this host, timed with a guest of the daemon's own
//! guest, store    a VM's memory, and its stored pages; neither knows the other
//! format          the files that outlive the daemon
//! config          what the operator chose
//! ```

#![deny(unsafe_code)]

mod api;
mod calibration;
mod config;
mod engine;
mod error;
mod format;
#[doc(hidden)]
pub mod fuzzing;
mod guest;
mod host;
pub mod probe;
mod problems;
mod sabotage;
mod store;
#[allow(unsafe_code, reason = "the wrappers over system calls")]
mod sys;
#[cfg(test)]
mod tests;

pub use api::{serve, serve_with};
pub use config::{
    BalloonRules, Codec, Config, DiskConfig, Logging, RemoteUrl, Rule, Rules, Safeguards, Settings,
    Tuning,
};
pub use error::Error;
pub use host::{Dependent, dependents, last_state_folder};
pub use sys::host_memory::HostMemory;
