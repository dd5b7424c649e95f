//! A page keeps its stored copy while it is resident and writable, so the copy may be out of date.

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::wait_until;
use ebb_tests::needs::Need;
use ebb_tests::paged::{PagedVm, mibs};
use ebb_tests::{MIB, require};

use crate::fixture::{SWEEP, daemon, daemon_without, evict, evicted};

#[test]
fn pages_that_were_only_read_leave_with_no_write_and_no_second_fault() -> Result<()> {
    require!(Need::Kvm);
    let daemon = daemon()?;
    let mut guest = evicted(&daemon, "vm")?;
    let (before, written) = (daemon.vm("vm")?.counts, daemon.tier("ssd")?.written_bytes);
    guest.run(Job::new(Workload::Permutation).ops(3000))?;
    let after = daemon.vm("vm")?.counts;
    assert!(after.faults - before.faults < 3300, "{before:?} {after:?}");
    evict(&daemon, "vm", &guest)?;
    assert!(daemon.tier("ssd")?.written_bytes - written < MIB / 2);
    assert!(daemon.vm("vm")?.counts.clean_evicted_pages > 2900);
    guest.run(SWEEP).map(drop)
}

fn survives_a_rewrite(daemon: &Daemon) -> Result<bool> {
    let mut guest = evicted(daemon, "vm")?;
    guest.run(SWEEP.pages(mibs(0..4)).write_percent(10))?;
    evict(daemon, "vm", &guest)?;
    Ok(guest.run(SWEEP).is_ok())
}

#[test]
fn a_write_is_lost_only_without_the_comparison() -> Result<()> {
    require!(Need::Kvm);
    assert!(survives_a_rewrite(&daemon()?)?);
    assert!(!survives_a_rewrite(&daemon_without("compare")?)?);
    Ok(())
}

#[test]
fn copies_of_resident_pages_make_way_on_a_full_disk() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd_of("16M", &["--pool", "0"])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 32, &[])?;
    let (first, second) = (mibs(0..12), mibs(12..24));
    let fill = Job::fill(Content::Random);
    vm.guest.run(fill.pages(first.clone()))?;
    evict(&daemon, "vm", &vm.guest)?;
    vm.guest.run(fill.pages(second))?;
    vm.guest.run(SWEEP.pages(first).write_percent(100))?;
    vm.ebb("set", &["--limit", "16M"])?;
    wait_until("the limit holds", || Ok(vm.allocated_bytes()? <= 16 * MIB))?;
    vm.guest.run(SWEEP.pages(mibs(0..24))).map(drop)
}
