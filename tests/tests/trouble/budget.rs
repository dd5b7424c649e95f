//! The budget holds, and says why when it cannot.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, ScopedJoinHandle};
use std::time::Duration;

use anyhow::Result;
use ebb_images::kvm::{Content, Job};
use ebb_protocol::control::VmState;
use ebb_tests::daemon::{Daemon, complaint};
use ebb_tests::guest::{KvmGuest, Ram, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::PagedVm;
use ebb_tests::{MIB, require};

use crate::{SWEEP, assert_says, goes_on, paged_guest};

/// The guests' RAM and their pools, by the kernel's count.
fn taken_bytes(daemon: &Daemon, rams: &[Ram]) -> Result<u64> {
    let folders = fs::read_dir(daemon.state_dir())?.flatten();
    let pools = folders.flat_map(|folder| fs::metadata(folder.path().join("pool")));
    let resident: Result<u64> = rams.iter().map(Ram::allocated_bytes).sum();
    Ok(resident? + pools.map(|pool| pool.blocks() * 512).sum::<u64>())
}

#[test]
fn it_holds_within_a_tenth_through_a_boot_storm_on_busy_cores() -> Result<()> {
    require!(Need::Kvm);
    const BUDGET_BYTES: u64 = 160 * MIB;
    let daemon = Daemon::with_ssd(&["--ram", &BUDGET_BYTES.to_string()])?;
    let (rams, is_over) = (Mutex::new(Vec::new()), AtomicBool::new(false));
    let storm = |number: usize| {
        let flags = ["--class", ["lc", "be", "be"][number % 3]];
        let mut guest = KvmGuest::boot(daemon.run(&flags, &KvmGuest::test_vmm(48, 1)))?;
        rams.lock().expect("no holder panics").push(guest.ram()?);
        guest.run(Job::fill(Content::Text))?;
        guest.run(SWEEP).map(|_| guest)
    };
    let peak = thread::scope(|scope| {
        for _ in 0..thread::available_parallelism()?.get() {
            scope.spawn(|| {
                while !is_over.load(Ordering::Relaxed) {
                    std::hint::spin_loop()
                }
            });
        }
        let guests = Vec::from_iter((0..12).map(|number| scope.spawn(move || storm(number))));
        let watch = || {
            let mut peak = 0;
            while !guests.iter().all(ScopedJoinHandle::is_finished) {
                let rams = rams.lock().expect("no holder panics");
                // One sum may count RAM twice that changed hands while it was being taken.
                peak = peak.max(taken_bytes(&daemon, &rams)?.min(taken_bytes(&daemon, &rams)?));
                drop(rams);
                thread::sleep(Duration::from_millis(2));
            }
            anyhow::Ok(peak)
        };
        let peak = watch();
        is_over.store(true, Ordering::Relaxed);
        guests
            .into_iter()
            .try_for_each(|guest| guest.join().expect("it does not panic").map(drop))?;
        peak
    })?;
    println!("the peak was {}% of the budget", peak * 100 / BUDGET_BYTES);
    assert!((BUDGET_BYTES * 8 / 10..=BUDGET_BYTES * 11 / 10).contains(&peak));
    Ok(())
}

#[test]
fn floors_hold_and_the_reserve_is_named_when_the_host_has_nothing_to_spare() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&["--ram", "256M", "--pool", "0", "--reserve", "100%"])?;
    let mut vms = [
        PagedVm::boot(&daemon, "lc", 32, &["--class", "lc"])?,
        PagedVm::boot(&daemon, "kept", 32, &["--min", "20M"])?,
    ];
    vms.iter_mut().try_for_each(|vm| vm.fill(Content::Text))?;
    let problem = daemon.problem("host_short")?;
    assert_says(&problem.cause, "a reserve of");
    assert_says(&problem.remedy, "--reserve");
    assert!(daemon.status()?.reserve_bytes > 256 * MIB);
    for (vm, floor_mib) in vms.iter_mut().zip([12, 20]) {
        wait_until("it has its floor, and no more", || {
            vm.check()?;
            Ok((floor_mib * MIB..(floor_mib + 2) * MIB).contains(&vm.allocated_bytes()?))
        })?;
    }
    Ok(())
}

#[test]
fn minimums_beyond_the_budget_are_kept_and_warned_of() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&["--ram", "24M"])?;
    let boot = |name| PagedVm::boot(&daemon, name, 32, &["--min", "20M"]);
    let mut vms = [boot("a")?, boot("b")?];
    assert_says(
        &daemon.problem("minimums")?.cause,
        "40 MiB, more than the budget of 24 MiB",
    );
    vms.iter_mut().try_for_each(|vm| vm.fill(Content::Text))?;
    assert_says(
        &daemon.problem("over_budget")?.cause,
        "40 MiB is within minimums",
    );
    vms.iter()
        .try_for_each(|vm| vm.ebb("set", &["--min", "8M"]).map(drop))?;
    daemon.wait_for_end_of("minimums")?;
    daemon.wait_for_end_of("over_budget")?;
    vms.iter_mut().try_for_each(PagedVm::check)
}

#[test]
fn bringing_back_more_than_the_host_can_spare_must_be_forced() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&["--reserve", "100%"])?;
    let mut guest = paged_guest(&daemon, "db")?;
    for command in ["hold", "detach"] {
        assert_says(
            &complaint(&mut daemon.command(&[command, "db"]))?,
            "--force",
        );
        assert_eq!(daemon.vm("db")?.state, VmState::Paging);
    }
    daemon.ebb(&["hold", "--force", "db"])?;
    assert_eq!(daemon.vm("db")?.stored_bytes.total(), 0);
    daemon.ebb(&["release", "db"])?;
    goes_on(&mut guest)?;
    daemon.ebb(&["detach", "--force", "db"])?;
    guest.run(SWEEP).map(drop)
}
