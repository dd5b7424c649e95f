//! The thread that takes the last daemon's VMs over, and then looks for trouble once a second.

use std::thread;
use std::time::Duration;

use super::unserved::Unserved;
use super::{Daemon, vm_checks};
use crate::engine::watchdog::Watchdog;
use crate::problems::{self, Finding};
use crate::sys::heap;

const PERIOD: Duration = Duration::from_secs(1);
const TRIM_ROUNDS: u64 = 5;
/// Guests that have waited for a restart go first.
const CALIBRATION_ROUND: u64 = 1;

/// Never returns.
pub fn run(daemon: &Daemon) {
    daemon.recover();
    let mut watchdog = Watchdog::default();
    for round in 0_u64.. {
        watchdog.look_at(&daemon.running_vms(), daemon.safeguards().read_deadline);
        daemon.scheduler.keep_threads();
        daemon.repair_state();
        daemon.drop_unneeded();
        check_tiers(daemon);
        check_vms(daemon);
        check_settings(daemon);
        daemon.adjust_oom_scores();
        problems::expire();
        if round == CALIBRATION_ROUND {
            daemon.measure_costs();
        }
        if round % TRIM_ROUNDS == 0 {
            heap::trim();
        }
        thread::sleep(PERIOD);
    }
}

fn check_tiers(daemon: &Daemon) {
    let (config, has_disks) = (daemon.config(), daemon.tiers.has_disks());
    for tier in daemon.tiers.all() {
        tier.findings(&config, has_disks)
            .into_iter()
            .for_each(Finding::raise);
    }
}

fn check_vms(daemon: &Daemon) {
    daemon.vms.lock().unserved.iter().for_each(Unserved::report);
    for vm in daemon.running_vms() {
        vm_checks::findings(&vm, daemon.config().ram_bytes.is_some())
            .into_iter()
            .for_each(Finding::raise);
    }
}

fn check_settings(daemon: &Daemon) {
    for doubt in daemon.config().all_doubts(&daemon.safeguards()) {
        Finding::warning("setting", &doubt.cause, doubt.remedy)
            .about(doubt.cause)
            .raise();
    }
}
