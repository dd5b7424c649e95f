//! Drivers for the test guests.
//!
//! A driver takes any [`Command`] that ends up running a VMM with the serial port on stdio, so a
//! test can put `ebb run` in front with [`wrap`]. Every wait has a deadline, and dropping a driver
//! ends its VMM.

pub mod action;
pub mod cloud_hypervisor;
mod kvm;
mod linux;
pub mod migration;
pub mod program;
mod qmp;
mod vmm;

use std::ffi::OsString;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Result, ensure};
use ebb_images::QEMU;

use crate::daemon::succeed;
#[expect(deprecated)]
pub use crate::deprecated::PATIENCE;

pub use action::{Action, Span};
pub use kvm::KvmGuest;
pub use linux::LinuxGuest;
pub use qmp::Qmp;
pub use vmm::{Ram, vmm_pid};

/// How long a driver waits for an answer unless told otherwise. Only a hang should reach it.
pub const TIMEOUT: Duration = Duration::from_secs(180);

/// The QEMU under test: the installed one, unless `EBB_TEST_QEMU` names another.
pub fn qemu() -> Command {
    Command::new(env::var_os("EBB_TEST_QEMU").unwrap_or(QEMU.into()))
}

/// That QEMU's major version, or zero if it does not run.
pub fn qemu_version() -> u32 {
    let said = succeed(qemu().arg("--version")).unwrap_or_default();
    ebb_protocol::parse_version::<1>(&said)[0]
}

/// Appends `inner`'s program and arguments to `wrapper`, as in `ebb run -- qemu ...`.
pub fn wrap(mut wrapper: Command, inner: &Command) -> Command {
    wrapper.arg(inner.get_program()).args(inner.get_args());
    wrapper
}

/// Polls until `condition` holds, and fails after [`TIMEOUT`].
pub fn wait_until(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    wait_for(what, || Ok(condition()?.then_some(())))
}

/// The same, until `poll` gives a value.
pub fn wait_for<T>(what: &str, mut poll: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        if let Some(found) = poll()? {
            return Ok(found);
        }
        ensure!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// Has QEMU's emulated CPUs take turns. With a thread for each, Linux now and then crashes as it patches
/// its own code.
pub(crate) fn on_one_thread(mut args: Vec<OsString>) -> Vec<OsString> {
    let accel = args.iter_mut().filter(|word| *word == "tcg");
    accel.for_each(|word| word.push(",thread=single"));
    args
}
