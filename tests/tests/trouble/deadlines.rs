//! No guest waits for ever, and a fault that gets no answer explains itself.

use std::thread;

use anyhow::Result;
use ebb_tests::daemon::{Daemon, complaint};
use ebb_tests::faulty_disk::{FaultyDisk, Health};
use ebb_tests::guest::{Action, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::raw_client::{RawClient, RawMemory};
use ebb_tests::{MIB, require};
use rustix::process::Signal;

use crate::{SWEEP, assert_says, final_message, goes_on, paged_guest};

fn daemon_on(disk: &FaultyDisk) -> Result<Daemon> {
    Daemon::new(&[
        "--pool=0",
        "--read-deadline=8s",
        "--ssd",
        &disk.space("256M"),
    ])?
    .started()
}

#[test]
fn a_vm_whose_page_fails_for_good_is_stopped_and_an_idle_one_is_not() -> Result<()> {
    require!(Need::Kvm, Need::SlowDisk);
    let disk = FaultyDisk::new()?;
    let daemon = daemon_on(&disk)?;
    let (mut busy, mut idle) = (paged_guest(&daemon, "busy")?, paged_guest(&daemon, "idle")?);
    let mut sharing = paged_guest(&daemon, "sharing")?;
    let span = sharing.span(0..16)?;
    disk.set(Health::Failing);
    let sharer =
        thread::spawn(move || format!("{:#}", sharing.act(Action::Share(span)).unwrap_err()));
    assert_says(
        &complaint(&mut daemon.command(&["hold", "idle"]))?,
        "cannot read",
    );
    let said = final_message(&mut busy);
    for words in [
        "stopping VM \"busy\"",
        "has waited for",
        "Input/output error",
    ] {
        assert_says(&said, words);
    }
    assert_says(
        &sharer.join().expect("it is stopped"),
        "stopping VM \"sharing\"",
    );

    disk.set(Health::Good);
    daemon.ebb(&["release", "idle"])?;
    goes_on(&mut idle)
}

#[test]
fn a_read_with_no_answer_is_logged_with_its_pages_state_and_has_the_deadline_too() -> Result<()> {
    require!(Need::Kvm, Need::SlowDisk);
    let daemon;
    let disk = FaultyDisk::new()?;
    daemon = daemon_on(&disk)?;
    let mut guest = paged_guest(&daemon, "db")?;
    disk.set(Health::Stalled);
    assert_says(&final_message(&mut guest), "no answer");
    let log = daemon.log();
    let line = log.lines().find(|line| line.contains("fault_overdue"));
    assert_says(
        line.unwrap_or_default(),
        "which is Loading and is stored in",
    );
    Ok(())
}

#[test]
fn a_guest_that_waited_for_a_stopped_daemon_has_its_whole_deadline_afterwards() -> Result<()> {
    require!(Need::Kvm, Need::SlowDisk);
    let daemon;
    let disk = FaultyDisk::new()?;
    daemon = daemon_on(&disk)?;
    let mut guest = paged_guest(&daemon, "db")?;
    disk.set(Health::Failing);
    guest.start(SWEEP)?;
    daemon.problem("page_unreadable")?;
    daemon.signal(Signal::STOP)?;
    thread::sleep(std::time::Duration::from_secs(9));
    disk.set(Health::Good);
    daemon.signal(Signal::CONT)?;
    guest.finish().map(drop)
}

#[test]
fn a_fault_that_the_daemon_never_saw_is_found_named_and_served() -> Result<()> {
    require!(Need::Root);
    let (daemon, memory) = (Daemon::with_ssd(&[])?, RawMemory::new(8 * MIB)?);
    let _client = RawClient::attached(&daemon.socket(), &memory)?;
    daemon.signal(Signal::STOP)?;
    let tasks = format!("/proc/{}/task", daemon.pid()?);
    wait_until("the daemon has stopped", || {
        let states = std::fs::read_dir(&tasks)?
            .flatten()
            .flat_map(|task| std::fs::read_to_string(task.path().join("stat")));
        Ok(states.into_iter().all(|stat| stat.contains(") T ")))
    })?;
    thread::scope(|scope| {
        let reader = scope.spawn(|| memory.page(77));
        wait_until("the fault is taken away", || {
            Ok(rustix::io::read(&memory.userfault, &mut [0; 32]).is_ok())
        })?;
        daemon.signal(Signal::CONT)?;
        assert_eq!(reader.join().expect("it does not panic")?, [0; 4096]);
        anyhow::Ok(())
    })?;
    daemon.problem("fault_lost")?;
    assert_says(
        &daemon.log(),
        "page 77, which is Absent and has no stored copy",
    );
    Ok(())
}
