//! cloud-hypervisor's balloon, which a thread keeps through the VMM's API.
//!
//! The device does not carry the guest's figures, so only the guest's disks and its work tell how it fares.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;

use anyhow::Result;
use ebb_frontend::{BalloonDevice, Frontend};
use ebb_protocol::Balloon;
use serde_json::json;

use crate::api::{self, VmInfo};
use crate::command_line::CommandLine;
use crate::target::{Target, is_cloud_hypervisor};

const NO_API: &str =
    "cloud-hypervisor's balloon can be set only if it has `--api-socket` with a path";
const NO_DEFLATION: &str = "its balloon lacks deflate_on_oom=on";

/// Keeps it from now on, until the daemon lets the VM go.
pub fn keep(target: &Arc<Target>, frontend: &Frontend) -> Result<()> {
    if !is_cloud_hypervisor(target.program().as_ref()) {
        return Ok(());
    }
    let line = CommandLine::of(target);
    let may_have_one = line.has_balloon() || !line.describes_vm();
    match line.api_socket().filter(|_| may_have_one) {
        Some(socket) => {
            let (target, frontend) = (Arc::clone(target), frontend.clone());
            let mut device = Device { target, socket };
            thread::Builder::new().spawn(move || frontend.keep_balloon(&mut device))?;
        }
        None if may_have_one => {
            let mut balloon = Balloon::default();
            balloon.is_present = true;
            balloon.reports_free_pages = line.reports_free_pages();
            balloon.obstacle = Some(NO_API.into());
            frontend.report_balloon(balloon);
        }
        None => frontend.report_balloon(Balloon::absent()),
    }
    Ok(())
}

struct Device {
    target: Arc<Target>,
    socket: PathBuf,
}

impl Device {
    fn add_disk_figures(&self, balloon: &mut Balloon) {
        type Counters = BTreeMap<String, BTreeMap<String, u64>>;
        let devices = api::get::<Counters>(&self.target, &self.socket, "vm.counters");
        for device in devices.unwrap_or_default().into_values() {
            let count = |key: &str| device.get(key).copied().unwrap_or(0);
            let total_ns = |ops, mean_us| {
                count(ops)
                    .saturating_mul(count(mean_us))
                    .saturating_mul(1000)
            };
            let read_ns = total_ns("read_ops", "read_latency_avg");
            let busy_ns = read_ns.saturating_add(total_ns("write_ops", "write_latency_avg"));
            balloon.disk_reads = balloon.disk_reads.saturating_add(count("read_ops"));
            balloon.disk_read_ns = balloon.disk_read_ns.saturating_add(read_ns);
            balloon.disk_busy_ns = balloon.disk_busy_ns.saturating_add(busy_ns);
        }
    }
}

impl BalloonDevice for Device {
    fn read(&mut self, with_figures: bool) -> io::Result<Option<Balloon>> {
        // It refuses until it has a VM, and while it migrates one.
        let Ok(info) = api::get::<VmInfo>(&self.target, &self.socket, "vm.info") else {
            return Ok(None);
        };
        let Some(config) = &info.config.balloon else {
            return Ok(Some(Balloon::absent()));
        };
        let mut balloon = Balloon::default();
        balloon.is_present = true;
        balloon.reports_free_pages = config.free_page_reporting;
        balloon.obstacle = (!config.deflate_on_oom).then(|| NO_DEFLATION.into());
        balloon.held_bytes = info.balloon_bytes();
        if with_figures {
            self.add_disk_figures(&mut balloon);
        }
        Ok(Some(balloon))
    }

    fn resize(&mut self, held_bytes: u64) -> io::Result<()> {
        let request = json!({ "desired_balloon": held_bytes });
        let _ = api::put(&self.target, &self.socket, "vm.resize", &request);
        Ok(())
    }
}
