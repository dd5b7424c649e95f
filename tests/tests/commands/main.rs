//! Each of `ebb`'s commands, as an operator uses it.

mod children;
mod control;
mod demo;
mod limits;
mod oom_scores;
mod private;
mod refusals;
mod run;
mod simulate;
mod status;
mod warnings;

use std::ffi::CStr;
use std::path::Path;
use std::{fs, panic, thread};

use anyhow::Result;
use rustix::mount::{MountFlags, MountPropagationFlags, mount, mount_change};
use rustix::thread::{UnshareFlags, unshare_unsafe};

/// Runs `work` on a thread of its own, so that what it does to that thread ends with it.
fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let joined = thread::scope(|scope| scope.spawn(work).join());
    joined.unwrap_or_else(|cause| panic::resume_unwind(cause))
}

/// Runs `test` in a mount namespace in which the places of default sockets are empty, so that a
/// command with no `--socket` can reach only the daemons that the test starts.
fn with_no_other_daemon(test: impl FnOnce() -> Result<()> + Send) -> Result<()> {
    on_own_thread(|| {
        // SAFETY: the table of descriptors stays shared.
        unsafe { unshare_unsafe(UnshareFlags::NEWNS) }?;
        mount_change(
            "/",
            MountPropagationFlags::PRIVATE | MountPropagationFlags::REC,
        )?;
        for place in ["/run", "/dev/shm"] {
            mount("tmpfs", place, "tmpfs", MountFlags::empty(), None::<&CStr>)?;
        }
        test()
    })
}

/// Where root's private daemons keep their sockets and state.
const PRIVATE_FOLDERS: &str = "/dev/shm/ebb-0";

fn is_empty(folder: impl AsRef<Path>) -> Result<bool> {
    Ok(fs::read_dir(folder)?.next().is_none())
}
