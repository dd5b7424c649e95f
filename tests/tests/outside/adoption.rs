//! `ebb attach`, and `ebb detach` after it.

use std::os::fd::AsRawFd;

use anyhow::Result;
use ebb_images::Accel;
use ebb_tests::daemon::{Daemon, complaint, succeed};
use ebb_tests::guest::{Action, KvmGuest, Qmp, qemu_version, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::mibs;
use ebb_tests::{MIB, require};
use serde_json::json;

use crate::calls::read_evicted;
use crate::*;

fn qemu(backend: &str) -> Command {
    let mut qemu = KvmGuest::qemu(Accel::Tcg, 2);
    qemu.args(["-m", "32M", "-machine", "memory-backend=ram", "-object"]);
    qemu.arg(format!("memory-backend-{backend},id=ram,size=32M"));
    qemu
}

fn filled(vmm: Command) -> Result<KvmGuest> {
    let mut guest = KvmGuest::boot(vmm)?;
    guest.run(FILL)?;
    Ok(guest)
}

/// Adopts a filled guest while it works, pages it across a daemon's death, and lets it go.
pub fn adopt_and_release(daemon: &mut Daemon, guest: &mut KvmGuest) -> Result<()> {
    let (ram, flags) = (guest.ram()?, ["--name", NAME, "--limit", "8M"]);
    guest.start(SWEEP.write_percent(50).cpus(2))?;
    assert_eq!(succeed(&mut attach(daemon, guest, &flags)?)?.trim(), NAME);
    guest.finish()?;
    wait_until("it is paged", || Ok(ram.allocated_bytes()? < 12 * MIB))?;
    guest.start(SWEEP.write_percent(50).cpus(2))?;
    daemon.restart()?;
    guest.finish()?;

    daemon.ebb(&["detach", NAME])?;
    assert!(daemon.status()?.vms.is_empty());
    daemon.stop(Signal::KILL)?;
    guest.run(SWEEP)?;
    daemon.start()
}

#[test]
fn a_running_qemu_is_adopted_and_released_twice() -> Result<()> {
    require!(Need::Qemu, Need::Root);
    let mut daemon = daemon()?;
    let mut qemu = qemu("memfd,share=on");
    qemu.args([
        "-sandbox",
        "on,obsolete=deny,elevateprivileges=deny,spawn=deny",
    ]);
    qemu.args(Qmp::args(&daemon.path("qmp")));
    let mut guest = filled(qemu)?;
    let (pid, mut qmp) = (guest.vmm_pid()?, Qmp::connect(&daemon.path("qmp"))?);
    for _ in 0..2 {
        adopt_and_release(&mut daemon, &mut guest)?;
        assert_eq!(qmp.execute("query-status", json!({}))?["running"], true);
    }
    wait_until("one agent is left", || {
        Ok(agents(pid, Role::Supervisor)?.len() == 1)
    })?;
    assert!(guest.exit()?.success());
    wait_until("no agent is left", || {
        Ok(agents(pid, Role::Supervisor)?.is_empty())
    })
}

#[test]
fn a_qemu_whose_user_may_not_make_a_userfaultfd_is_adopted() -> Result<()> {
    require!(Need::Qemu, Need::Root);
    let mut qemu = qemu("memfd,share=on");
    match qemu_version() {
        ..10 => qemu.args(["-runas", &format!("{NOBODY}:{NOBODY}")]),
        _ => qemu.args(["-run-with", &format!("user={NOBODY}:{NOBODY}")]),
    };
    adopt_and_release(&mut daemon()?, &mut filled(qemu)?)
}

#[test]
fn a_qemu_with_a_direct_disk_is_adopted_and_paged_while_it_reads() -> Result<()> {
    require!(Need::Qemu, Need::Root);
    let daemon = daemon()?;
    fs::File::create(daemon.path("disk"))?.set_len(GUEST_MIB * MIB)?;
    let mut qemu = qemu("memfd,share=on");
    qemu.args(KvmGuest::disk_args(
        &daemon.path("disk"),
        "cache=none,aio=native",
    ));
    let mut guest = filled(qemu)?;
    guest.run(Job::new(Workload::Save))?;
    guest.start(Job::new(Workload::Load))?;
    succeed(&mut attach(
        &daemon,
        &guest,
        &["--name", NAME, "--limit", "8M"],
    )?)?;
    guest.finish()?;
    guest.run(Job::new(Workload::Load))?;
    evict(&daemon, NAME, &guest)?;
    guest.run(SWEEP).map(drop)
}

#[test]
fn the_calls_of_an_adopted_vmm_are_seen() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let daemon = daemon()?;
    for action in [Action::Share, Action::MapAgain, Action::ReadFile] {
        let mut guest = filled(KvmGuest::test_vmm(GUEST_MIB, 1))?;
        succeed(&mut attach(&daemon, &guest, &["--name", NAME])?)?;
        read_evicted(&daemon, &mut guest, Action::Snapshot)?;
        read_evicted(&daemon, &mut guest, action)?;
        hold_reason(&daemon)?;
        guest.run(SWEEP)?;
    }
    Ok(())
}

