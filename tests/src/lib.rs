//! What the end-to-end tests and benchmarks share.

pub mod core_speed;
pub mod daemon;
mod deprecated;
pub mod emulated_host;
pub mod faulty_disk;
pub mod file_system;
pub mod guest;
pub mod needs;
mod one_file;
pub mod page_trace;
pub mod paged;
pub mod pieces;
pub mod procfs;
pub mod raw_client;
pub mod redis;
pub mod redis_cluster;
pub mod slow_disk;

use std::env;
use std::path::PathBuf;

use anyhow::{Context, Result};
use rustix::process::{Pid, Resource, Signal, getrlimit, kill_process, setrlimit};

/// Bytes in a mebibyte.
pub const MIB: u64 = 1 << 20;

/// A program of this workspace, which Cargo builds beside the running test or benchmark.
pub fn built_program(name: &str) -> PathBuf {
    let own = env::current_exe().unwrap_or_default();
    let mut nearby = own.ancestors().skip(1).take(2).map(|dir| dir.join(name));
    let found = nearby.find(|path| path.is_file());
    found.unwrap_or_else(|| panic!("`{name}` is not built; run `cargo build --workspace` first"))
}

/// Where `scripts/test` leaves the plug-in of the first release.
pub fn released_plugin() -> PathBuf {
    built_program("ebb").with_file_name("../fixtures/released-plugin.so")
}

/// Where it leaves the `ebb` of that release.
pub fn released_program() -> PathBuf {
    released_plugin().with_file_name("released-ebb")
}

/// Lets this process have as many descriptors as its hard limit allows.
pub fn raise_open_file_limit() -> Result<()> {
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    Ok(setrlimit(Resource::Nofile, files)?)
}

/// A process id as `rustix` takes it.
pub fn to_pid(pid: u32) -> Result<Pid> {
    Pid::from_raw(pid.cast_signed()).context("no process has that id")
}

/// Sends a process a signal.
pub fn kill(pid: u32, signal: Signal) -> Result<()> {
    Ok(kill_process(to_pid(pid)?, signal)?)
}

/// Asserts that `text` contains `words`.
#[track_caller]
pub fn assert_says(text: &str, words: &str) {
    assert!(text.contains(words), "{words:?} is not in {text:?}");
}
