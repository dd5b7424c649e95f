//! A balloon's burst of discards, page by page.

use std::ops::Range;
use std::time::Instant;

use anyhow::Result;
use ebb_images::kvm::{Content, Job, PAGE_BYTES};
use ebb_tests::guest::action::MARK;
use ebb_tests::guest::{Action, KvmGuest, Span, TIMEOUT};
use ebb_tests::needs::Need;
use ebb_tests::{procfs, require};
use rustix::process::Signal;

use crate::fixture::{SWEEP, ZEROS, daemon, evict, evicted, filled};

/// Discards each of these pages of the arena, whose first page is at `first`, from the top down, as QEMU does.
fn inflate(guest: &mut KvmGuest, first: u64, pages: Range<u64>) -> Result<()> {
    pages.rev().try_for_each(|page| {
        let (address, bytes) = (first + page * PAGE_BYTES, PAGE_BYTES);
        guest.act(Action::Discard(Span { address, bytes }))?;
        guest
            .act(Action::Dontneed(Span { address, bytes }))
            .map(drop)
    })
}

#[test]
fn resident_pages_are_given_up_without_waiting_for_the_daemon() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    for flags in [&["--name", "vm"][..], &["--name", "vm", "--outside"]] {
        let daemon = daemon()?;
        let mut guest = filled(&daemon, flags)?;
        let (first, ram) = (guest.span(0..2000)?.address, guest.ram()?);
        let before = ram.allocated_bytes()?;
        inflate(&mut guest, first, 1800..2000)?;
        daemon.signal(Signal::STOP)?;
        inflate(&mut guest, first, 0..1800)?;
        // The guest uses some again before the daemon hears that they were given up.
        guest.run(Job::fill(Content::Random).pages(500..600))?;
        daemon.signal(Signal::CONT)?;

        ram.wait_until_within(before - 1900 * PAGE_BYTES)?;
        let vm = daemon.vm("vm")?;
        assert!(vm.stored_bytes.zero < 100 * PAGE_BYTES, "{vm:?}");
        evict(&daemon, "vm", &guest)?;
        guest.run(ZEROS.pages(0..500))?;
        guest.run(ZEROS.pages(600..2000))?;
        guest.run(SWEEP)?;
    }
    Ok(())
}

#[test]
fn evicted_pages_are_zero_at_once_even_if_the_daemon_dies_in_the_burst() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = daemon()?;
    let mut guest = evicted(&daemon, "vm")?;
    let first = guest.span(0..4000)?.address;
    guest.run(SWEEP.pages(5000..5001))?;
    let mut next = 4000;
    for _ in 0..8 {
        // These are queued, so the VMM is in the middle of its burst when the daemon dies.
        let pages = next - 500..next;
        for page in pages.clone().rev() {
            let (address, bytes) = (first + page * PAGE_BYTES, PAGE_BYTES);
            let action = serde_json::to_string(&Action::Discard(Span { address, bytes }))?;
            guest.console().send(&format!("{MARK}{action}"))?;
            if page == pages.start + 100 {
                daemon.stop(Signal::KILL)?;
            }
        }
        guest.start(ZEROS.pages(pages.clone()))?;
        daemon.start()?;
        for _ in pages.clone() {
            let answer = guest.console().read_line(Instant::now() + TIMEOUT)?;
            assert_eq!(answer, r#"!{"Ok":0}"#);
        }
        guest.finish()?;
        guest.run(Job::fill(Content::Random).pages(pages.clone()))?;
        next = pages.start;
    }
    evict(&daemon, "vm", &guest)?;
    guest.run(SWEEP).map(drop)
}

#[test]
fn no_stored_page_is_read_and_a_held_vm_gives_pages_up_too() -> Result<()> {
    require!(Need::Kvm);
    let daemon = daemon()?;
    let mut guest = filled(&daemon, &["--name", "vm"])?;
    let (first, ram) = (guest.span(0..2000)?.address, guest.ram()?);
    evict(&daemon, "vm", &guest)?;
    guest.run(SWEEP.pages(3000..4000))?;
    guest.run(SWEEP.pages(0..1))?;
    let before = daemon.vm("vm")?;
    inflate(&mut guest, first, 500..1000)?;
    guest.run(ZEROS.pages(500..501))?;
    let after = daemon.vm("vm")?;
    assert!(after.counts.loaded_pages < before.counts.loaded_pages + 100);
    assert!(after.stored_bytes.ssd <= before.stored_bytes.ssd - 400 * PAGE_BYTES);

    daemon.ebb(&["hold", "vm"])?;
    std::thread::sleep(std::time::Duration::from_millis(1100));
    let before = ram.allocated_bytes()?;
    inflate(&mut guest, first, 1000..2000)?;
    assert!(ram.allocated_bytes()? <= before - 900 * PAGE_BYTES);
    guest.run(ZEROS.pages(500..2000))?;
    guest.run(SWEEP).map(drop)
}

#[test]
fn the_unmapping_of_one_page_is_left_out_unless_the_memory_is_shared() -> Result<()> {
    require!(Need::Kvm);
    let daemon = daemon()?;
    let mut guest = filled(&daemon, &["--name", "vm"])?;
    // A held VM is not sampled, so nothing else unmaps its pages.
    daemon.ebb(&["hold", "vm"])?;
    let rollup = format!("/proc/{}/smaps_rollup", guest.vmm_pid()?);
    let unmaps = |guest: &mut KvmGuest| {
        guest.run(SWEEP)?;
        let before = procfs::bytes(&rollup, "Rss")?;
        for page in 0..2000 {
            let span = guest.span(page..page + 1)?;
            guest.act(Action::Dontneed(span))?;
        }
        anyhow::Ok(procfs::bytes(&rollup, "Rss")? + 1500 * PAGE_BYTES < before)
    };
    assert!(!unmaps(&mut guest)?);
    let page = guest.span(0..1)?;
    guest.act(Action::MapAgain(page))?;
    assert!(unmaps(&mut guest)?);
    guest.run(SWEEP).map(drop)
}
