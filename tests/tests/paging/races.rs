//! Ageing beside real discards, and faults that collide.

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::{Action, KvmGuest, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::{PagedVm, mibs};
use ebb_tests::{MIB, require};

/// Resident memory that the VMM has no mapping of, which only ageing leaves behind.
fn aged_bytes(vm: &PagedVm) -> Result<u64> {
    let status = format!("/proc/{}/status", vm.guest.vmm_pid()?);
    let mapped_bytes = ebb_tests::procfs::bytes(&status, "RssShmem")?;
    Ok(vm.allocated_bytes()?.saturating_sub(mapped_bytes))
}

#[test]
fn ageing_drops_nothing_while_discards_beside_it_do() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 40, &["--limit", "16M", "--class", "lc"])?;
    vm.fill(Content::Text)?;
    let churn = Job::new(Workload::Uniform).ops(3000).write_percent(30);
    wait_until("pages have been aged", || {
        vm.guest.run(churn)?;
        Ok(aged_bytes(&vm)? > 2 * MIB)
    })?;

    // All three are in one block of ageing.
    let (removed, unmapped, punched) = (0..100, 100..200, 200..300);
    let actions = [
        Action::Remove(vm.guest.span(removed.clone())?),
        Action::Dontneed(vm.guest.span(unmapped)?),
        Action::Discard(vm.guest.span(punched.clone())?),
    ];
    let elsewhere = churn.pages(punched.end..vm.guest.pages());
    for seed in 1..=4 {
        vm.guest.start(elsewhere.seed(seed))?;
        for action in &actions {
            vm.guest.act(action.clone())?;
        }
        vm.guest.finish()?;
        for pages in [removed.clone(), punched.clone()] {
            let zeros = Job::new(Workload::ExpectZeros).pages(pages.clone());
            vm.guest.run(zeros)?;
            vm.guest.run(Job::fill(Content::Text).pages(pages))?;
        }
        vm.check()?;
    }
    Ok(())
}

#[test]
fn a_million_colliding_touches_leave_no_thread_waiting() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 32, &["--limit", "8M", "--class", "lc"])?;
    vm.fill(Content::Mix)?;
    let span = vm.guest.span(mibs(0..24))?;
    let (threads, rounds) = (16, 11);
    let touches = vm.guest.act(Action::Storm {
        span,
        threads,
        rounds,
    })?;
    assert!(touches > 1_000_000, "{touches}");
    assert!(vm.status()?.counts.loaded_pages > rounds * mibs(0..12).end);
    vm.check()
}

#[test]
fn vcpus_that_write_to_the_same_pages_lose_no_write() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let vmm = KvmGuest::test_vmm(24, 4);
    let mut vm = PagedVm::boot_in(&vmm, &daemon, "vm", &["--limit", "6M"])?;
    vm.fill(Content::Mix)?;
    let collide = Job::new(Workload::Collide).cpus(4).passes(3);
    vm.guest.run(collide)?;
    assert!(vm.status()?.counts.loaded_pages > 3 * mibs(0..10).end);
    vm.check()
}

/// A guest of this size has batches that are worth a second thread.
#[test]
fn a_guest_that_writes_while_two_threads_evict_it_loses_no_write() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&["--pool", "8M"])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 160, &["--class", "lc"])?.filled(Content::Mix)?;
    for workload in [Workload::Zipf, Workload::Sweep] {
        let rewrite = Job::new(workload).ops(30_000).write_percent(100);
        vm.guest.start(rewrite)?;
        vm.ebb("reclaim", &["100M"])?;
        vm.guest.finish()?;
    }
    vm.ebb("reclaim", &[])?;
    let stored = vm.status()?.stored_bytes;
    assert!(stored.pool > 0 && stored.ssd > 64 * MIB, "{stored:?}");
    assert!(vm.allocated_bytes()? < 8 * MIB);
    vm.check()
}
