//! One member's trouble stays its own.

use std::fs;

use anyhow::Result;
use ebb_images::kvm::{Content, Job};
use ebb_tests::daemon::Daemon;
use ebb_tests::faulty_disk::{FaultyDisk, Health};
use ebb_tests::guest::{KvmGuest, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::mibs;
use ebb_tests::{MIB, require};
use rustix::process::Signal;

use crate::fixture::{SWEEP, daemon, evict, test_vmm};

fn member(daemon: &Daemon, name: &str, class: &str) -> Result<KvmGuest> {
    KvmGuest::boot(test_vmm(
        daemon,
        &["--name", name, "--class", class, "--dedup=web"],
    ))
}

#[test]
fn a_member_with_no_page_in_a_lost_store_is_served() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = daemon()?;
    let mut apart = member(&daemon, "apart", "be")?;
    let mut sharer = member(&daemon, "sharer", "be")?;
    sharer.run(Job::fill(Content::Repeated))?;
    evict(&daemon, "sharer", &sharer)?;
    // Its own code is the sharer's too, so it shares nothing only while it is resident.
    apart.run(Job::fill(Content::Random).seed(7))?;
    let record = daemon.state_dir().join("vm-0/vm.json");
    wait_until("it has joined the store", || {
        Ok(fs::read_to_string(&record)?.contains("shares"))
    })?;

    daemon.stop(Signal::KILL)?;
    for folder in fs::read_dir(daemon.state_dir())?.flatten() {
        if folder.file_name().to_string_lossy().starts_with("shared-") {
            fs::remove_file(folder.path().join("map"))?;
        }
    }
    daemon.start()?;
    let problem = daemon.problem("vm_not_served")?;
    assert!(problem.cause.contains("/map"), "{problem:?}");
    assert_eq!(daemon.vm("apart")?.pid, apart.vmm_pid()?);
    evict(&daemon, "apart", &apart)?;
    apart.run(SWEEP).map(drop)
}

#[test]
fn the_shared_pool_spills_while_a_member_is_stuck_in_a_write() -> Result<()> {
    require!(Need::Kvm, Need::SlowDisk);
    let mut daemon = Daemon::new(&[])?;
    let disk = FaultyDisk::new()?;
    let tiers = format!("ssd = '{}'\nhdd = 'hdd:256M'\n", disk.space("256M"));
    daemon.add_config(&tiers)?;
    daemon.start()?;
    let (text, noise) = (mibs(0..8), mibs(8..16));
    let mut guests = Vec::new();
    for name in ["a", "b"] {
        let mut guest = member(&daemon, name, "lc")?;
        guest.run(Job::fill(Content::Text).pages(text.clone()))?;
        if name == "a" {
            guest.run(Job::fill(Content::Random).pages(noise.clone()))?;
        }
        evict(&daemon, name, &guest)?;
        guests.push(guest);
    }
    wait_until("the text is shared", || {
        Ok(daemon.status()?.saved_bytes.sharing > 7 * MIB)
    })?;
    assert!(daemon.tier("pool")?.used_bytes > MIB);

    // Its first write is of shared records, for the pages that are equal to the other's.
    let mut stuck = member(&daemon, "stuck", "be")?;
    stuck.run(Job::fill(Content::Random).pages(noise.clone()))?;
    disk.set(Health::Stalled);
    let mut reclaim = daemon.command(&["reclaim", "stuck"]).spawn()?;
    daemon.problem("swap_stalled")?;
    fs::write(daemon.path("ebb.toml"), tiers + "pool = '0'")?;
    daemon.signal(Signal::HUP)?;
    wait_until("the pool is empty", || {
        Ok(daemon.tier("pool")?.used_bytes == 0)
    })?;

    disk.set(Health::Good);
    reclaim.wait()?;
    stuck.run(SWEEP.pages(noise))?;
    guests[1].run(SWEEP.pages(text)).map(drop)
}
