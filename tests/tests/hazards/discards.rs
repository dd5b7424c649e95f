//! Discards, as a balloon makes them, beside faults and reads of the same memory.

use anyhow::Result;
use ebb_images::kvm::{Content, Job, PAGE_BYTES, Workload};
use ebb_tests::faulty_disk::Health;
use ebb_tests::guest::{Action, KvmGuest, Span, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};

use crate::fixture::{FaultyFixture, SWEEP, ZEROS, daemon, evicted, filled, start_without};

/// Discards page by page, in a scattered order.
fn balloon(span: Span) -> impl Iterator<Item = Action> {
    const STEP: u64 = 37;
    let pages = span.bytes / PAGE_BYTES;
    assert!(!pages.is_multiple_of(STEP));
    (0..pages).map(move |index| {
        Action::Discard(Span {
            address: span.address + index * STEP % pages * PAGE_BYTES,
            bytes: PAGE_BYTES,
        })
    })
}

#[test]
fn a_balloon_inflates_and_deflates_during_a_fault_storm() -> Result<()> {
    require!(Need::Kvm);
    let daemon = daemon()?;
    let mut guest = filled(&daemon, &["--name", "vm", "--limit", "8M"])?;
    let (given, kept) = (0..512, 512..guest.pages());
    let span = guest.span(given.clone())?;
    let storm = Job::new(Workload::Uniform).pages(kept).write_percent(50);
    for round in 1..=3 {
        guest.start(storm.ops(3000).seed(round))?;
        for discard in balloon(span) {
            guest.act(discard)?;
        }
        guest.finish()?;
        guest.run(ZEROS.pages(given.clone()))?;
        guest.run(Job::fill(Content::Random).pages(given.clone()).seed(round))?;
    }
    guest.run(SWEEP)?;
    let counts = daemon.vm("vm")?.counts;
    assert!(counts.major_faults > 3000, "{counts:?}");
    assert_eq!(counts.discarded_pages, 3 * 512);
    Ok(())
}

#[test]
fn a_lone_fault_is_served_after_discards_and_then_silence() -> Result<()> {
    require!(Need::Kvm, Need::SlowDisk);
    let fixture = FaultyFixture::started()?;
    let mut guest = evicted(&fixture.daemon, "vm")?;
    let neighbours = guest.span(1001..1065)?;
    guest.run(SWEEP.pages(2990..2991))?;

    fixture.disk.set(Health::Stalled);
    guest.start(SWEEP.pages(3000..3001))?;
    wait_until(
        "the read begins",
        || Ok(fixture.disk.stalled_requests() > 0),
    )?;
    for discard in balloon(neighbours) {
        guest.act(discard)?;
    }
    fixture.disk.set(Health::Good);
    guest.finish()?;
    guest.run(ZEROS.pages(1001..1065))?;
    guest.run(SWEEP)?;
    Ok(())
}

/// Discards a page whose old bytes the disk has fetched, and has the disk deliver them afterwards.
fn discard_during_read(fixture: &FaultyFixture) -> Result<KvmGuest> {
    let mut guest = evicted(&fixture.daemon, "vm")?;
    let page = guest.span(3000..3001)?;
    // This brings the guest's own code and tables back, so that the next read is of the page.
    guest.run(SWEEP.pages(2990..2991))?;

    fixture.disk.set(Health::Stalled);
    guest.start(ZEROS.pages(3000..3001))?;
    wait_until(
        "the read begins",
        || Ok(fixture.disk.stalled_requests() > 0),
    )?;
    guest.act(Action::Discard(page))?;
    fixture.disk.set(Health::Good);
    Ok(guest)
}

#[test]
fn a_page_discarded_during_its_read_stays_zero() -> Result<()> {
    require!(Need::Kvm, Need::SlowDisk);
    let mut fixture = FaultyFixture::started()?;
    let mut guest = discard_during_read(&fixture)?;
    guest.finish()?;
    guest.run(SWEEP)?;
    assert_eq!(fixture.daemon.try_wait()?, None);
    Ok(())
}

/// The page table then refuses a page that nobody is loading, and that ends the daemon.
#[test]
fn without_cancelling_the_read_its_stale_page_arrives() -> Result<()> {
    require!(Need::Kvm, Need::SlowDisk);
    let mut fixture = FaultyFixture::new()?;
    start_without(&mut fixture.daemon, "cancel")?;
    let _guest = discard_during_read(&fixture)?;
    wait_until("the daemon ends", || {
        Ok(fixture.daemon.try_wait()?.is_some())
    })?;
    assert!(fixture.daemon.log().contains("cannot become"));
    Ok(())
}

#[test]
fn part_of_a_stored_run_is_discarded_and_its_copies_freed() -> Result<()> {
    require!(Need::Kvm);
    for discard in [Action::Discard, Action::Remove] {
        let daemon = daemon()?;
        let mut guest = evicted(&daemon, "vm")?;
        let (odd, large) = (guest.span(101..104)?, guest.span(1003..5099)?);
        let stored = daemon.vm("vm")?.stored_bytes.ssd;
        let before = daemon.tier("ssd")?;
        guest.act(discard(odd))?;
        guest.act(discard(large))?;

        let freed = odd.bytes + large.bytes;
        assert_eq!(daemon.vm("vm")?.stored_bytes.ssd, stored - freed);
        assert_eq!(daemon.tier("ssd")?.used_bytes, before.used_bytes - freed);
        wait_until("the flash is told", || {
            Ok(daemon.tier("ssd")?.discarded_bytes >= before.discarded_bytes + 8 * MIB)
        })?;
        guest.run(ZEROS.pages(101..104))?;
        guest.run(ZEROS.pages(1003..5099))?;
        guest.run(SWEEP)?;
    }
    Ok(())
}
