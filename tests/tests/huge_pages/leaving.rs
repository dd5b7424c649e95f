//! How pages leave a huge page.

use std::ops::Range;

use anyhow::Result;
use ebb_images::kvm::{Job, PAGE_BYTES, Workload};
use ebb_tests::daemon::{Daemon, Rights};
use ebb_tests::guest::{Action, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::{PagedVm, evict, mibs};
use ebb_tests::{MIB, kill, require};
use rustix::process::Signal;

use crate::{HUGE_BYTES, ZEROS, daemon, huge_guest};

/// The arena's page that starts a block, well inside it.
pub fn block_start(vm: &mut PagedVm) -> Result<u64> {
    let page = mibs(6..7).start;
    Ok(page - vm.guest.locate(page)?.address % (2 * MIB) / PAGE_BYTES)
}

#[test]
fn a_small_reclaim_splits_one_block_with_or_without_privilege() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    for rights in [Rights::Full, Rights::Unprivileged] {
        let daemon = Daemon::weakened(rights, None)?;
        let mut vm = huge_guest(&daemon)?;
        let before = vm.allocated_bytes()?;
        vm.ebb("reclaim", &["5M"])?;
        assert_eq!(before - vm.allocated_bytes()?, 5 * MIB, "{rights:?}");
        assert!(vm.status()?.huge_bytes >= HUGE_BYTES - 6 * MIB);
        vm.check()?;
    }
    Ok(())
}

#[test]
fn blocks_that_are_hot_in_one_page_each_cost_only_that_page() -> Result<()> {
    require!(Need::Kvm);
    let daemon = daemon()?;
    let mut vm = huge_guest(&daemon)?;
    let sparse = Job::new(Workload::Stride).stride(512).ops(8);
    vm.ebb("set", &["--limit", "4M"])?;
    wait_until("they fit, and fault no more", || {
        let before = vm.status()?.counts.major_faults;
        vm.guest.run(sparse)?;
        Ok(vm.allocated_bytes()? <= 4 * MIB && vm.status()?.counts.major_faults == before)
    })?;
    vm.check()
}

/// Discards a few pages of one block, and then more than a block, and sees exactly those freed.
pub fn discard_parts_of_blocks(vm: &mut PagedVm) -> Result<()> {
    let first = block_start(vm)?;
    for (pages, action) in [
        (first + 7..first + 10, Action::Discard as fn(_) -> _),
        (first + 1000..first + 1600, Action::Remove),
    ] {
        let (span, before) = (vm.guest.span(pages.clone())?, vm.allocated_bytes()?);
        vm.guest.act(action(span))?;
        assert_eq!(before - vm.allocated_bytes()?, span.bytes);
        vm.guest.run(ZEROS.pages(pages))?;
    }
    Ok(())
}

#[test]
fn a_discard_of_a_part_of_a_huge_page_frees_that_part() -> Result<()> {
    require!(Need::Kvm);
    let daemon = daemon()?;
    let mut vm = huge_guest(&daemon)?;
    discard_parts_of_blocks(&mut vm)?;
    evict(&daemon, "vm", &vm.guest)?;
    vm.check()
}

#[test]
fn a_pinned_huge_page_stays_whole_and_a_discard_in_it_gives_zeros() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let daemon = daemon()?;
    let mut vm = huge_guest(&daemon)?;
    let first = block_start(&mut vm)?;
    let pinned = vm.guest.span(first + 100..first + 101)?;
    vm.guest.act(Action::RegisterBuffers(pinned))?;
    wait_until("only that block is left", || {
        vm.ebb("reclaim", &[])?;
        Ok(vm.allocated_bytes()? == 2 * MIB)
    })?;
    let discarded = vm.guest.span(first + 7..first + 10)?;
    vm.guest.act(Action::Discard(discarded))?;
    vm.guest.run(ZEROS.pages(first + 7..first + 10))?;
    vm.check()?;

    vm.guest.act(Action::UnregisterBuffers)?;
    wait_until("it has left too", || {
        vm.ebb("reclaim", &[])?;
        Ok(vm.allocated_bytes()? == 0)
    })?;
    vm.check()
}

/// Whether the daemon punches a discard in a pinned huge page. It must know that nothing was freed.
fn punches_a_pinned_huge_page(daemon: &Daemon) -> Result<bool> {
    let mut vm = huge_guest(daemon)?;
    let first = block_start(&mut vm)?;
    let mut span = |pages: Range<u64>| vm.guest.span(first + pages.start..first + pages.end);
    let (block, pinned, discarded) = (span(0..512)?, span(100..101)?, span(7..8)?);
    // As after a sample. Without privilege, `mbind` skips a huge page of which the VMM maps any part.
    vm.guest.act(Action::Dontneed(block))?;
    vm.guest.act(Action::RegisterBuffers(pinned))?;
    vm.guest.act(Action::Discard(discarded))?;
    vm.guest.run(ZEROS.pages(first + 7..first + 8))?;
    assert_eq!(vm.status()?.resident_bytes, vm.allocated_bytes()?);
    let problems = daemon.status()?.problems;
    Ok(problems.iter().any(|it| it.kind == "punch_failed"))
}

#[test]
fn a_huge_page_passes_for_small_only_without_the_proof() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    for (rights, guard) in [
        (Rights::Full, None),
        (Rights::Unprivileged, None),
        (Rights::Full, Some("split-proof")),
    ] {
        let is_punched = punches_a_pinned_huge_page(&Daemon::weakened(rights, guard)?)?;
        assert_eq!(is_punched, guard.is_some(), "{rights:?}");
    }
    Ok(())
}

#[test]
fn a_stopped_vmm_gives_up_its_huge_pages_in_part_and_whole() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let daemon = daemon()?;
    let mut vm = huge_guest(&daemon)?;
    // No collapse is under way once every whole block has had one.
    let mut last = 0;
    wait_until("promotion is over", || {
        std::thread::sleep(std::time::Duration::from_secs(1));
        let now = vm.status()?.huge_bytes;
        Ok(std::mem::replace(&mut last, now) == now)
    })?;
    let before = vm.allocated_bytes()?;
    kill(vm.guest.vmm_pid()?, Signal::STOP)?;
    vm.ebb("reclaim", &["5M"])?;
    assert_eq!(before - vm.allocated_bytes()?, 5 * MIB);
    evict(&daemon, "vm", &vm.guest)?;
    kill(vm.guest.vmm_pid()?, Signal::CONT)?;
    vm.check()
}
