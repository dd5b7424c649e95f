//! `ebb set`, `reclaim`, `hold`, `release`, `detach` and `trace`.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_protocol::Class;
use ebb_protocol::control::{Action, Request, Response, VmState};
use ebb_tests::daemon::{Daemon, complaint, ebb, succeed};
use ebb_tests::faulty_disk::{FaultyDisk, Health};
use ebb_tests::guest::{KvmGuest, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::PagedVm;
use ebb_tests::{MIB, kill, require};
use rustix::process::Signal;
use serde_json::{Value, json};

const ARENA_BYTES: u64 = 26 * MIB;

fn filled<'a>(daemon: &'a Daemon, qos: &[&str]) -> Result<PagedVm<'a>> {
    PagedVm::boot(daemon, "vm", 32, qos)?.filled(Content::Mix)
}

#[test]
fn set_changes_what_it_is_given_and_the_limit_takes_effect() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let mut vm = filled(&daemon, &["--weight", "7"])?;
    vm.ebb("set", &["--limit=25%", "--class=lc", "--min=5MiB"])?;
    vm.ebb("set", &["--max-stall", "50%"])?;
    vm.guest.ram()?.wait_until_within(8 * MIB)?;

    let said = complaint(&mut daemon.command(&["set", "vm", "--min=9M", "--weight=1"]))?;
    assert!(said.contains("limit"), "{said}");
    let status = vm.status()?;
    assert_eq!((status.limit_bytes, status.min_bytes), (8 * MIB, 5 * MIB));
    assert_eq!((status.class, status.weight), (Class::Lc, 7));
    assert_eq!(status.max_stall_ratio, Some(0.5));

    vm.ebb("set", &["--limit", "none"])?;
    vm.check()?;
    assert!(vm.allocated_bytes()? >= ARENA_BYTES);
    Ok(())
}

#[test]
fn reclaim_has_evicted_that_much_when_it_returns() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let mut vm = filled(&daemon, &["--limit=95%"])?;
    let before = vm.allocated_bytes()?;
    vm.ebb("reclaim", &["8M"])?;
    assert_eq!((before - vm.allocated_bytes()? + MIB / 2) / MIB, 8);
    vm.ebb("reclaim", &[])?;
    assert!(vm.allocated_bytes()? < MIB);
    vm.check()
}

/// The VMM is stopped, so that each command is sure to come before it has reconnected.
#[test]
fn a_reclaim_or_a_warm_just_after_a_restart_waits_for_the_vmm() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::with_ssd(&[])?;
    let vmm = KvmGuest::test_vmm(32, 1);
    let mut guest = KvmGuest::boot(daemon.run(&["--name", "vm"], &vmm))?.filled(Content::Mix)?;
    for (action, resident) in [
        (Action::Reclaim(None), 0..MIB),
        (Action::Warm, ARENA_BYTES..32 * MIB),
    ] {
        kill(guest.vmm_pid()?, Signal::STOP)?;
        daemon.restart()?;
        daemon.status()?;
        let (mut socket, name) = (UnixStream::connect(daemon.socket())?, "vm".parse()?);
        writeln!(socket, "{}", json!(Request::Vm { name, action }))?;
        let mut answers = BufReader::new(socket).lines();
        let first = answers.next();
        kill(guest.vmm_pid()?, Signal::CONT)?;
        let last = answers.last().or(first).transpose()?;
        assert_eq!(last, Some(json!(Response::Done).to_string()));
        let bytes = guest.ram()?.allocated_bytes()?;
        assert!(resident.contains(&bytes), "{bytes} are resident");
    }
    guest.run(Job::new(Workload::Sweep)).map(drop)
}

/// The disk stalls, so that the second command is sure to come while the first is at work.
#[test]
fn two_reclaims_at_once_each_do_their_work() -> Result<()> {
    require!(Need::Kvm, Need::SlowDisk);
    let disk = FaultyDisk::new()?;
    let daemon = Daemon::new(&["--pool", "0", "--ssd", &disk.space("256M")])?.started()?;
    let mut vm = filled(&daemon, &[])?;
    disk.set(Health::Stalled);
    let mut all = daemon.command(&["reclaim", "vm"]).spawn()?;
    wait_until("it writes", || Ok(disk.stalled_requests() > 0))?;

    let mut some = UnixStream::connect(daemon.socket())?;
    let (name, action) = ("vm".parse()?, Action::Reclaim(Some("1M".parse()?)));
    writeln!(some, "{}", json!(Request::Vm { name, action }))?;
    let mut answers = BufReader::new(some).lines();
    let has_begun = answers.next().is_some();
    disk.set(Health::Good);
    assert!(has_begun && all.wait()?.success());
    assert!(vm.allocated_bytes()? < MIB);
    let last = answers.last().transpose()?;
    assert_eq!(last, Some(json!(Response::Done).to_string()));
    vm.check()
}

