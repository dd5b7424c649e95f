//! A guest outlives its agent, as it does the daemon, and an agent speaks only for its own user.

use std::time::{Duration, Instant};

use anyhow::Result;
use ebb_images::kvm::{Job, Workload};
use ebb_tests::daemon::succeed;
use ebb_tests::guest::action::MARK;
use ebb_tests::guest::{Action, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::mibs;
use ebb_tests::raw_client::{RawClient, RawMemory, attach_message};
use ebb_tests::require;

use crate::*;

#[test]
fn a_guest_goes_on_whole_after_its_worker_and_the_daemon_are_killed() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = daemon()?;
    let mut guest = KvmGuest::boot(run_outside(&daemon, &["--limit", "8M"]))?;
    guest.run(FILL)?;
    for restarts_daemon in [false, true] {
        guest.start(SWEEP.write_percent(50).cpus(2))?;
        kill_agent(&guest, Role::Worker)?;
        if restarts_daemon {
            daemon.restart()?;
        }
        guest.finish()?;
        guest.run(SWEEP)?;
    }
    evict(&daemon, NAME, &guest)
}

#[test]
fn a_worker_that_dies_in_a_collapse_leaves_no_block_unwatched() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let daemon = daemon()?;
    let mut guest = KvmGuest::boot(run_outside(&daemon, &[]))?.filled(Content::Random)?;
    let (vmm, mut hits) = (guest.vmm_pid()?, 0);
    let is_collapsing = || {
        let smaps = fs::read_to_string(format!("/proc/{vmm}/smaps"))?;
        let mut areas = smaps.split("guest-ram").skip(1);
        let flags_of = |area: &str| {
            area.lines()
                .find(|it| it.starts_with("VmFlags"))
                .map(String::from)
        };
        anyhow::Ok(areas.any(|area| flags_of(area).is_some_and(|flags| !flags.contains(" um"))))
    };
    // A held VM's blocks are collapsed soon, and a worker that is stopped stays where it is.
    wait_until("it has been caught twice", || {
        daemon.ebb(&["hold", NAME])?;
        let worker = agents(vmm, Role::Worker)?[0];
        let deadline = Instant::now() + Duration::from_secs(3);
        while Instant::now() < deadline {
            kill_process(worker, Signal::STOP)?;
            if is_collapsing()? {
                hits += 1;
                kill_agent(&guest, Role::Worker)?;
                wait_until("the block is registered", || Ok(!is_collapsing()?))?;
                break;
            }
            kill_process(worker, Signal::CONT)?;
            std::thread::sleep(Duration::from_micros(200));
        }
        daemon.wait_for_state(NAME, VmState::Held)?;
        daemon.ebb(&["release", NAME])?;
        daemon.wait_for_state(NAME, VmState::Paging)?;
        evict(&daemon, NAME, &guest)?;
        guest.run(SWEEP.write_percent(50))?;
        Ok(hits == 2)
    })?;
    let smaps = fs::read_to_string(format!("/proc/{vmm}/smaps"))?;
    let mut areas = smaps.split("guest-ram").skip(1);
    assert!(areas.all(|area| {
        area.lines()
            .any(|it| it.starts_with("VmFlags") && it.contains(" nh"))
    }));
    Ok(())
}

#[test]
fn a_call_that_a_killed_worker_had_in_hand_is_answered_by_the_next() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = daemon()?;
    let mut guest = evicted(&daemon)?;
    let discard = serde_json::to_string(&Action::Discard(guest.span(mibs(0..1))?))?;
    // With no daemon, the worker cannot finish the call.
    daemon.stop(Signal::KILL)?;
    guest.console().send(&format!("{MARK}{discard}"))?;
    let threads = format!("/proc/{}/task", guest.vmm_pid()?);
    wait_until("the call waits", || {
        let calls = fs::read_dir(&threads)?.flatten();
        let mut calls = calls.filter_map(|t| fs::read_to_string(t.path().join("syscall")).ok());
        Ok(calls.any(|call| call.starts_with(&format!("{} ", libc::SYS_fallocate))))
    })?;
    kill_agent(&guest, Role::Worker)?;
    daemon.start()?;
    let deadline = Instant::now() + ebb_tests::guest::TIMEOUT;
    assert_eq!(guest.console().read_line(deadline)?, r#"!{"Ok":0}"#);
    guest.run(Job::new(Workload::ExpectZeros).pages(mibs(0..1)))?;
    guest.run(SWEEP.pages(mibs(1..4))).map(drop)
}

#[test]
fn with_no_agent_the_guest_waits_until_it_is_attached_again() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let daemon = daemon()?;
    let mut guest = evicted(&daemon)?;
    kill_agent(&guest, Role::Supervisor)?;
    kill_agent(&guest, Role::Worker)?;
    guest.start(SWEEP)?;
    guest.set_timeout(Duration::from_millis(300));
    assert!(guest.reply().is_err());

    succeed(&mut attach(&daemon, &guest, &[])?)?;
    guest.set_timeout(ebb_tests::guest::TIMEOUT);
    guest.finish()?;
    evict(&daemon, NAME, &guest)
}

#[test]
fn an_agent_cannot_speak_for_the_process_of_another_user() -> Result<()> {
    require!(Need::Root);
    let (daemon, memory) = (daemon()?, RawMemory::new(MIB)?);
    let connect_as_nobody = || {
        rustix::thread::set_thread_res_uid(None, rustix::process::Uid::from_raw(NOBODY), None)?;
        // SAFETY: the call takes no pointer. It gives this thread alone its access to files back.
        unsafe { libc::setfsuid(0) };
        RawClient::with_memory(&daemon.socket(), &memory)
    };
    let client = std::thread::scope(|scope| scope.spawn(connect_as_nobody).join().unwrap())?;
    let claim = format!(r#""pid":{},"resume""#, daemon.pid()?);
    let answer = client.call(&attach_message(false).replace(r#""resume""#, &claim))?;
    assert!(answer.contains("belongs to another user"), "{answer}");
    assert!(daemon.status()?.vms.is_empty());
    Ok(())
}
