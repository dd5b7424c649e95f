//! What is deleted or moved under the running daemon is put back, and the next daemon finds it.

use std::fs;

use anyhow::Result;
use ebb_tests::daemon::Daemon;
use ebb_tests::file_system::FileSystem;
use ebb_tests::guest::wait_until;
use ebb_tests::needs::Need;
use ebb_tests::require;
use rustix::process::Signal;

use crate::file_systems::{MKFS_EXT4, with_swap_at};
use crate::{SWEEP, assert_says, goes_on, paged_guest};

#[test]
fn a_swap_file_is_copied_back_while_its_guest_writes() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::with_ssd(&["--encrypt"])?;
    let (ssd, mut guest) = (daemon.path("ssd"), paged_guest(&daemon, "db")?);
    for _ in 0..3 {
        guest.start(SWEEP.write_percent(50).passes(3))?;
        fs::remove_file(&ssd)?;
        wait_until("it is back", || Ok(ssd.exists()))?;
        assert_says(&daemon.problem("swap_restored")?.cause, "/ssd");
        daemon.restart()?;
        guest.finish()?;
    }
    goes_on(&mut guest)
}

#[test]
fn a_swap_file_that_is_renamed_is_followed() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::with_ssd(&[])?;
    let mut guest = paged_guest(&daemon, "db")?;
    fs::rename(daemon.path("ssd"), daemon.path("elsewhere"))?;
    assert_says(&daemon.problem("swap_unlisted")?.cause, "/elsewhere");
    daemon.stop(Signal::TERM)?;
    daemon.start()?;
    goes_on(&mut guest)?;
    daemon.ebb(&["tier", "drain", &daemon.path("elsewhere").to_string_lossy()])?;
    fs::remove_file(daemon.path("elsewhere"))?;
    daemon.restart()?;
    goes_on(&mut guest)
}

#[test]
fn the_state_folder_and_the_socket_are_put_back_while_guests_write() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::with_ssd(&[])?;
    let mut guests = [paged_guest(&daemon, "lc")?, paged_guest(&daemon, "be")?];
    assert!(daemon.vm("lc")?.stored_bytes.pool > 0);
    let (state, aside) = (
        daemon.state_dir(),
        daemon.state_dir().with_extension("aside"),
    );
    for round in 0..2 {
        guests
            .iter_mut()
            .try_for_each(|guest| guest.start(SWEEP.write_percent(50).passes(3)))?;
        fs::rename(&state, &aside)?;
        if round == 0 {
            fs::remove_dir_all(&aside)?;
            fs::remove_file(daemon.socket())?;
        }
        wait_until("they are back", || {
            Ok(daemon.socket().exists()
                && ["vm-0", "vm-1"]
                    .iter()
                    .all(|vm| state.join(vm).join("vm.json").exists()))
        })?;
        daemon.problem("state_restored")?;
        daemon.restart()?;
        guests
            .iter_mut()
            .try_for_each(|guest| guest.finish().map(drop))?;
    }
    assert_eq!(
        fs::metadata(aside.join("vm-0/map"))?.len(),
        0,
        "a stale map must not open"
    );
    guests.iter_mut().try_for_each(goes_on)
}

#[test]
fn a_daemon_that_is_stopped_right_after_a_deletion_mends_first() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::with_ssd(&[])?;
    let mut guests = [paged_guest(&daemon, "lc")?, paged_guest(&daemon, "be")?];
    daemon.signal(Signal::STOP)?;
    fs::remove_file(daemon.path("ssd"))?;
    fs::remove_dir_all(daemon.state_dir())?;
    daemon.signal(Signal::TERM)?;
    assert!(daemon.stop(Signal::CONT)?.success());
    daemon.start()?;
    guests.iter_mut().try_for_each(goes_on)
}

#[test]
fn a_deleted_swap_file_with_no_room_for_its_copy_keeps_the_daemon_from_stopping() -> Result<()> {
    require!(Need::Kvm, Need::Loop, MKFS_EXT4);
    let disk = FileSystem::on_disk("ext4", 128, "")?;
    let swap = disk.path("swap");
    let mut daemon = with_swap_at(&swap)?;
    let mut guest = paged_guest(&daemon, "db")?;
    disk.fill()?;
    fs::remove_file(&swap)?;
    assert_says(&daemon.problem("swap_deleted")?.remedy, "do not restart");
    daemon.signal(Signal::TERM)?;
    daemon.problem("stop_refused")?;
    guest.run(SWEEP)?;

    disk.make_room()?;
    wait_until("it has stopped", || Ok(daemon.try_wait()?.is_some()))?;
    daemon.start()?;
    goes_on(&mut guest)
}
