//! Whatever has happened to its files while it was down, the daemon serves every VM that can be served.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Result, ensure};
use ebb_tests::daemon::Daemon;
use ebb_tests::faulty_disk::{FaultyDisk, Health};
use ebb_tests::guest::{KvmGuest, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};
use rustix::process::Signal;

use crate::{SWEEP, assert_says, final_message, goes_on, paged_guest};

/// A dead daemon and its two guests, `vm-0` and `vm-1`, which have pages in the swap file `ssd`.
fn orphans(flags: &[&str]) -> Result<(Daemon, [KvmGuest; 2])> {
    let mut daemon = Daemon::with_ssd(flags)?;
    let guests = [
        paged_guest(&daemon, "first")?,
        paged_guest(&daemon, "second")?,
    ];
    daemon.stop(Signal::KILL)?;
    Ok((daemon, guests))
}

#[test]
fn a_vm_whose_page_map_is_lost_stops_no_other_and_is_stopped_at_the_deadline() -> Result<()> {
    require!(Need::Kvm);
    let damages: [fn(&Path) -> std::io::Result<()>; 4] = [
        |folder| fs::remove_file(folder.join("map")),
        |folder| File::create(folder.join("map")).map(drop),
        |folder| {
            File::options()
                .write(true)
                .open(folder.join("map"))?
                .write_all_at(&[0xff; 8], 0x3000)
        },
        |folder| fs::remove_dir_all(folder),
    ];
    let mut daemon = Daemon::with_ssd(&["--read-deadline", "5s"])?;
    let lost = (0..damages.len()).map(|number| paged_guest(&daemon, &format!("lost-{number}")));
    let mut lost = lost.collect::<Result<Vec<_>>>()?;
    let mut other = paged_guest(&daemon, "other")?;
    daemon.stop(Signal::KILL)?;
    for (number, (damage, guest)) in damages.iter().zip(&mut lost).enumerate() {
        damage(&daemon.state_dir().join(format!("vm-{number}")))?;
        guest.start(SWEEP)?;
    }
    daemon.start()?;
    assert_says(&daemon.problem("vm_not_served")?.fact(), "lost-");
    goes_on(&mut other)?;
    for (guest, cause) in
        lost.iter_mut()
            .zip(["No such file", "wrong length", "damaged", "are not in"])
    {
        let said = final_message(guest);
        assert_says(&said, "stopping VM \"lost-");
        assert_says(&said, cause);
    }
    daemon.wait_for_end_of("vm_not_served")?;
    assert!(!daemon.state_dir().join("vm-1").exists());
    goes_on(&mut other)
}

#[test]
fn a_page_map_that_is_put_back_in_time_still_finds_its_pages() -> Result<()> {
    require!(Need::Kvm);
    let (mut daemon, [mut first, mut second]) = orphans(&[])?;
    let map = daemon.state_dir().join("vm-0/map");
    fs::rename(&map, map.with_extension("aside"))?;
    daemon.start()?;
    assert_says(&daemon.problem("vm_not_served")?.cause, "vm-0/map");
    first.wait_for_output("vm-0/map")?;
    goes_on(&mut second)?;
    daemon.stop(Signal::TERM)?;
    fs::rename(map.with_extension("aside"), &map)?;
    daemon.start()?;
    goes_on(&mut first)?;
    goes_on(&mut second)
}

#[test]
fn a_page_map_that_is_put_back_after_its_space_was_needed_costs_no_other_vm() -> Result<()> {
    require!(Need::Kvm, Need::SlowDisk);
    // Like a block device, this disk cannot say which of its parts are unused.
    let disk = FaultyDisk::new()?;
    let mut daemon = Daemon::new(&["--pool", "0", "--ssd", &disk.space("256M")])?.started()?;
    let (_lost, mut other) = (
        paged_guest(&daemon, "lost")?,
        paged_guest(&daemon, "other")?,
    );
    daemon.stop(Signal::KILL)?;
    let map = daemon.state_dir().join("vm-0/map");
    fs::rename(&map, map.with_extension("aside"))?;
    daemon.start()?;
    assert_says(&daemon.problem("vm_not_served")?.remedy, "given to others");
    goes_on(&mut other)?;
    fs::rename(map.with_extension("aside"), &map)?;
    daemon.restart()?;
    assert_says(&daemon.problem("vm_not_served")?.fact(), "lost: ");
    goes_on(&mut other)
}

#[test]
fn damaged_and_missing_records_are_read_from_their_copies() -> Result<()> {
    require!(Need::Kvm);
    let (mut daemon, mut guests) = orphans(&[])?;
    let state = daemon.state_dir();
    fs::write(state.join("state.json"), "{\"format\": 1, \"dis")?;
    fs::write(state.join("vm-0/vm.json"), "")?;
    fs::remove_file(state.join("vm-1/vm.json"))?;
    daemon.start()?;
    guests.iter_mut().try_for_each(goes_on)?;

    daemon.stop(Signal::KILL)?;
    fs::remove_file(state.join("state.json"))?;
    fs::remove_file(state.join("state.copy"))?;
    daemon.start()?;
    guests.iter_mut().try_for_each(goes_on)?;
    assert_says(&daemon.problem("state_folder")?.cause, "numbered anew");
    Ok(())
}

