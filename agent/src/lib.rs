//! Pages a VMM from outside, for one that is linked statically or is running already.
//!
//! An agent is a process that stands in for the plug-in. It has the VMM make a userfaultfd, by
//! ptrace, and learns from a seccomp filter of each call that could change guest RAM behind the
//! daemon's back. The VMM itself holds the userfaultfd, the filter's listener and the agent's
//! record. So if the agent dies, faults and calls wait, and the next agent finds all it needs.
//!
//! `keeper` starts and restarts a `worker`, which may `adopt` a running VMM, and then answers its
//! `calls`.

mod adopt;
mod calls;
mod filter;
mod implant;
mod inspect;
mod keeper;
mod listener;
mod maps;
mod paging;
mod record;
mod sys;
mod target;
mod tracee;
mod worker;

use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::process;

use anyhow::{Context, Result};
use ebb_protocol::{Qos, VmName};
use rustix::io::{FdFlags, fcntl_setfd};
use rustix::process::{PTracer, set_ptracer};
use serde::{Deserialize, Serialize};

use crate::keeper::{Job, Keeper, Task};
use crate::record::Record;

pub use keeper::{COMMAND, main};
pub use maps::fuzz_maps;
pub use target::is_cloud_hypervisor;

/// What the operator said about the VM.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Wishes {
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
pub fn accompany(wishes: Wishes) -> Result<[OwnedFd; 2]> {
    // First, so that the agent does not inherit the filter.
    let keeper = Keeper::start(&Job::new(process::id(), wishes, Task::TakeOver))?;
    // It fails only where there is no Yama, and then no leave is needed.
    let _ = set_ptracer(PTracer::ProcessID(keeper.pid()));
    let kept = [
        Record::make_here()?,
        filter::install_here().context("cannot install a seccomp filter")?,
    ];
    for descriptor in &kept {
        fcntl_setfd(descriptor, FdFlags::empty())?;
    }
    keeper.begin()?;
    Ok(kept)
}

/// Starts an agent for a running VMM, and returns once the daemon has the VM.
pub fn adopt(pid: u32, wishes: Wishes) -> Result<()> {
    Keeper::start(&Job::new(pid, wishes, Task::Adopt))?.begin()
}
