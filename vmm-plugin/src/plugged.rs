//! Tells the daemon how much RAM QEMU's guest has plugged.
//!
//! virtio-mem maps all that it could ever hold, and plugging makes no system call. So a thread asks QEMU.

use std::convert::Infallible;
use std::ffi::OsString;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;
use std::{io, thread};

use ebb_frontend::GuestRam;

use crate::error::Error;
use crate::qemu::Monitor;
use crate::this_process;

/// No event tells of a new DIMM, of an incoming migration's blocks or of the end of `--preconfig`.
const PERIOD: Duration = Duration::from_secs(1);

/// With the guest's base RAM. It waits here since `-daemonize` would lose a thread.
static PREPARED: Mutex<Option<(Monitor, u64)>> = Mutex::new(None);

/// Returns the arguments that QEMU needs for it.
pub fn prepare(base_bytes: u64) -> io::Result<[OsString; 2]> {
    let (monitor, arguments) = Monitor::new("ebb-monitor")?;
    *PREPARED.lock().unwrap_or_else(PoisonError::into_inner) = Some((monitor, base_bytes));
    Ok(arguments)
}

/// Starts the thread, if one was prepared.
pub fn start(ram: &'static GuestRam) -> Result<(), Error> {
    let mut prepared = PREPARED.lock().unwrap_or_else(PoisonError::into_inner);
    let Some((monitor, base_bytes)) = prepared.take() else {
        return Ok(());
    };
    // QEMU answers only once all its backends are mapped.
    ram.report(|facts| facts.plugged_bytes = Some(base_bytes))?;
    let thread = thread::Builder::new().name("ebb-plugged".into());
    let work = move || {
        // QEMU is exiting, or the operator has yanked the monitor. The last size stays.
        let Err(error) = follow(monitor, ram);
        let cause = format!("the plug-in has lost its QEMU monitor: {error}");
        ram.report(|facts| facts.cannot_follow_plugging = Some(cause))
    };
    this_process::without_signals(|| thread.spawn(work))?;
    Ok(())
}

fn follow(mut monitor: Monitor, ram: &GuestRam) -> Result<Infallible, Error> {
    monitor.greet()?;
    loop {
        // It is refused until the machine is made.
        if let Some(summary) = monitor.execute(&qapi::qmp::query_memory_size_summary {})? {
            let parts = ["base-memory", "plugged-memory"].map(|key| summary[key].as_u64());
            let bytes = parts.into_iter().flatten().reduce(u64::saturating_add);
            ram.report(|facts| facts.plugged_bytes = bytes)?;
        }
        monitor.await_event(PERIOD)?;
    }
}
