//! A VMM that is parked with `SIGSTOP` can be asked nothing.

use anyhow::{Context, Result};
use ebb_tests::daemon::{Daemon, Rights, complaint};
use ebb_tests::guest::{KvmGuest, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};
use rustix::process::{Pid, Signal, kill_process};

use crate::fixture::{SWEEP, evict, filled};

fn signal(guest: &KvmGuest, signal: Signal) -> Result<()> {
    let pid = Pid::from_raw(guest.vmm_pid()?.cast_signed()).context("no process id")?;
    Ok(kill_process(pid, signal)?)
}

#[test]
fn a_stopped_vmm_gives_its_ram_to_a_neighbour_and_to_a_reclaim() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let daemon = Daemon::with_ssd(&["--pool", "0", "--ram", "36M"])?;
    let mut parked = filled(&daemon, &["--name", "parked"])?;
    signal(&parked, Signal::STOP)?;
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
    signal(&parked, Signal::CONT)?;
    parked.run(SWEEP).map(drop)
}

#[test]
fn a_daemon_with_no_privilege_says_why_a_stopped_vmm_keeps_its_ram() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let daemon = Daemon::weakened(Rights::Unprivileged, None)?;
    let mut guest = filled(&daemon, &["--name", "vm"])?;
    signal(&guest, Signal::STOP)?;
    let said = complaint(&mut daemon.command(&["reclaim", "vm"]))?;
    assert!(
        said.contains("does not answer") && said.contains("CAP_SYS_NICE"),
        "{said}"
    );
    signal(&guest, Signal::CONT)?;
    evict(&daemon, "vm", &guest)?;
    guest.run(SWEEP).map(drop)
}
