//! When a guest gets huge pages.

use anyhow::Result;
use ebb_images::Accel;
use ebb_images::kvm::{Content, Depth, Job, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::{Action, KvmGuest, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::{PagedVm, evict};
use ebb_tests::require;

use crate::{
    GUEST_MIB, HUGE_BYTES, SWEEP, daemon, huge_guest, mapped_huge_bytes, wait_for_huge_pages,
};

#[test]
fn qemus_guest_gets_huge_pages_and_status_shows_their_share() -> Result<()> {
    require!(Need::Qemu);
    let (daemon, mut qemu) = (daemon()?, KvmGuest::qemu(Accel::Tcg, 1));
    qemu.args(["-m", &GUEST_MIB.to_string()]);
    let mut vm = PagedVm::boot_in(&qemu, &daemon, "vm", &[])?.filled(Content::Random)?;
    wait_for_huge_pages(&vm)?;
    wait_until("status shows the share", || {
        let status = vm.status()?;
        let share = format!(" {}%\n", status.huge_bytes * 100 / status.resident_bytes);
        Ok(daemon.ebb(&["status"])?.contains(&share))
    })?;
    vm.check()?;
    evict(&daemon, "vm", &vm.guest)?;
    vm.check()
}

#[test]
fn blocks_are_promoted_again_once_the_pressure_is_over_and_stay_huge_as_they_age() -> Result<()> {
    require!(Need::Kvm);
    let daemon = daemon()?;
    let mut vm = huge_guest(&daemon)?;
    evict(&daemon, "vm", &vm.guest)?;
    assert_eq!(vm.status()?.huge_bytes, 0);
    vm.guest.run(SWEEP.write_percent(50))?;
    wait_for_huge_pages(&vm)?;

    // A sample unmaps each block, and must leave it neither small nor mapped in small pages.
    let busy = Job::new(Workload::Uniform).depth(Depth::Word);
    let faults = vm.status()?.counts.faults;
    wait_until("the blocks have been sampled", || {
        Ok(mapped_huge_bytes(&vm)? < HUGE_BYTES)
    })?;
    wait_until("they are mapped whole again", || {
        vm.guest.run(busy)?;
        Ok(mapped_huge_bytes(&vm)? >= HUGE_BYTES)
    })?;
    assert!(vm.status()?.counts.faults < faults + 100);
    vm.check()
}

#[test]
fn the_next_daemon_finds_the_huge_pages_and_a_detached_vm_has_none() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let mut daemon = daemon()?;
    let mut guest = huge_guest(&daemon)?.guest;
    daemon.restart()?;
    wait_until("they are counted", || {
        guest.run(SWEEP.write_percent(100))?;
        Ok(daemon.vm("vm")?.huge_bytes >= HUGE_BYTES)
    })?;
    // As a sample leaves an idle guest.
    let all = guest.span(0..guest.pages())?;
    guest.act(Action::Dontneed(all))?;
    daemon.ebb(&["detach", "vm"])?;
    daemon.ebb(&["attach", "--name", "vm", &guest.vmm_pid()?.to_string()])?;
    // In a huge page, the pin would keep all the rest.
    let pinned = guest.span(2000..2001)?;
    guest.act(Action::RegisterBuffers(pinned))?;
    evict(&daemon, "vm", &guest)?;
    guest.run(SWEEP).map(drop)
}

#[test]
fn huge_pages_can_be_turned_off() -> Result<()> {
    require!(Need::Kvm);
    let without = Daemon::with_ssd(&["--without", "huge-pages"])?;
    let small = PagedVm::boot(&without, "vm", GUEST_MIB, &[])?.filled(Content::Random)?;
    // Each of these began later than the other, and has had the time to get its huge pages.
    for _ in 0..2 {
        huge_guest(&daemon()?)?;
    }
    assert_eq!(
        (small.status()?.huge_bytes, mapped_huge_bytes(&small)?),
        (0, 0)
    );
    Ok(())
}
