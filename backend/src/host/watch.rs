//! The thread that takes the last daemon's VMs over, and then looks for trouble once a second.

use std::thread;
use std::time::Duration;

use ebb_protocol::Size;

use super::stranded::Stranded;
use super::watchdog::Watchdog;
use super::{Daemon, vm_checks};
use crate::problems::{self, Finding};

const PERIOD: Duration = Duration::from_secs(1);

/// If two looks are further apart than this, the daemon was stopped, and no device is to blame.
pub const LONGEST_GAP: Duration = Duration::from_secs(5);

/// Never returns.
pub fn run(daemon: &Daemon) {
    daemon.recover();
    let mut watchdog = Watchdog::default();
    loop {
        watchdog.look_at(&daemon.running_vms(), daemon.safeguards().read_deadline);
        daemon.mend_state();
        daemon.drop_unneeded();
        check_tiers(daemon);
        check_vms(daemon);
        check_settings(daemon);
        problems::expire();
        thread::sleep(PERIOD);
    }
}

fn check_tiers(daemon: &Daemon) {
    let (disks, remotes) = (daemon.tiers.disks(), daemon.tiers.remotes());
    let remote_only = daemon.config().remote_only;
    let of_disks = disks.iter().flat_map(|disk| disk.findings());
    let of_remotes = remotes
        .iter()
        .flat_map(|remote| remote.findings(remote_only, !disks.is_empty()));
    of_disks.chain(of_remotes).for_each(Finding::raise);
}

fn check_vms(daemon: &Daemon) {
    daemon.vms.lock().stranded.iter().for_each(Stranded::report);
    for vm in daemon.running_vms() {
        vm_checks::findings(&vm)
            .into_iter()
            .for_each(Finding::raise);
    }
}

fn check_settings(daemon: &Daemon) {
    for doubt in daemon.config().doubts(&daemon.safeguards()) {
        Finding::warning("setting", &doubt, Size::DOUBT_REMEDY)
            .about(doubt)
            .raise();
    }
}
