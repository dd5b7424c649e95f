//! The thread that takes the last daemon's VMs over, and then looks for trouble once a second.

use std::thread;
use std::time::Duration;

use super::Daemon;
use super::stranded::Stranded;
use super::watchdog::Watchdog;
use crate::problems::{self, Finding};

const PERIOD: Duration = Duration::from_secs(1);

/// If two looks are further apart than this, the daemon was stopped, and no device is to blame.
pub const LONGEST_GAP: Duration = Duration::from_secs(5);

/// Never returns.
pub fn run(daemon: &Daemon) {
    daemon.recover();
    let mut watchdog = Watchdog::default();
    loop {
        let (vms, config) = (daemon.running_vms(), daemon.config());
        watchdog.look_at(&vms, daemon.safeguards().read_deadline);
        daemon.mend_state();
        daemon.drop_unneeded();
        daemon.vms.lock().stranded.iter().for_each(Stranded::report);
        let (disks, remotes) = (daemon.tiers.disks(), daemon.tiers.remotes());
        let of_disks = disks.iter().flat_map(|disk| disk.findings());
        let of_remotes = remotes
            .iter()
            .flat_map(|it| it.findings(config.remote_only, !disks.is_empty()));
        let of_vms = vms.iter().flat_map(|vm| super::vm_checks::findings(vm));
        let doubts = config
            .doubts(&daemon.safeguards())
            .into_iter()
            .map(|doubt| {
                Finding::warning("setting", &doubt, ebb_protocol::Size::DOUBT_REMEDY).about(doubt)
            });
        of_disks
            .chain(of_remotes)
            .chain(of_vms)
            .chain(doubts)
            .for_each(Finding::raise);
        problems::expire();
        drop((vms, disks, remotes));
        thread::sleep(PERIOD);
    }
}
