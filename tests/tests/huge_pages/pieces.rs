//! Huge pages that outlive a detach, and come back in pieces.

use std::ops::Range;
use std::process::Stdio;

use anyhow::Result;
use ebb_images::kvm::{Content, PAGE_BYTES};
use ebb_tests::daemon::{Daemon, Rights};
use ebb_tests::faulty_disk::{FaultyDisk, Health};
use ebb_tests::guest::{Action, Span, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::{PagedVm, evict, mibs};
use ebb_tests::pieces::{detach_cut_and_attach, pin_pieces, unpin};
use ebb_tests::require;

use crate::{GUEST_MIB, SWEEP, ZEROS};

fn daemon_on(disk: &FaultyDisk, without: Option<&str>) -> Result<Daemon> {
    let mut daemon = Daemon::new(&["--pool", "0", "--ssd", &disk.space("128M")])?;
    let setting = without.map(|guard| ("EBB_TEST_WITHOUT".into(), guard.into()));
    daemon.environment.extend(setting);
    daemon.started()
}

/// Pins a page of each large piece after the victims have passed the pin check, and before their punch.
fn reclaim_pieces_under_pins<'a>(daemon: &'a Daemon, disk: &FaultyDisk) -> Result<PagedVm<'a>> {
    let mut vm = PagedVm::boot(daemon, "vm", GUEST_MIB, &[])?.filled(Content::Random)?;
    let blocks = detach_cut_and_attach(daemon, &mut vm)?;
    // This leaves only the pieces to be the first victims.
    let (address, bytes) = (0, blocks.address);
    vm.guest
        .act(Action::RegisterBuffers(Span { address, bytes }))?;
    let mut command = daemon.command(&["reclaim", "vm"]);
    disk.set(Health::Stalled);
    let pinned = command.stderr(Stdio::null()).spawn().map(|reclaim| {
        let stalled = wait_until("a write stalls", || Ok(disk.stalled_requests() > 0));
        (reclaim, stalled.and_then(|()| pin_pieces(&mut vm, blocks)))
    });
    disk.set(Health::Good);
    let (mut reclaim, pinned) = pinned?;
    reclaim.wait()?;
    pinned.map(|()| vm)
}

#[test]
fn pieces_that_are_pinned_while_they_are_stored_lose_nothing() -> Result<()> {
    require!(Need::Kvm, Need::Root, Need::SlowDisk);
    let disk = FaultyDisk::new()?;
    let daemon = daemon_on(&disk, None)?;
    let mut vm = reclaim_pieces_under_pins(&daemon, &disk)?;
    vm.check()?;
    daemon.problem("huge_pages_left")?;
    unpin(&mut vm)?;
    evict(&daemon, "vm", &vm.guest)?;
    vm.check()
}

/// Before Linux 6.15 a punch leaves no pieces, so nothing can go wrong there.
#[test]
fn a_daemon_that_overlooks_pieces_stops_the_vm_when_a_punch_leaves_no_hole() -> Result<()> {
    require!(Need::Kvm, Need::Root, Need::SlowDisk);
    let disk = FaultyDisk::new()?;
    let daemon = daemon_on(&disk, Some("pieces"))?;
    let mut vm = reclaim_pieces_under_pins(&daemon, &disk)?;
    let release = rustix::system::uname()
        .release()
        .to_string_lossy()
        .into_owned();
    let version = release.split('.').take(2).map(str::parse::<u32>);
    if version.collect::<Result<Vec<_>, _>>()? < vec![6, 15] {
        return vm.check();
    }
    let cause = daemon.problem("vm_stopped")?.cause;
    assert!(cause.contains("left zeros and no hole"), "{cause}");
    Ok(())
}

#[test]
fn small_pages_that_a_new_daemon_finds_are_proved_so_and_leave_alone() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    for rights in [Rights::Full, Rights::Unprivileged] {
        let mut daemon = Daemon::weakened(rights, None)?;
        daemon
            .flags
            .extend(["--without".into(), "huge-pages".into()]);
        daemon.restart()?;
        let vm = PagedVm::boot(&daemon, "vm", GUEST_MIB, &[])?.filled(Content::Random)?;
        let mut guest = vm.guest;
        let (ram, first) = (guest.ram()?, mibs(6..7).start);
        let mut discard = |pages: Range<u64>| {
            let (span, before) = (guest.span(pages)?, ram.allocated_bytes()?);
            guest.act(Action::Discard(span))?;
            assert_eq!(before - ram.allocated_bytes()?, span.bytes, "{rights:?}");
            anyhow::Ok(())
        };
        discard(first..first + 1)?;
        daemon.restart()?;
        discard(first + 7..first + 100)?;
        discard(first + 1000..first + 1001)?;
        for pages in [0..1, 7..100, 1000..1001] {
            guest.run(ZEROS.pages(first + pages.start..first + pages.end))?;
        }
        let before = ram.allocated_bytes()?;
        daemon.ebb(&["reclaim", "vm", "1204K"])?;
        assert_eq!(
            before - ram.allocated_bytes()?,
            301 * PAGE_BYTES,
            "{rights:?}"
        );
        guest.run(SWEEP)?;
    }
    Ok(())
}