#[test]
fn what_the_operator_changes_is_logged_as_plain_json() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&["--log-json"])?;
    let vm = PagedVm::boot(&daemon, "vm", 16, &[])?;
    vm.ebb("hold", &[])?;
    vm.ebb("release", &[])?;
    vm.ebb("set", &["--weight", "7"])?;
    let added = daemon.path("added").display().to_string();
    daemon.ebb(&["tier", "add", "--ssd", &format!("{added}:8M")])?;
    daemon.ebb(&["tier", "drain", &added])?;

    let log = daemon.log();
    let events = log
        .lines()
        .map_while(|line| serde_json::from_str(line).ok());
    let events: Vec<Value> = events.collect();
    for (message, key, value) in [
        ("listening", "socket", json!(daemon.socket())),
        ("held by request", "vm", json!("vm")),
        ("released by request", "vm", json!("vm")),
        ("changed its settings", "qos", json!("weight=7")),
        ("added a tier", "path", json!(added)),
        ("drained a tier", "path", json!(added)),
    ] {
        let event = events.iter().find(|event| event["message"] == message);
        assert_eq!(event.map(|event| &event[key]), Some(&value), "{message}");
    }
    Ok(())
}

#[test]
fn hold_keeps_every_page_in_ram_until_release() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let mut vm = filled(&daemon, &["--limit", "8M"])?;
    vm.ebb("hold", &[])?;
    let held = vm.status()?;
    assert_eq!((held.state, held.stored_bytes.total()), (VmState::Held, 0));
    assert!(held.reason.is_some() && vm.allocated_bytes()? >= ARENA_BYTES);
    vm.guest.run(Job::new(Workload::Sweep).write_percent(50))?;
    assert_eq!(vm.status()?.counts.evicted_pages, held.counts.evicted_pages);

    vm.ebb("release", &[])?;
    assert_eq!(vm.status()?.state, VmState::Paging);
    vm.guest.ram()?.wait_until_within(8 * MIB)?;
    vm.check()
}

#[test]
fn a_detached_vm_is_whole_and_needs_no_daemon() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::with_ssd(&[])?;
    let mut vm = filled(&daemon, &["--limit", "8M"])?;
    vm.guest
        .start(Job::new(Workload::Sweep).write_percent(50))?;
    vm.ebb("detach", &[])?;
    vm.guest.finish()?;
    assert!(daemon.status()?.vms.is_empty());
    assert_eq!(daemon.tier("ssd")?.used_bytes, 0);

    let mut guest = vm.guest;
    daemon.stop(Signal::KILL)?;
    guest.run(Job::new(Workload::Sweep).write_percent(100))?;
    assert!(guest.exit()?.success());
    Ok(())
}

/// Faults are then in hand while the plug-in lets go, and orders about huge pages are on their way.
#[test]
fn a_vm_is_detached_cleanly_while_it_touches_new_memory() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    for _ in 0..3 {
        let mut vm = PagedVm::boot(&daemon, "vm", 128, &["--class", "lc"])?;
        vm.guest.start(Job::fill(Content::Random))?;
        vm.ebb("detach", &[])?;
        let status = daemon.status()?;
        assert!(status.vms.is_empty() && status.problems.is_empty());
        vm.guest.finish()?;
        vm.guest.run(Job::new(Workload::Sweep))?;
    }
    Ok(())
}

#[test]
fn a_trace_of_a_guest_replays_in_the_simulator() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let mut vm = filled(&daemon, &["--limit", "8M", "--class", "lc"])?;
    let path = daemon.path("trace");
    let mut trace = daemon.command(&["trace", "vm", "--seconds", "1"]);
    let mut trace = trace.stdout(File::create(&path)?).spawn()?;
    while trace.try_wait()?.is_none() {
        let job = Job::new(Workload::Uniform).ops(1000).write_percent(50);
        vm.guest.run(job)?;
    }
    assert!(trace.wait()?.success());
    let events = fs::read_to_string(&path)?;
    assert!(events.contains(" r ") && events.contains(" w "));

    let report = succeed(ebb().args(["simulate", "--trace"]).arg(&path))?;
    assert!(
        report.contains("Simulated") && report.contains("LRU"),
        "{report}"
    );
    Ok(())
}

#[test]
fn each_command_names_a_vm_that_it_cannot_find() -> Result<()> {
    let daemon = Daemon::with_ssd(&[])?;
    let mut commands = vec![daemon.command(&["set", "ghost", "--weight=1"])];
    for command in ["reclaim", "hold", "release", "detach", "trace"] {
        commands.push(daemon.command(&[command, "ghost"]));
    }
    for mut command in commands {
        let said = complaint(&mut command)?;
        assert!(
            said.contains("no VM named") && said.contains("ghost"),
            "{said}"
        );
    }
    Ok(())
}
