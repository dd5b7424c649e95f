//! The next daemon goes on where the last one stopped.

use std::fs;

use anyhow::Result;
use ebb_images::kvm::{Job, Workload};
use ebb_protocol::Class;
use ebb_protocol::control::VmState;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::wait_until;
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};
use rustix::process::Signal;

use crate::{SWEEP, assert_says, paged_guest};

#[test]
fn sigterm_leaves_a_guest_waiting_for_the_next_daemon() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::with_ssd(&[])?;
    let mut guest = paged_guest(&daemon, "lc")?;
    guest.start(SWEEP.write_percent(50).cpus(2))?;
    assert!(daemon.stop(Signal::TERM)?.success());
    guest.start(SWEEP)?;
    daemon.start()?;
    guest.finish()?;
    guest.finish()?;
    assert!(daemon.vm("lc")?.counts.loaded_pages > 0);
    Ok(())
}

#[test]
fn guests_go_on_under_other_flags() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::new(&["--pool", "4M"])?;
    daemon.add_disk("--ssd", "first", "24M");
    daemon.start()?;
    let mut guests = [paged_guest(&daemon, "lc")?, paged_guest(&daemon, "be")?];
    let stored = daemon.vm("lc")?.stored_bytes;
    assert!(
        stored.pool > 0 && stored.ssd > 0 && stored.zero > 0,
        "{stored:?}"
    );
    // Both write at once, so that their segments lie side by side.
    let mut rewrite_all = || {
        let job = Job::new(Workload::Permutation).write_percent(50);
        guests.iter_mut().try_for_each(|guest| guest.start(job))?;
        guests
            .iter_mut()
            .try_for_each(|guest| guest.finish().map(drop))
    };
    rewrite_all()?;

    daemon.stop(Signal::KILL)?;
    fs::rename(daemon.path("first"), daemon.path("moved"))?;
    daemon.flags = [
        "--pool=8M",
        "--codec=zstd",
        "--without=size-classes",
        "--encrypt",
    ]
    .map(Into::into)
    .into();
    daemon.add_disk("--ssd", "second", "16M");
    daemon.add_disk("--ssd", "moved", "1G");
    daemon.start()?;
    rewrite_all()?;

    daemon.flags = ["--pool=0", "--codec=none"].map(Into::into).into();
    daemon.add_disk("--ssd", "moved", "1G");
    daemon.add_disk("--hdd", "second", "64M");
    daemon.restart()?;
    rewrite_all()
}

#[test]
fn qos_and_holds_survive() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::with_ssd(&[])?;
    let mut guest = paged_guest(&daemon, "be")?;
    daemon.ebb(&[
        "set",
        "be",
        "--class=lc",
        "--limit=8M",
        "--min=5M",
        "--weight=7",
        "--max-stall=50%",
    ])?;
    daemon.ebb(&["hold", "be"])?;
    daemon.restart()?;
    wait_until("the VM is back", || Ok(daemon.vm("be")?.resident_bytes > 0))?;
    guest.run(SWEEP)?;

    let vm = daemon.vm("be")?;
    assert_eq!(
        (vm.class, vm.limit_bytes, vm.min_bytes),
        (Class::Lc, 8 * MIB, 5 * MIB)
    );
    assert_eq!((vm.weight, vm.max_stall_ratio), (7, Some(0.5)));
    assert_eq!((vm.state, vm.counts.evicted_pages), (VmState::Held, 0));
    assert_says(&vm.reason.unwrap_or_default(), "ebb hold");

    daemon.ebb(&["release", "be"])?;
    daemon.restart()?;
    let ram = guest.ram()?;
    ram.wait_until_within(8 * MIB)?;
    guest.run(SWEEP).map(drop)
}

#[test]
fn what_a_dead_vm_left_is_cleaned_up() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::with_ssd(&[])?;
    let (dead, mut survivor) = (paged_guest(&daemon, "be")?, paged_guest(&daemon, "lc")?);
    daemon.stop(Signal::KILL)?;
    drop(dead);
    daemon.start()?;
    assert_eq!(daemon.status()?.vms.len(), 1);
    assert!(!daemon.state_dir().join("vm-0").exists());
    survivor.run(SWEEP)?;

    daemon.stop(Signal::KILL)?;
    drop(survivor);
    daemon.start()?;
    assert_eq!(daemon.tier("ssd")?.used_bytes, 0);
    daemon.stop(Signal::TERM)?;
    assert!(!daemon.state_dir().exists());
    Ok(())
}
