//! An early hint of a fault may be missing or wrong.

use anyhow::Result;
use ebb_images::kvm::{Job, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::wait_until;
use ebb_tests::needs::Need;
use ebb_tests::require;

use crate::fixture::{SWEEP, daemon, daemon_without, evict, evicted};

const SCATTERED: Job = Job::new(Workload::Uniform).ops(2000).write_percent(50);

/// Hints are read only while the fault thread has a core to spin on, so this may take several rounds.
fn follow_hints(daemon: &Daemon) -> Result<()> {
    let (mut guest, mut seed) = (evicted(daemon, "vm")?, 0);
    wait_until("hints have started loads", || {
        seed += 1;
        guest.run(SCATTERED.seed(seed))?;
        evict(daemon, "vm", &guest)?;
        Ok(daemon.vm("vm")?.counts.hinted_faults > 100)
    })?;
    guest.run(SWEEP).map(drop)
}

#[test]
fn hints_start_loads_and_wrong_ones_do_no_harm() -> Result<()> {
    require!(Need::Kvm, Need::Mounts, Need::FileSystem("tracefs"));
    follow_hints(&daemon()?)?;
    follow_hints(&daemon_without("true-hints")?)
}

#[test]
fn hints_can_be_turned_off() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&["--without", "early-hints"])?;
    let mut guest = evicted(&daemon, "vm")?;
    guest.run(SCATTERED)?;
    let counts = daemon.vm("vm")?.counts;
    assert!(counts.major_faults > 1000 && counts.hinted_faults == 0);
    Ok(())
}
