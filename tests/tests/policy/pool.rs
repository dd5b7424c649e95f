//! The pool sizes and compresses itself.

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::program::{self, Program, ProgramGuest, Setup};
use ebb_tests::guest::wait_until;
use ebb_tests::needs::Need;
use ebb_tests::paged::{PagedVm, mibs};
use ebb_tests::{MIB, require};

#[test]
fn the_pool_leaves_a_database_the_ram_for_its_hot_third_in_either_class() -> Result<()> {
    require!(Need::Kvm);
    for class in ["be", "lc"] {
        let (daemon, setup) = (
            Daemon::with_ssd(&["--ram", "32M"])?,
            Setup::new(Program::Sqlite, 60),
        );
        let run = daemon.run(&["--name", "db", "--class", class], &setup.vmm());
        let mut guest = ProgramGuest::boot(run, setup)?;
        // A batch makes two visits to the rest, each of which may take two pages.
        let mut calm_rounds = 0;
        wait_until("only its stray visits wait", || {
            let before = daemon.vm("db")?.counts.major_faults;
            guest.run(program::Workload::Hot, 100)?;
            let is_calm = daemon.vm("db")?.counts.major_faults - before < 400;
            calm_rounds = if is_calm { calm_rounds + 1 } else { 0 };
            Ok(calm_rounds == 5)
        })?;
        let resident_bytes = guest.ram()?.allocated_bytes()?;
        assert!(
            (20 * MIB..=32 * MIB).contains(&resident_bytes),
            "{resident_bytes}"
        );
    }
    Ok(())
}

#[test]
fn in_front_of_a_hard_disk_the_pool_takes_most_of_a_budget_and_gives_it_back_to_pages_in_use()
-> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::new(&["--ram", "48M", "--model-hdd"])?;
    daemon.add_disk("--hdd", "hdd", "256M");
    let daemon = daemon.started()?;
    let mut vm = PagedVm::boot(&daemon, "vm", 128, &[])?;
    // So much that the pool still needs a third once its records have been compressed again.
    vm.guest.run(Job::fill(Content::Text).pages(mibs(0..104)))?;
    wait_until("the pool has more than a third", || {
        let pool_bytes = daemon.tier("pool")?.used_bytes;
        Ok(pool_bytes > 16 * MIB && pool_bytes + vm.allocated_bytes()? <= 48 * MIB)
    })?;
    assert!(daemon.tier("hdd")?.written_bytes < 2 * MIB);

    let hot = Job::new(Workload::Uniform).pages(mibs(0..40)).ops(20_000);
    let mut seeds = 1..;
    wait_until("what is not in use has made way", || {
        vm.guest.run(hot.seed(seeds.next().unwrap_or(0)))?;
        Ok(vm.allocated_bytes()? > 38 * MIB && vm.status()?.stored_bytes.hdd > 4 * MIB)
    })?;
    vm.guest
        .run(Job::new(Workload::Sweep).pages(mibs(0..104)))
        .map(drop)
}

#[test]
fn records_that_stay_in_the_pool_shrink() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&["--ram", "64M"])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 96, &["--class=lc"])?;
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
    assert!(vm.status()?.stored_bytes.pool < 2 * MIB);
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