#[test]
fn a_missing_swap_file_stops_no_other_vm_and_is_taken_up_when_it_is_back() -> Result<()> {
    require!(Need::Kvm);
    let (mut daemon, [mut first, mut second]) = orphans(&[])?;
    fs::rename(daemon.path("ssd"), daemon.path("aside"))?;
    daemon.start()?;
    first.start(SWEEP)?;
    assert_says(&daemon.problem("swap_missing")?.cause, "/ssd");
    assert_says(&daemon.problem("page_unreadable")?.fact(), "first: ");
    let mut newcomer = paged_guest(&daemon, "newcomer")?;
    assert!(!daemon.path("ssd").exists(), "another file has its place");

    fs::rename(daemon.path("aside"), daemon.path("ssd"))?;
    first.finish()?;
    daemon.wait_for_end_of("swap_missing")?;
    wait_until("no problem with swap is left", || {
        let problems = daemon.status()?.problems;
        Ok(!problems.iter().any(|it| it.kind.starts_with("swap_")))
    })?;
    assert_eq!(daemon.status()?.swap_spaces.len(), 1);
    daemon.stop(Signal::TERM)?;
    daemon.start()?;
    [&mut first, &mut second, &mut newcomer]
        .into_iter()
        .try_for_each(goes_on)
}

#[test]
fn a_missing_swap_file_is_made_anew_once_no_vm_needs_the_old_one() -> Result<()> {
    require!(Need::Kvm);
    let (mut daemon, guests) = orphans(&["--pool", "0"])?;
    fs::remove_file(daemon.path("ssd"))?;
    daemon.start()?;
    daemon.problem("swap_missing")?;
    assert!(!daemon.path("ssd").exists());
    drop(guests);
    wait_until("it is made anew", || Ok(daemon.path("ssd").exists()))?;
    goes_on(&mut paged_guest(&daemon, "newcomer")?)
}

#[test]
fn a_swap_file_that_has_moved_to_a_given_path_leaves_its_old_one_free() -> Result<()> {
    require!(Need::Kvm);
    let (mut daemon, [mut first, _second]) = orphans(&["--pool", "0"])?;
    fs::rename(daemon.path("ssd"), daemon.path("moved"))?;
    daemon.add_disk("--ssd", "moved", "1G");
    daemon.start()?;
    assert_eq!(daemon.status()?.swap_spaces.len(), 2);
    goes_on(&mut first)
}

#[test]
fn a_swap_file_that_was_cut_short_costs_only_the_vm_whose_pages_are_gone() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::with_ssd(&[])?;
    let mut spared = paged_guest(&daemon, "spared")?;
    daemon.ebb(&["hold", "spared"])?;
    let mut lost = paged_guest(&daemon, "lost")?;
    daemon.stop(Signal::KILL)?;
    File::options()
        .write(true)
        .open(daemon.path("ssd"))?
        .set_len(MIB)?;
    daemon.start()?;
    daemon.problem("swap_truncated")?;
    assert_says(&final_message(&mut lost), "is damaged");
    assert_says(&daemon.problem("vm_stopped")?.fact(), "lost: ");
    daemon.ebb(&["release", "spared"])?;
    goes_on(&mut spared)
}

#[test]
fn a_disk_that_fails_or_hangs_at_the_start_stops_no_other_vm() -> Result<()> {
    require!(Need::Kvm, Need::SlowDisk);
    let mut daemon = Daemon::new(&["--pool", "0"])?;
    let disk = FaultyDisk::new()?;
    daemon
        .flags
        .extend(["--ssd".into(), disk.space("256M").into()]);
    daemon.start()?;
    let mut unlucky = paged_guest(&daemon, "unlucky")?;
    disk.set(Health::Full);
    daemon.add_disk("--hdd", "hdd", "256M");
    daemon.restart()?;
    let mut other = paged_guest(&daemon, "other")?;
    assert_eq!(daemon.vm("other")?.stored_bytes.ssd, 0);
    for health in [Health::Failing, Health::Stalled] {
        daemon.stop(Signal::KILL)?;
        disk.set(health);
        daemon.start()?;
        goes_on(&mut other)?;
        daemon.problem("swap_missing")?;
    }
    disk.set(Health::Good);
    goes_on(&mut unlucky)
}

/// Makes every other process's `open` of the file wait, for as long as the result lives.
fn lease(path: &Path) -> Result<File> {
    const F_SETSIG: i32 = 10;
    let file = File::open(path)?;
    for (request, value) in [(F_SETSIG, libc::SIGURG), (libc::F_SETLEASE, libc::F_WRLCK)] {
        // SAFETY: both requests take a number. SIGURG, which tells of a waiter, is ignored by default.
        let outcome = unsafe { libc::fcntl(file.as_raw_fd(), request, value) };
        ensure!(outcome == 0, "no lease");
    }
    Ok(file)
}

#[test]
fn a_vm_resumes_while_another_vms_page_map_is_still_being_read() -> Result<()> {
    require!(Need::Kvm);
    let (mut daemon, [mut slow, mut quick]) = orphans(&[])?;
    let mut held_up = None;
    wait_until("the dead daemon has closed the map", || {
        held_up = lease(&daemon.state_dir().join("vm-0/map")).ok();
        Ok(held_up.is_some())
    })?;
    daemon.start()?;
    quick.run(SWEEP.write_percent(50))?;
    let maps = fs::read_to_string(format!("/proc/{}/maps", daemon.pid()?))?;
    assert!(maps.contains("vm-1/map") && !maps.contains("vm-0/map"));

    drop(held_up);
    goes_on(&mut slow)?;
    goes_on(&mut quick)
}
