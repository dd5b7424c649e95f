//! The thread that takes the last daemon's VMs over, and then looks for trouble once a second.

use std::thread;
use std::time::Duration;

use ebb_policy::call_rate::MOST_PER_SECOND;

use super::unserved::Unserved;
use super::{Daemon, shortages, vm_checks};
use crate::engine::watchdog::Watchdog;
use crate::problems::{self, Finding};
use crate::sys::heap;

const PERIOD: Duration = Duration::from_secs(1);
const TRIM_ROUNDS: u64 = 5;
/// Guests that have waited for a restart go first.
const CALIBRATION_ROUND: u64 = 1;

/// This share of the calls that interrupt every CPU is a problem, once it has lasted this long.
const NEARLY_ALL: f64 = 0.9;
const CALLS_GRACE: Duration = Duration::from_secs(10);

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
        check_calls(daemon);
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
    let (vms, config) = (daemon.running_vms(), daemon.config());
    let crowding = shortages::working_sets(&config, &vms);
    for vm in &vms {
        vm_checks::findings(vm, config.ram_bytes.is_some(), crowding.is_some())
            .into_iter()
            .for_each(Finding::raise);
    }
    crowding.into_iter().for_each(Finding::raise);
}

fn check_calls(daemon: &Daemon) {
    let vms = daemon.running_vms();
    let rate: f64 = vms.iter().map(|vm| vm.host_wide_calls().per_second).sum();
    if rate > NEARLY_ALL * f64::from(MOST_PER_SECOND) {
        let cause = format!(
            "pin checks and collapses are at the host's bound of {MOST_PER_SECOND} calls a second, which slows eviction"
        );
        let remedy =
            "give more RAM to the VMs whose `host_wide_calls` are highest in `ebb status --json`";
        Finding::warning("call_rate", cause, remedy)
            .after(CALLS_GRACE)
            .raise();
    }
}

fn check_settings(daemon: &Daemon) {
    for doubt in daemon.config().all_doubts(&daemon.safeguards()) {
        Finding::warning("setting", &doubt.cause, doubt.remedy)
            .about(doubt.cause)
            .raise();
    }
}
