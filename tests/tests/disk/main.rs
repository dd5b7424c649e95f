//! `ebb disk`, under a Linux guest and under a mock driver.

mod commands;
mod driver;
mod linux;
mod requests;

use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use ebb_tests::daemon::{Daemon, succeed};
use ebb_tests::to_pid;
use rustix::process::{PidfdFlags, Signal, pidfd_open, pidfd_send_signal};

const NAME: &str = "swap";

fn disk_command(daemon: &Daemon, name: &str, size: &str, socket: &Path) -> Command {
    let mut command = daemon.command(&["disk", "--name", name, "--size", size, "--listen"]);
    command.arg(socket);
    command
}

/// The space that the daemon's swap file takes, by the kernel's count.
fn swap_file_bytes(daemon: &Daemon) -> Result<u64> {
    Ok(daemon.path("ssd").metadata()?.blocks() * 512)
}

/// The disk [`NAME`]. Dropping it kills its server, which is no child of the test.
struct Disk {
    socket: PathBuf,
    server: OwnedFd,
}

impl Disk {
    fn add(daemon: &Daemon, size: &str, flags: &[&str]) -> Result<Self> {
        let socket = daemon.path("disk.sock");
        succeed(disk_command(daemon, NAME, size, &socket).args(flags))?;
        let server = pidfd_open(to_pid(daemon.vm(NAME)?.pid)?, PidfdFlags::empty())?;
        Ok(Self { socket, server })
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = pidfd_send_signal(&self.server, Signal::KILL);
    }
}
