//! Whether a guest runs, rests, or stands by while its VMM goes through its memory.

use std::time::Duration;

use crate::Time;

/// With less of a core than this, threads only serve timers.
const QUIET_SHARE: f64 = 0.02;

/// A guest rests once it has been quiet for the first of these, and for twice as long as the last time.
/// A pause beyond the second was a rest itself, and says nothing of the guest's usual gaps.
const PAUSES: (Duration, Duration) = (Duration::from_millis(300), Duration::from_secs(3));

/// How a VMM's threads have run since they were last looked at.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RunTime {
    /// The CPU time of each vCPU.
    pub vcpus: Vec<Duration>,
    /// That of all other threads.
    pub others: Duration,
}

impl RunTime {
    /// From its parts.
    pub fn new(vcpus: Vec<Duration>, others: Duration) -> Self {
        Self { vcpus, others }
    }
}

/// What a guest and its VMM have done over some time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    pub cpu_time: Duration,
    /// The guest's own waits for stored pages.
    pub waits: u64,
    /// The CPU time of the VMM while the guest stood by.
    pub vmm_time: Duration,
}

/// A guest of which nothing is reported runs, on one vCPU.
#[derive(Debug, Default)]
pub struct RunState {
    seen: Option<Time>,
    /// The waits since then, whose cause is not known yet.
    waits: u64,
    pub work: Work,
    total_work: Duration,
    /// Whether its driver has looked for a vCPU that has run, and found none.
    pub has_no_vcpus: bool,
    busy_vcpus: u32,
    quiet_since: Option<Time>,
    last_pause: Duration,
    is_resting: bool,
    is_vmm_alone: bool,
}

impl RunState {
    pub fn count_wait(&mut self) {
        self.waits += 1;
    }

    pub fn handle_run_time(&mut self, run: &RunTime, now: Time) {
        let Some(since) = self.seen.replace(now).filter(|since| *since < now) else {
            return;
        };
        let little = (now - since).mul_f64(QUIET_SHARE);
        let busy = run.vcpus.iter().filter(|ran| **ran > little).count();
        let (is_quiet, cpu_time) = (busy == 0, run.vcpus.iter().sum());
        self.busy_vcpus = u32::try_from(busy).unwrap_or(u32::MAX);
        // A vCPU that waits for a slow disk hardly runs, but neither does its VMM.
        self.is_vmm_alone = is_quiet && run.others > little.max(cpu_time);
        let waits = std::mem::take(&mut self.waits);
        let waits = if self.is_vmm_alone { 0 } else { waits };
        self.work.cpu_time += cpu_time;
        self.total_work += cpu_time;
        self.work.waits += waits;
        if self.is_vmm_alone {
            self.work.vmm_time += run.others;
        }
        if is_quiet && waits == 0 {
            let quiet_for = now - *self.quiet_since.get_or_insert(since);
            self.is_resting = quiet_for >= PAUSES.0.max(2 * self.last_pause);
        } else if let Some(start) = self.quiet_since.take() {
            let pause = since - start;
            self.last_pause = if pause < PAUSES.1 {
                pause
            } else {
                Duration::ZERO
            };
            self.is_resting = false;
        }
    }

    /// The CPU time of all vCPUs so far.
    pub fn total_work(&self) -> Duration {
        self.total_work
    }

    /// The vCPUs among which lost time is shared. At least one.
    pub fn busy_vcpus(&self) -> u32 {
        self.busy_vcpus.max(1)
    }

    /// Since when the guest has done no work, if that is more than a gap in it.
    pub fn resting_since(&self) -> Option<Time> {
        self.quiet_since.filter(|_| self.is_resting)
    }

    pub fn is_resting(&self) -> bool {
        self.is_resting
    }

    /// Whether what is touched now is touched by the VMM, as for a save or a migration.
    pub fn is_vmm_alone(&self) -> bool {
        self.is_vmm_alone
    }
}
