//! Has the OOM killer take best-effort VMs first, and the largest of them first.
//!
//! The kernel ranks a process by its RSS, which misses the pages that ageing has unmapped and those in
//! the pool. `oom_score_adj` adds thousandths of the host's memory to that. A best-effort VM gets what
//! its RSS misses, and the size of the largest latency-critical VM on top.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::FileExt;

use ebb_policy::{Class, VmId};
use parking_lot::Mutex;

use super::Daemon;
use super::balance::PAGE;
use crate::engine::vm::Vm;
use crate::problems::Finding;
use crate::sys::own_memory::status_in;

const FILE_NAME: &str = "oom_score_adj";

/// The highest adjustment, which stands for all of the host's memory.
const WHOLE: u16 = 1000;

/// The VMs that have connected, each with its `oom_score_adj` if its front end has sent that. The packaged
/// service may not open another user's. The lock is held during a write, so that none follows a VM's release.
#[derive(Default)]
pub struct OomScores(Mutex<BTreeMap<VmId, Option<File>>>);

/// What a VM takes of the host's memory.
#[derive(Clone, Copy)]
struct Footprint {
    class: Class,
    /// What its end would free.
    taken_bytes: u64,
    /// What the kernel counts.
    rss_bytes: u64,
}

impl OomScores {
    /// Begins to adjust a VM. A swap disk is left alone: its end would free little, and cost a guest its swap.
    pub fn add(&self, vm: &Vm, sent: Option<OwnedFd>) {
        if vm.record().disk_socket.is_none() {
            let file = sent.filter(|file| is_adjustment_of(vm, file));
            self.0.lock().insert(vm.id(), file.map(File::from));
        }
    }

    /// Gives a VM that is let go the score that it had.
    pub fn remove(&self, vm: &Vm) {
        if let Some(sent) = self.0.lock().remove(&vm.id()) {
            // It fails if the process has ended, and then has no score.
            let _ = adjust(vm, sent.as_ref(), 0);
        }
    }
}

impl Daemon {
    pub fn adjust_oom_scores(&self) {
        let vms = self.running_vms();
        let footprints = Vec::from_iter(vms.iter().map(|vm| Footprint::of(vm)));
        let host = rustix::system::sysinfo();
        let host_bytes = (host.totalram + host.totalswap) * u64::from(host.mem_unit);
        for (vm, wanted) in vms.iter().zip(adjustments(&footprints, host_bytes)) {
            let files = self.oom_scores.0.lock();
            let outcome = files
                .get(&vm.id())
                .map(|sent| adjust(vm, sent.as_ref(), wanted));
            if let Some(Err(error)) = outcome.filter(|_| vm.process.is_alive()) {
                let cause = format!(
                    "the OOM killer may take the wrong VM first, since its {FILE_NAME} cannot be set: {error}"
                );
                let remedy = format!(
                    "start the VM again under this release's `ebb run`, with the right to write /proc/self/{FILE_NAME}, or set that yourself"
                );
                Finding::warning("oom_score", cause, remedy)
                    .of_vm(&vm.record())
                    .raise();
            }
        }
    }
}

impl Footprint {
    fn of(vm: &Vm) -> Self {
        let status = status_in(&vm.process.folder());
        let [rss_bytes, shared_bytes] = status
            .map_or([None; 2], |it| [it.vmrss, it.rssshmem])
            .map(|kib| kib.unwrap_or(0) << 10);
        let (own_bytes, report) = (rss_bytes.saturating_sub(shared_bytes), vm.report());
        Self {
            class: report.qos.class,
            taken_bytes: own_bytes + (report.resident_pages + report.pool_pages) * PAGE,
            rss_bytes,
        }
    }
}

fn adjustments(vms: &[Footprint], host_bytes: u64) -> impl Iterator<Item = u16> {
    let critical = vms.iter().filter(|vm| vm.class == Class::LatencyCritical);
    let largest_critical = critical.map(|vm| vm.taken_bytes.max(vm.rss_bytes)).max();
    let step_bytes = (host_bytes / u64::from(WHOLE)).max(1);
    vms.iter().map(move |vm| match vm.class {
        Class::LatencyCritical => 0,
        Class::BestEffort => {
            let missed = vm.taken_bytes.saturating_sub(vm.rss_bytes);
            let steps = (missed + largest_critical.unwrap_or(0)).div_ceil(step_bytes);
            // Never none, so that it does not flicker while all of its pages are mapped.
            u16::try_from(steps).unwrap_or(WHOLE).clamp(1, WHOLE)
        }
    })
}

/// Any value but the one on record is the operator's, and stays.
fn adjust(vm: &Vm, sent: Option<&File>, wanted: u16) -> io::Result<()> {
    let (path, recorded) = (
        vm.process.folder().join(FILE_NAME),
        vm.record().oom_score_adj,
    );
    if wanted == recorded || fs::read_to_string(&path)?.trim().parse() != Ok(recorded) {
        return Ok(());
    }
    let opened = File::options().write(true).open(&path);
    let file = opened.or_else(|error| sent.ok_or(error)?.try_clone())?;
    // Otherwise the number may have named another process.
    if !vm.process.is_alive() {
        return Ok(());
    }
    let write = |value: u16| file.write_all_at(value.to_string().as_bytes(), 0);
    write(wanted)?;
    // A state folder that cannot be written to is reported as such.
    (vm.edit_record(|record| record.oom_score_adj = wanted)).or_else(|_| write(recorded))
}

/// Nothing that a front end sends is trusted.
fn is_adjustment_of(vm: &Vm, file: &OwnedFd) -> bool {
    let path = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd()));
    path.is_ok_and(|path| path == vm.process.folder().join(FILE_NAME))
        && rustix::fs::fstatfs(file).is_ok_and(|fs| fs.f_type == rustix::fs::PROC_SUPER_MAGIC)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn best_effort_vms_rank_by_size_above_all_others_whatever_is_mapped() {
        let vm = |class, taken_bytes, rss_bytes| Footprint {
            class,
            taken_bytes,
            rss_bytes,
        };
        let in_order_of_death = [
            vm(Class::BestEffort, 200, 5),
            vm(Class::BestEffort, 150, 150),
            vm(Class::BestEffort, 10, 1),
            vm(Class::LatencyCritical, 600, 600),
            vm(Class::LatencyCritical, 30, 20),
        ];
        let scores = in_order_of_death
            .iter()
            .zip(adjustments(&in_order_of_death, 1000));
        let scores = Vec::from_iter(scores.map(|(vm, added)| vm.rss_bytes + u64::from(added)));
        assert!(scores.is_sorted_by(|a, b| a > b), "{scores:?}");
    }
}
