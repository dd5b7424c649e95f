//! Drivers for the test guests.
//!
//! A driver takes any [`Command`] that ends up running a VMM with the serial port on stdio, so a
//! test can put `ebb run` in front with [`wrap`]. Every wait has a deadline, and dropping a driver
//! ends its VMM.

pub mod action;
mod kvm;
mod linux;
mod qmp;
mod vmm;

use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

pub use action::{Action, Span};
pub use kvm::KvmGuest;
pub use linux::LinuxGuest;
pub use qmp::Qmp;
pub use vmm::{Ram, vmm_pid};

/// How long a driver waits for an answer unless told otherwise. Only a hang should reach it.
pub const PATIENCE: Duration = Duration::from_secs(180);

/// Appends `inner`'s program and arguments to `wrapper`, as in `ebb run -- qemu ...`.
pub fn wrap(mut wrapper: Command, inner: &Command) -> Command {
    wrapper.arg(inner.get_program()).args(inner.get_args());
    wrapper
}

/// Polls until `condition` holds, and fails after [`PATIENCE`].
pub fn wait_until(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    let deadline = Instant::now() + PATIENCE;
    while !condition()? {
        ensure!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}
