//! What a VMM does to its guest's RAM is seen in time, with no plug-in.

use anyhow::Result;
use ebb_images::kvm::{Job, Workload};
use ebb_protocol::control::VmState;
use ebb_tests::daemon::{Daemon, complaint};
use ebb_tests::guest::{Action, KvmGuest, Span, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::mibs;
use ebb_tests::{MIB, require};

use crate::*;

#[test]
fn a_guest_is_whole_under_a_quarter_of_its_memory_with_no_plug_in() -> Result<()> {
    require!(Need::Kvm);
    let daemon = daemon()?;
    let mut guest = KvmGuest::boot(run_outside(&daemon, &["--limit", "6M"]))?;
    guest.run(FILL.cpus(2))?;
    guest.run(SWEEP.cpus(2).write_percent(30))?;
    guest.run(SWEEP)?;
    assert!(guest.ram()?.allocated_bytes()? < 10 * MIB);
    let pid = guest.console().pid();
    assert_eq!(daemon.vm(NAME)?.pid, pid);
    assert!(!fs::read_to_string(format!("/proc/{pid}/maps"))?.contains("ebb-plugin"));

    assert!(guest.exit()?.success());
    wait_until("the agent and the VM have gone", || {
        let left = [agents(pid, Role::Supervisor)?, agents(pid, Role::Worker)?].concat();
        Ok(left.is_empty() && daemon.status()?.vms.is_empty())
    })
}

#[test]
fn the_program_and_its_children_keep_their_streams_and_status() -> Result<()> {
    let mut shell = Command::new("sh");
    shell.args(["-c", "ls -d /; ls -d /proc >&2; exit 7"]);
    let output = daemon()?.run(&["--outside"], &shell).output()?;
    assert_eq!(output.status.code(), Some(7));
    assert_eq!(output.stdout, b"/\n");
    assert_eq!(output.stderr, b"/proc\n");
    Ok(())
}

#[test]
fn a_vm_that_the_daemon_refuses_does_not_start() -> Result<()> {
    require!(Need::Kvm);
    let daemon = daemon()?;
    let _first = KvmGuest::boot(run_outside(&daemon, &[]))?;
    assert!(complaint(&mut run_outside(&daemon, &[]))?.contains("already a VM named"));
    Ok(())
}

#[test]
fn discarded_pages_are_zero_and_their_neighbours_whole() -> Result<()> {
    require!(Need::Kvm);
    let daemon = daemon()?;
    let mut guest = evicted(&daemon)?;
    let (punched, removed) = (guest.span(mibs(2..4))?, guest.span(mibs(4..6))?);
    guest.act(Action::Discard(punched))?;
    guest.act(Action::Remove(removed))?;
    guest.run(Job::new(Workload::ExpectZeros).pages(mibs(2..6)))?;
    guest.run(SWEEP.pages(mibs(0..2)))?;
    guest.run(SWEEP.pages(mibs(6..8)))?;
    assert_eq!(daemon.vm(NAME)?.state, VmState::Paging);
    Ok(())
}

/// A way for the VMM to checksum a span.
type Reader = fn(Span) -> Action;

/// Has the VMM checksum evicted pages by `action`, which must find what was there.
pub fn read_evicted(daemon: &Daemon, guest: &mut KvmGuest, action: Reader) -> Result<()> {
    let span = guest.span(mibs(0..4))?;
    let expected = guest.act(Action::Read(span))?;
    evict(daemon, NAME, guest)?;
    assert_eq!(guest.act(action(span))?, expected);
    Ok(())
}

#[test]
fn a_copy_that_would_skip_holes_is_whole_with_an_agent_or_the_plug_in() -> Result<()> {
    require!(Need::Kvm);
    let daemon = daemon()?;
    let plugged = daemon.run(&["--name", NAME], &KvmGuest::test_vmm(GUEST_MIB, 1));
    for vmm in [run_outside(&daemon, &[]), plugged] {
        let mut guest = KvmGuest::boot(vmm)?;
        guest.run(FILL)?;
        read_evicted(&daemon, &mut guest, Action::Snapshot)?;
        assert_eq!(daemon.vm(NAME)?.state, VmState::Paging);
    }
    Ok(())
}

#[test]
fn memory_is_whole_before_anything_else_maps_it() -> Result<()> {
    require!(Need::Kvm);
    let daemon = daemon()?;
    let ways: [(Reader, _); 2] = [
        (Action::Share, "another process"),
        (Action::MapAgain, "a second time"),
    ];
    for (action, cause) in ways {
        let mut guest = evicted(&daemon)?;
        read_evicted(&daemon, &mut guest, action)?;
        assert!(hold_reason(&daemon)?.contains(cause));
        guest.run(SWEEP)?;
    }
    Ok(())
}

#[test]
fn memory_is_whole_before_the_vmm_replaces_itself() -> Result<()> {
    require!(Need::Kvm);
    let daemon = daemon()?;
    read_evicted(&daemon, &mut evicted(&daemon)?, Action::Exec)
}

#[test]
fn guest_ram_stays_off_huge_pages_and_out_of_children() -> Result<()> {
    require!(Need::Kvm);
    let daemon = daemon()?;
    let mut guest = KvmGuest::boot(run_outside(&daemon, &[]))?;
    let span = guest.span(mibs(0..4))?;
    guest.act(Action::HugePages(span))?;
    let smaps = fs::read_to_string(format!("/proc/{}/smaps", guest.vmm_pid()?))?;
    let paged: Vec<_> = smaps.lines().filter(|line| line.contains(" uw")).collect();
    assert_eq!(paged.len(), 1);
    assert!(paged[0].contains(" dc") && !paged[0].contains(" hg"));
    Ok(())
}

#[test]
fn a_pinned_page_stays_and_the_rest_of_a_vmm_with_direct_io_leaves() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let daemon = daemon()?;
    let mut guest = evicted(&daemon)?;
    guest.act(Action::OpenDirect(daemon.path("disk")))?;
    let span = guest.span(100..101)?;
    guest.act(Action::RegisterBuffers(span))?;
    guest.run(SWEEP)?;
    evict(&daemon, NAME, &guest)?;
    guest.act(Action::ZeroRegistered(span))?;
    guest.run(Job::new(Workload::ExpectZeros).pages(100..101))?;
    guest.run(SWEEP).map(drop)
}
