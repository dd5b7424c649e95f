//! What the end-to-end tests and benchmarks share.

pub mod daemon;
mod deprecated;
pub mod emulated_host;
pub mod faulty_disk;
pub mod file_system;
pub mod guest;
pub mod needs;
mod one_file;
pub mod paged;
pub mod raw_client;
pub mod redis;
pub mod redis_cluster;
pub mod slow_disk;

use std::env;
use std::path::PathBuf;

use rustix::process::{Resource, getrlimit, setrlimit};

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

/// Lets this process have as many descriptors as its hard limit allows.
pub fn raise_open_file_limit() -> anyhow::Result<()> {
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    Ok(setrlimit(Resource::Nofile, files)?)
}
