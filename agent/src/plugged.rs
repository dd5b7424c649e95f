//! Tells the daemon how much RAM the guest has plugged, or why that is unknown.
//!
//! virtio-mem maps all that it could ever hold, and plugging makes no system call. So a thread asks
//! cloud-hypervisor's API, which serves several clients. A QEMU monitor serves one, and is the operator's.

use std::path::Path;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use ebb_frontend::GuestRam;

use crate::api::{self, VmInfo};
use crate::command_line::CommandLine;
use crate::target::{Target, is_cloud_hypervisor};

/// The API has no events.
const PERIOD: Duration = Duration::from_secs(1);

/// Reports from now on, for as long as `ram` lives.
pub fn follow(target: &Arc<Target>, ram: &Arc<GuestRam>) -> Result<()> {
    let line = CommandLine::of(target);
    let has_virtio_mem = line.has_virtio_mem();
    let cause = if !is_cloud_hypervisor(target.program().as_ref()) {
        "only a QEMU that `ebb run` starts with the plug-in can be asked what is plugged"
    } else if let Some(socket) = line.api_socket() {
        if has_virtio_mem || !line.describes_vm() {
            let (target, ram) = (Arc::clone(target), Arc::downgrade(ram));
            thread::Builder::new().spawn(move || poll(&target, &socket, &ram, has_virtio_mem))?;
        }
        return Ok(());
    } else {
        "cloud-hypervisor can be asked what is plugged only if it has `--api-socket` with a path"
    };
    let cause = has_virtio_mem.then(|| cause.into());
    Ok(ram.report(|facts| facts.cannot_follow_plugging = cause)?)
}

fn poll(target: &Target, socket: &Path, ram: &Weak<GuestRam>, mut has_virtio_mem: bool) {
    let mut known_regions = Vec::new();
    while let Some(ram) = ram.upgrade() {
        // A VM that the API makes may have virtio-mem, and comes with new regions.
        let regions = Vec::from_iter(ram.regions().iter().map(|it| (it.address, it.span)));
        if has_virtio_mem || regions != known_regions {
            let answer = api::get::<VmInfo>(target, socket, "vm.info");
            let answer = answer.with_context(|| format!("cannot ask {}", socket.display()));
            if let Ok(info) = &answer {
                (has_virtio_mem, known_regions) = (info.has_virtio_mem(), regions);
            }
            let answer = has_virtio_mem.then_some(answer);
            // If the daemon refuses, the next round tries again.
            let _ = ram.report(|facts| {
                (facts.plugged_bytes, facts.cannot_follow_plugging) = match answer {
                    Some(Ok(info)) => (Some(info.plugged_bytes()), None),
                    Some(Err(error)) => (None, Some(format!("{error:#}"))),
                    None => (None, None),
                };
            });
        }
        drop(ram);
        thread::sleep(PERIOD);
    }
}