/// What adoption changes in a process.
fn traces(pid: u32) -> Result<Vec<String>> {
    let read = |name: &str| fs::read_to_string(format!("/proc/{pid}/{name}"));
    let text = read("status")? + &read("smaps")?;
    let changed = text.lines().filter(|line| {
        ["Seccomp", "NoNewPrivs", "TracerPid", "SigBlk"]
            .iter()
            .any(|key| line.starts_with(key))
            || line.starts_with("VmFlags") && line.contains(" sh ")
    });
    let links = fs::read_dir(format!("/proc/{pid}/fd"))?.flatten();
    let open = links.filter_map(|link| Some(fs::read_link(link.path()).ok()?.to_str()?.to_owned()));
    Ok(changed.map(str::to_owned).chain(open).collect())
}

fn is_refused(mut attach: Command, guest: &mut KvmGuest, cause: &str) -> Result<()> {
    let pid = guest.vmm_pid()?;
    let before = traces(pid)?;
    let said = complaint(&mut attach)?;
    assert!(said.contains(cause), "{said}");
    assert_eq!(traces(pid)?, before);
    guest.run(SWEEP).map(drop)
}

#[test]
fn ram_that_is_no_shared_memfd_is_refused() -> Result<()> {
    require!(Need::Qemu, Need::Root);
    let daemon = daemon()?;
    for backend in ["ram", "memfd,share=off"] {
        let mut guest = filled(qemu(backend))?;
        is_refused(attach(&daemon, &guest, &[])?, &mut guest, "shared memfd")?;
    }
    Ok(())
}

#[test]
fn a_vm_that_cannot_be_paged_safely_is_refused_untouched() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let daemon = daemon()?;
    let mut guest = filled(KvmGuest::test_vmm(GUEST_MIB, 1))?;
    let plain = |guest: &KvmGuest| attach(&daemon, guest, &[]);

    let too_much = attach(&daemon, &guest, &["--min", "50%", "--limit", "8M"])?;
    is_refused(too_much, &mut guest, "the daemon refused")?;

    let span = guest.span(mibs(0..4))?;
    guest.act(Action::Mlock(span))?;
    is_refused(plain(&guest)?, &mut guest, "locked memory")?;
    assert!(daemon.status()?.vms.is_empty());
    Ok(())
}

#[test]
fn a_vm_whose_memfd_another_process_maps_is_refused() -> Result<()> {
    require!(Need::Qemu, Need::Root);
    let daemon = daemon()?;
    let memfd = rustix::fs::memfd_create("guest-ram", rustix::fs::MemfdFlags::CLOEXEC)?;
    fs::File::from(memfd.try_clone()?).set_len(GUEST_MIB * MIB)?;
    let mut qemu = KvmGuest::qemu(Accel::Tcg, 1);
    qemu.args(["-m", "32M", "-machine", "memory-backend=ram", "-object"]);
    let path = format!("/proc/{}/fd/{}", std::process::id(), memfd.as_raw_fd());
    qemu.arg(format!(
        "memory-backend-file,id=ram,size=32M,share=on,mem-path={path}"
    ));
    let mut guest = filled(qemu)?;
    let (access, flags) = (rustix::mm::ProtFlags::READ, rustix::mm::MapFlags::SHARED);
    // SAFETY: the kernel picks an unused address, and nothing reads it.
    let page = unsafe { rustix::mm::mmap(std::ptr::null_mut(), 4096, access, flags, &memfd, 0) }?;
    let refused = is_refused(
        attach(&daemon, &guest, &[])?,
        &mut guest,
        "shared with process",
    );
    // SAFETY: it is the mapping from above.
    unsafe { rustix::mm::munmap(page, 4096) }?;
    refused
}

#[test]
fn a_vm_that_ebb_pages_already_is_refused() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let daemon = daemon()?;
    let plugged = daemon.run(&[], &KvmGuest::test_vmm(GUEST_MIB, 1));
    for vmm in [plugged, run_outside(&daemon, &[])] {
        let mut guest = filled(vmm)?;
        is_refused(attach(&daemon, &guest, &[])?, &mut guest, "already")?;
    }
    Ok(())
}

#[test]
fn a_process_that_has_ended_is_named() -> Result<()> {
    let mut ended = Command::new("true").spawn()?;
    let pid = ended.id().to_string();
    ended.wait()?;
    let said = complaint(&mut daemon()?.command(&["attach", &pid]))?;
    assert!(said.contains(&format!("process {pid}: there is no such process")));
    Ok(())
}
