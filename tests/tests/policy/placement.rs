//! Which tier a page goes to.

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::wait_until;
use ebb_tests::needs::Need;
use ebb_tests::paged::{PagedVm, mibs};
use ebb_tests::{MIB, require};

const REWRITE_IN_ORDER: Job = Job::new(Workload::Sweep).write_percent(100);

/// With no pool, which a guest that waits for the disks would earn.
fn with_both_disks(flags: &[&str]) -> Result<Daemon> {
    let mut daemon = Daemon::new(&[&["--pool", "0"], flags].concat())?;
    daemon.add_disk("--ssd", "ssd", "1G");
    daemon.add_disk("--hdd", "hdd", "1G");
    daemon.started()
}

#[test]
fn latency_critical_pages_go_to_the_pool_and_best_effort_ones_to_disk() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&["--pool", "64M"])?;
    let stored_as = |class| {
        let mut vm = PagedVm::boot(&daemon, class, 32, &["--class", class])?;
        vm.fill(Content::Text)?;
        vm.ebb("reclaim", &[])?;
        let stored = vm.status()?.stored_bytes;
        vm.check().map(|()| (stored.pool / MIB, stored.ssd / MIB))
    };
    assert_eq!(stored_as("lc")?, (26, 0));
    assert_eq!(stored_as("be")?, (0, 26));
    Ok(())
}

#[test]
fn a_full_pool_spills_its_oldest_pages_to_disk() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&["--pool", "4M"])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 32, &["--class", "lc"])?;
    for first in (0..24).step_by(2) {
        let fill = Job::fill(Content::Text).pages(mibs(first..first + 2));
        vm.guest.run(fill)?;
        vm.ebb("reclaim", &[])?;
        vm.wait_until("the pool has room", |vm| vm.pool_bytes <= 4 * MIB * 15 / 16)?;
    }
    let mut read_from_pool = |range| -> Result<u64> {
        let before = daemon.tier("pool")?.read_bytes;
        vm.guest.run(Job::new(Workload::Sweep).pages(mibs(range)))?;
        Ok(daemon.tier("pool")?.read_bytes - before)
    };
    let (oldest, newest) = (read_from_pool(0..4)?, read_from_pool(20..24)?);
    assert!(oldest < MIB / 8 && newest > MIB, "{oldest}, {newest}");
    assert!(vm.status()?.stored_bytes.ssd > 4 * MIB);
    Ok(())
}

/// The percentage of the writes that these jobs cause which go to the hard disk.
fn hard_disk_percent(memory_mib: u64, jobs: &[Job]) -> Result<u64> {
    let daemon = with_both_disks(&[])?;
    let mut vm = PagedVm::boot(&daemon, "vm", memory_mib, &["--limit", "12M"])?;
    for job in jobs {
        vm.guest.run(job.content(Content::Text))?;
    }
    let (ssd, hdd) = (daemon.tier("ssd")?, daemon.tier("hdd")?);
    vm.check()?;
    assert!(ssd.written_bytes + hdd.written_bytes > 16 * MIB);
    Ok(100 * hdd.written_bytes / (ssd.written_bytes + hdd.written_bytes))
}

#[test]
fn a_repeating_sweep_goes_to_the_hard_disk() -> Result<()> {
    require!(Need::Kvm);
    // While the disk is slow to answer, the head of each pass, which stays on the SSD, is up to 16 MiB.
    let percent = hard_disk_percent(128, &[Job::fill(Content::Text), REWRITE_IN_ORDER.passes(3)])?;
    assert!(percent >= 60, "{percent}%");
    Ok(())
}

#[test]
fn scattered_pages_stay_on_the_ssd() -> Result<()> {
    require!(Need::Kvm);
    let scattered = Job::new(Workload::Uniform).write_percent(100).passes(3);
    let percent = hard_disk_percent(48, &[Job::fill(Content::Text), scattered])?;
    assert!(percent <= 30, "{percent}%");
    Ok(())
}

#[test]
fn a_stall_bound_moves_a_sweep_off_the_modelled_hard_disk() -> Result<()> {
    require!(Need::Kvm);
    let daemon = with_both_disks(&["--model-hdd"])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 64, &["--limit", "16M"])?.filled(Content::Text)?;
    vm.guest.run(REWRITE_IN_ORDER)?;
    let stored = vm.status()?.stored_bytes;
    assert!(stored.hdd > 16 * MIB, "{stored:?}");

    vm.ebb("set", &["--max-stall", "1%"])?;
    wait_until("the sweep is all on SSD", || {
        vm.guest.run(REWRITE_IN_ORDER)?;
        let stored = vm.status()?.stored_bytes;
        Ok(stored.hdd == 0 && stored.ssd > 40 * MIB)
    })
}
