//! The pool sizes and compresses itself.

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::wait_until;
use ebb_tests::needs::Need;
use ebb_tests::paged::{PagedVm, mibs};
use ebb_tests::{MIB, require};

#[test]
fn the_pool_takes_most_of_a_budget_for_a_best_effort_guest_and_gives_it_back_to_pages_in_use()
-> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&["--ram", "48M", "--without", "recompression"])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 128, &[])?;
    vm.guest.run(Job::fill(Content::Text).pages(mibs(0..92)))?;
    wait_until("the pool has more than half", || {
        let pool_bytes = daemon.tier("pool")?.used_bytes;
        Ok(pool_bytes > 26 * MIB && pool_bytes + vm.allocated_bytes()? <= 48 * MIB)
    })?;
    assert!(daemon.tier("ssd")?.written_bytes < 2 * MIB);

    let hot = Job::new(Workload::Uniform).pages(mibs(0..28)).ops(20_000);
    let mut seeds = 1..;
    wait_until("what is not in use has made way", || {
        vm.guest.run(hot.seed(seeds.next().unwrap_or(0)))?;
        Ok(vm.allocated_bytes()? > 26 * MIB)
    })?;
    assert!(vm.status()?.stored_bytes.ssd > 8 * MIB);
    vm.guest
        .run(Job::new(Workload::Sweep).pages(mibs(0..92)))
        .map(drop)
}

#[test]
fn records_that_stay_in_the_pool_shrink() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::new(&["--ram", "64M"])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 96, &[])?;
    vm.guest.run(Job::fill(Content::Text).pages(mibs(0..32)))?;
    vm.ebb("reclaim", &[])?;
    assert!(vm.allocated_bytes()? < MIB);
    // lz4 shrinks this text 2.8 times.
    wait_until("zstd has done better", || {
        Ok(vm.status()?.pool_bytes < 32 * MIB * 10 / 31)
    })?;
    assert!(vm.status()?.saved_bytes.compression > 21 * MIB);
    vm.guest
        .run(Job::new(Workload::Sweep).pages(mibs(0..32)))
        .map(drop)
}

#[test]
fn a_best_effort_guest_under_a_limit_earns_the_pool_by_waiting_for_the_disk() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 24, &["--limit=6M"])?.filled(Content::Text)?;
    assert_eq!(vm.status()?.stored_bytes.pool, 0);
    let mut seeds = 1..;
    wait_until("it reads the disk no more", || {
        let before = daemon.tier("ssd")?.read_bytes;
        vm.guest.run(
            Job::new(Workload::Uniform)
                .ops(4000)
                .seed(seeds.next().unwrap_or(0)),
        )?;
        Ok(daemon.tier("ssd")?.read_bytes - before < MIB)
    })?;
    assert!(vm.allocated_bytes()? < 7 * MIB && vm.status()?.stored_bytes.pool > 8 * MIB);
    vm.check()
}
