//! Reads how a VMM's vCPUs and its other threads have run.

use std::collections::BTreeMap;
use std::mem;
use std::time::Duration;

use ebb_policy::Time;
use ebb_policy::cost::RunTime;

use crate::sys::process::Process;

/// The pause between searches for vCPUs, which read a file for each of the VMM's threads.
const SEARCH_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct RunClock {
    /// The CPU time so far of the process, and of each vCPU by its thread.
    process: Duration,
    vcpus: BTreeMap<u32, Duration>,
    next_search: Time,
}

impl RunClock {
    /// Whether any thread has been found to run a guest under KVM.
    pub fn has_vcpus(&self) -> bool {
        !self.vcpus.is_empty()
    }

    /// Since the last call. A VMM that runs no guest under KVM counts as one vCPU.
    pub fn read(&mut self, process: &Process, now: Time) -> Option<RunTime> {
        let total = process.cpu_time()?;
        let all = total.saturating_sub(mem::replace(&mut self.process, total));
        let mut vcpus = Vec::new();
        self.vcpus.retain(|thread, before| {
            let Some(total) = process.thread_cpu_time(*thread) else {
                return false;
            };
            vcpus.push(total.saturating_sub(mem::replace(before, total)));
            true
        });
        let others = all.saturating_sub(vcpus.iter().sum());
        // A vCPU that is not known yet would pass for another thread.
        if others > all / 2 && others > Duration::from_millis(10) && now >= self.next_search {
            self.next_search = now + SEARCH_PAUSE;
            let known = self.vcpus.len();
            for thread in process.vcpu_threads() {
                let total = process.thread_cpu_time(thread).unwrap_or_default();
                self.vcpus.entry(thread).or_insert(total);
            }
            if self.vcpus.len() > known {
                vcpus.clear();
            }
        }
        Some(match vcpus.is_empty() {
            true => RunTime::new(vec![all], Duration::ZERO),
            false => RunTime::new(vcpus, others),
        })
    }
}
