//! A pinned page can be written with no fault, so it must never be evicted.

use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};
use ebb_images::kvm::Content;
use ebb_protocol::control::{PinCheckRoute, VmState};
use ebb_tests::daemon::{Daemon, Rights, complaint};
use ebb_tests::guest::{Action, KvmGuest, Span, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::mibs;
use ebb_tests::{MIB, require};

use crate::fixture::{
    GUEST_MIB, SWEEP, daemon, daemon_without, evict, evicted, filled, hold_reason,
};

#[test]
fn locked_memory_holds_the_vm() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let daemon = daemon()?;
    let mut guest = evicted(&daemon, "vm")?;
    let span = guest.span(0..512)?;
    guest.act(Action::Mlock(span))?;

    assert!(complaint(&mut daemon.command(&["reclaim", "vm"]))?.contains("locked memory"));
    assert!(hold_reason(&daemon, "vm")?.contains("locked memory"));
    wait_until("every page is back", || {
        Ok(daemon.vm("vm")?.stored_bytes.total() == 0)
    })?;
    guest.run(SWEEP).map(drop)
}

#[test]
fn registered_buffers_alone_stay_and_leave_once_they_are_let_go() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let daemon = daemon()?;
    let mut guest = evicted(&daemon, "vm")?;
    for pages in [mibs(1..3), 2000..2001] {
        let span = guest.span(pages)?;
        guest.act(Action::RegisterBuffers(span))?;
    }
    guest.run(SWEEP)?;
    let (ram, pinned_bytes) = (guest.ram()?, 2 * MIB + 4096);
    wait_until("just the pinned pages are left", || {
        daemon.ebb(&["reclaim", "vm"])?;
        Ok(ram.allocated_bytes()? == pinned_bytes)
    })?;
    let vm = daemon.vm("vm")?;
    assert_eq!((vm.state, vm.pinned_bytes), (VmState::Paging, pinned_bytes));
    assert!(
        daemon
            .ebb(&["status"])?
            .contains("MiB of its RAM is pinned")
    );

    guest.act(Action::UnregisterBuffers)?;
    wait_until("nothing is pinned", || {
        Ok(daemon.vm("vm")?.pinned_bytes == 0)
    })?;
    evict(&daemon, "vm", &guest)?;
    guest.run(SWEEP).map(drop)
}

#[test]
fn a_guest_whose_pins_fill_its_limit_still_runs_and_is_paged() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let daemon = daemon()?;
    let mut guest = filled(&daemon, &["--name", "vm", "--limit", "8M"])?;
    let span = guest.span(mibs(0..10))?;
    guest.act(Action::RegisterBuffers(span))?;
    guest.run(SWEEP.write_percent(50))?;
    let ram = guest.ram()?;
    wait_until(
        "the rest is paged",
        || Ok(ram.allocated_bytes()? < 16 * MIB),
    )
}

/// Whether a write through a pin that was made before a reclaim still reaches the guest's RAM.
fn pin_survives_reclaim(daemon: &Daemon, flags: &[&str]) -> Result<bool> {
    let mut guest = filled(daemon, &[&["--name", "vm"], flags].concat())?;
    let span = guest.span(100..101)?;
    guest.act(Action::RegisterBuffers(span))?;
    daemon.command(&["reclaim", "vm"]).output()?;
    guest.run(SWEEP)?;
    guest.act(Action::ZeroRegistered(span))?;
    is_zero(&guest, span)
}

fn is_zero(guest: &KvmGuest, span: Span) -> Result<bool> {
    let mut content = vec![1; span.bytes.try_into()?];
    let ram = guest.ram()?;
    ram.file().read_exact_at(&mut content, span.address)?;
    Ok(content.iter().all(|byte| *byte == 0))
}

