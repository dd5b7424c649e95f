//! A VMM that is parked with `SIGSTOP` can be asked nothing.

use anyhow::Result;
use ebb_tests::daemon::{Daemon, Rights, complaint};
use ebb_tests::guest::wait_until;
use ebb_tests::needs::Need;
use ebb_tests::{MIB, kill, require};
use rustix::process::Signal;

use crate::fixture::{SWEEP, evict, filled};

#[test]
fn a_stopped_vmm_gives_its_ram_to_a_neighbour_and_to_a_reclaim() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let daemon = Daemon::with_ssd(&["--pool", "0", "--ram", "36M"])?;
    let mut parked = filled(&daemon, &["--name", "parked"])?;
    kill(parked.vmm_pid()?, Signal::STOP)?;
    let mut busy = filled(&daemon, &["--name", "busy", "--class", "lc"])?;
    wait_until("the budget holds", || {
        busy.run(SWEEP)?;
        let (parked, busy) = (
            parked.ram()?.allocated_bytes()?,
            busy.ram()?.allocated_bytes()?,
        );
        Ok(parked < 16 * MIB && parked + busy <= 36 * MIB)
    })?;
    evict(&daemon, "parked", &parked)?;
    kill(parked.vmm_pid()?, Signal::CONT)?;
    parked.run(SWEEP).map(drop)
}

#[test]
fn a_daemon_with_no_privilege_says_why_a_stopped_vmm_keeps_its_ram() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let daemon = Daemon::weakened(Rights::Unprivileged, None)?;
    let mut guest = filled(&daemon, &["--name", "vm"])?;
    kill(guest.vmm_pid()?, Signal::STOP)?;
    let said = complaint(&mut daemon.command(&["reclaim", "vm"]))?;
    assert!(
        said.contains("does not answer") && said.contains("CAP_SYS_NICE"),
        "{said}"
    );
    kill(guest.vmm_pid()?, Signal::CONT)?;
    evict(&daemon, "vm", &guest)?;
    guest.run(SWEEP).map(drop)
}
