//! Pages a VMM from outside, for one that is linked statically or is running already.
//!
//! An agent is a process that stands in for the plug-in. It has the VMM make a userfaultfd, by
//! ptrace, and learns from a seccomp filter of each call that could change guest RAM behind the
//! daemon's back. The VMM itself holds the userfaultfd, the filter's listener and the agent's
//! record. So if the agent dies, faults and calls wait, and the next agent finds all it needs.
//!
//! `supervisor` starts and restarts a `worker`, which may `adopt` a running VMM, and then answers its
//! `calls`. What only a thread of the VMM can do at any time is left to an `adviser`.

mod adopt;
mod adviser;
mod api;
mod balloon;
mod calls;
mod command_line;
mod deprecated;
mod filter;
mod inject;
mod inspect;
mod listener;
mod maps;
mod paging;
mod plugged;
mod record;
mod supervisor;
mod sys;
mod target;
mod tracee;
mod worker;

use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::process;

use anyhow::{Context, Result};
use ebb_protocol::plugin::Terms;
use ebb_protocol::{Qos, VmName};
use rustix::io::{FdFlags, fcntl_setfd};
use rustix::process::{PTracer, set_ptracer};
use serde::{Deserialize, Serialize};

use crate::record::AgentRecord;
use crate::supervisor::{Job, Supervisor, Task};

#[doc(hidden)]
pub use command_line::is_payload;
#[expect(deprecated)]
pub use deprecated::{Wishes, accompany};
pub use maps::fuzz_maps;
pub use supervisor::{COMMAND, main};
#[doc(hidden)]
pub use sys::page_out;
pub use target::is_cloud_hypervisor;

/// What the operator said about the VM.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Options {
    /// The daemon's socket, as an absolute path.
    pub socket: PathBuf,
    /// The name given with `--name`.
    pub name: Option<VmName>,
    /// The QoS flags.
    pub qos: Qos,
    /// The memory that the VM will have once it has booted, or zero if that is unknown.
    pub expected_bytes: u64,
}

/// Starts an agent for the VMM that this process, which has one thread, is about to become.
/// Returns the descriptors that the VMM must inherit.
pub fn start_before_exec(options: Options) -> Result<[OwnedFd; 2]> {
    start_before_exec_on(options, Terms::default())
}

/// The same, on these terms.
pub fn start_before_exec_on(options: Options, terms: Terms) -> Result<[OwnedFd; 2]> {
    // First, so that the agent does not inherit the filter.
    let supervisor = Supervisor::start(&Job::new(process::id(), options, terms, Task::TakeOver))?;
    // It fails only where there is no Yama, and then no permission is needed.
    let _ = set_ptracer(PTracer::ProcessID(supervisor.pid()));
    let kept = [
        AgentRecord::make_here()?,
        filter::install_here().context("cannot install a seccomp filter")?,
    ];
    for descriptor in &kept {
        fcntl_setfd(descriptor, FdFlags::empty())?;
    }
    supervisor.begin()?;
    Ok(kept)
}

/// Starts an agent for a running VMM, and returns once the daemon has the VM.
pub fn adopt(pid: u32, options: Options) -> Result<()> {
    adopt_on(pid, options, Terms::default())
}

/// The same, on these terms.
pub fn adopt_on(pid: u32, options: Options, terms: Terms) -> Result<()> {
    Supervisor::start(&Job::new(pid, options, terms, Task::Adopt))?.begin()
}