#[test]
fn a_write_through_a_pin_is_lost_only_without_the_check() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    for rights in [Rights::Full, Rights::Unprivileged, Rights::NoMbind] {
        assert!(
            pin_survives_reclaim(&Daemon::weakened(rights, None)?, &[])?,
            "{rights:?}"
        );
    }
    let unprivileged = Daemon::weakened(Rights::Unprivileged, None)?;
    assert!(pin_survives_reclaim(&unprivileged, &["--outside"])?);
    assert!(!pin_survives_reclaim(&daemon_without("pin-check")?, &[])?);
    Ok(())
}

#[test]
fn the_daemon_proves_its_check_and_says_what_it_lacks() -> Result<()> {
    require!(Need::Root);
    for (rights, route, verdict, remedy) in [
        (
            Rights::Full,
            PinCheckRoute::Privileged,
            "ok",
            "pinned on purpose",
        ),
        (
            Rights::Unprivileged,
            PinCheckRoute::Unprivileged,
            "warn",
            "CAP_SYS_NICE",
        ),
        (Rights::NoMbind, PinCheckRoute::None, "FAIL", "mbind"),
    ] {
        let daemon = Daemon::weakened(rights, None)?;
        assert_eq!(
            daemon.status()?.pin_check.context("it does not say")?.route,
            route
        );
        let is_told = daemon.ebb(&["status"])?.contains(remedy);
        assert_eq!(is_told, rights != Rights::Full);
        let report = String::from_utf8(daemon.command(&["doctor"]).output()?.stdout)?;
        let finding = report.split_once("Pin check\n").context("no such topic")?.1;
        assert!(
            finding.trim_start().starts_with(verdict) && finding.contains(remedy),
            "{report}"
        );
    }
    Ok(())
}

/// Has the VMM open a direct file, and checks that the VM is held for just as long.
fn direct_io_holds(daemon: &Daemon, mut guest: KvmGuest, remedy: &str) -> Result<()> {
    guest.act(Action::OpenDirect(daemon.path("image")))?;
    let said = complaint(&mut daemon.command(&["reclaim", "vm"]))?;
    for part in ["direct I/O", "image", remedy] {
        assert!(said.contains(part), "{said}");
    }
    assert!(guest.ram()?.allocated_bytes()? >= 26 * MIB);
    guest.wait_for_output("held resident: it does direct I/O")?;
    let report = String::from_utf8(daemon.command(&["doctor"]).output()?.stdout)?;
    assert!(
        report.contains("FAIL  vm is held: it does direct I/O"),
        "{report}"
    );

    guest.act(Action::CloseDirect)?;
    daemon.wait_for_state("vm", VmState::Paging)?;
    evict(daemon, "vm", &guest)?;
    guest.run(SWEEP).map(drop)
}

#[test]
fn where_the_kernel_cannot_be_asked_direct_io_holds_the_vm_while_it_lasts() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let daemon = Daemon::weakened(Rights::NoMbind, None)?;
    direct_io_holds(&daemon, filled(&daemon, &["--name", "vm"])?, "mbind")?;

    // A VMM with a seccomp filter of its own gets no adviser, so nothing unmaps its pages for the check.
    let (daemon, mut vmm) = (
        Daemon::weakened(Rights::Unprivileged, None)?,
        KvmGuest::test_vmm(GUEST_MIB, 1),
    );
    Rights::NoMbind.impose(&mut vmm);
    let guest = KvmGuest::boot(vmm)?.filled(Content::Random)?;
    daemon.ebb(&["attach", "--name", "vm", &guest.vmm_pid()?.to_string()])?;
    assert!(daemon.ebb(&["status"])?.contains("it gets no huge pages"));
    direct_io_holds(&daemon, guest, "CAP_SYS_NICE")
}

/// The flaw is simulated: the daemon's own trial loses the protection, as it would on such a kernel.
#[test]
fn a_kernel_that_loses_write_protection_pages_no_vm() -> Result<()> {
    require!(Need::Kvm);
    let daemon = daemon_without("kept-protection")?;
    let guest = filled(&daemon, &["--name", "vm", "--limit", "8M"])?;
    assert!(hold_reason(&daemon, "vm")?.contains("loses a page's write protection"));
    assert!(guest.ram()?.allocated_bytes()? >= 26 * MIB);
    Ok(())
}
