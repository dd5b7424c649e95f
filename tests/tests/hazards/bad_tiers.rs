//! A tier that fails for a while, stalls or fills up costs time and RAM, and never a guest.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::{Daemon, complaint};
use ebb_tests::faulty_disk::Health;
use ebb_tests::guest::wait_until;
use ebb_tests::needs::Need;
use ebb_tests::paged::mibs;
use ebb_tests::{MIB, require};

use crate::fixture::{FaultyFixture, SWEEP, evict, evicted, filled};

const LIMITED: [&str; 4] = ["--name", "vm", "--limit", "8M"];

fn wait_for_trouble(daemon: &Daemon, name: &str, cause: &str) -> Result<()> {
    wait_until(&format!("the status says {cause:?}"), || {
        let trouble = daemon.vm(name)?.trouble;
        Ok(trouble.is_some_and(|trouble| trouble.contains(cause)))
    })
}

fn with_spare_hdd() -> Result<FaultyFixture> {
    let mut fixture = FaultyFixture::new()?;
    fixture.daemon.add_disk("--hdd", "hdd", "256M");
    fixture.daemon.start()?;
    Ok(fixture)
}

#[test]
fn failed_reads_are_retried_until_the_disk_recovers() -> Result<()> {
    require!(Need::Kvm, Need::SlowDisk);
    let fixture = FaultyFixture::started()?;
    let mut guest = evicted(&fixture.daemon, "vm")?;
    fixture.disk.set(Health::Failing);
    guest.start(SWEEP)?;
    wait_for_trouble(&fixture.daemon, "vm", "cannot read")?;
    wait_until("it has tried many times", || {
        Ok(fixture.daemon.tier("ssd")?.errors >= 10)
    })?;
    filled(&fixture.daemon, &["--name", "other"])?.run(SWEEP)?;

    fixture.disk.set(Health::Good);
    guest.finish()?;
    assert_eq!(fixture.daemon.vm("vm")?.trouble, None);
    Ok(())
}

#[test]
fn pages_that_cannot_be_written_stay_resident_until_they_can() -> Result<()> {
    require!(Need::Kvm, Need::SlowDisk);
    for (health, cause) in [
        (Health::Failing, "Input/output"),
        (Health::Full, "No space"),
    ] {
        let fixture = FaultyFixture::started()?;
        fixture.disk.set(health);
        let mut guest = filled(&fixture.daemon, &LIMITED)?;
        wait_for_trouble(&fixture.daemon, "vm", cause)?;
        guest.run(SWEEP)?;
        let ram = guest.ram()?;
        assert!(ram.allocated_bytes()? > 24 * MIB);

        fixture.disk.set(Health::Good);
        wait_until("it is back under its limit", || {
            Ok(ram.allocated_bytes()? <= 8 * MIB && fixture.daemon.vm("vm")?.trouble.is_none())
        })?;
        guest.run(SWEEP)?;
    }
    Ok(())
}

#[test]
fn another_tier_takes_what_a_failing_one_cannot() -> Result<()> {
    require!(Need::Kvm, Need::SlowDisk);
    let fixture = with_spare_hdd()?;
    fixture.disk.set(Health::Failing);
    let mut guest = evicted(&fixture.daemon, "vm")?;
    assert_eq!(fixture.daemon.vm("vm")?.stored_bytes.ssd, 0);
    guest.run(SWEEP)?;
    Ok(())
}

#[test]
fn a_stall_of_30_seconds_holds_up_only_the_faults_that_need_that_disk() -> Result<()> {
    require!(Need::Kvm, Need::SlowDisk);
    let fixture = with_spare_hdd()?;
    let mut reader = evicted(&fixture.daemon, "reader")?;
    fixture.disk.set(Health::Stalled);
    let stall = thread::spawn(|| thread::sleep(Duration::from_secs(30)));
    reader.start(SWEEP)?;

    let mut writer = filled(&fixture.daemon, &LIMITED)?;
    wait_for_trouble(&fixture.daemon, "vm", "does not answer")?;
    writer.run(SWEEP)?;

    let mut latecomer = evicted(&fixture.daemon, "latecomer")?;
    latecomer.run(SWEEP)?;

    stall.join().expect("sleeping does not panic");
    fixture.disk.set(Health::Good);
    reader.finish()?;
    evict(&fixture.daemon, "vm", &writer)?;
    writer.run(SWEEP)?;
    Ok(())
}

#[test]
fn changed_pages_go_to_another_tier_while_the_disk_with_their_copies_hangs() -> Result<()> {
    require!(Need::Kvm, Need::SlowDisk);
    let fixture = with_spare_hdd()?;
    let daemon = &fixture.daemon;
    let mut guest = filled(daemon, &["--name", "vm"])?.filled(Content::PatchedRandom)?;
    evict(daemon, "vm", &guest)?;
    let changed = SWEEP.pages(mibs(0..8));
    // In no order, so that they are not bound for the hard disk anyway.
    guest.run(
        Job::new(Workload::Permutation)
            .pages(mibs(0..8))
            .write_percent(100),
    )?;
    fixture.disk.set(Health::Stalled);
    evict(daemon, "vm", &guest)?;
    daemon.problem("swap_stalled")?;
    assert!(daemon.vm("vm")?.stored_bytes.hdd >= 8 * MIB);

    fixture.disk.set(Health::Good);
    daemon.wait_for_end_of("swap_stalled")?;
    guest.run(changed)?;
    guest.run(SWEEP).map(drop)
}

#[test]
fn a_full_tier_leaves_the_rest_resident_and_says_so() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd_of("8M", &["--pool", "0"])?;
    let mut guest = filled(&daemon, &LIMITED)?;
    assert!(complaint(&mut daemon.command(&["reclaim", "vm"]))?.contains("full"));
    assert!(daemon.vm("vm")?.stored_bytes.ssd > 4 * MIB);
    guest.run(SWEEP.write_percent(50))?;
    guest.run(SWEEP)?;

    guest.run(Job::fill(Content::Same))?;
    evict(&daemon, "vm", &guest)?;
    guest.run(SWEEP)?;
    Ok(())
}
