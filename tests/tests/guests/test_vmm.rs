//! The test VMM's host-side actions.

use std::ops::Range;
use std::{fs, io};

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::guest::{Action, KvmGuest, Span};
use ebb_tests::needs::Need;
use ebb_tests::require;

const PAGES: Range<u64> = 100..164;
const SWEEP: Job = Job::new(Workload::Sweep);

fn filled_guest() -> Result<(KvmGuest, Span)> {
    let mut guest = KvmGuest::boot(KvmGuest::test_vmm(16, 1))?.filled(Content::Random)?;
    let span = guest.span(PAGES)?;
    Ok((guest, span))
}

#[test]
fn discarding_zeroes_the_span_alone() -> Result<()> {
    require!(Need::Kvm);
    for discard in [Action::Discard, Action::Remove] {
        let (mut guest, span) = filled_guest()?;
        let before = guest.ram()?.allocated_bytes()?;
        guest.act(discard(span))?;
        assert_eq!(guest.ram()?.allocated_bytes()?, before - span.bytes);
        guest.start(SWEEP)?;
        assert_eq!(guest.report()?.errors, 64);
        guest.run(Job::new(Workload::ExpectZeros).pages(PAGES))?;
        guest.run(SWEEP)?;
        assert_eq!(guest.act(Action::Read(span))?, 0);
    }
    Ok(())
}

#[test]
fn every_way_of_reading_sees_the_same_bytes() -> Result<()> {
    require!(Need::Kvm);
    let (mut guest, span) = filled_guest()?;
    let checksum = guest.act(Action::Read(span))?;
    guest.act(Action::Dontneed(span))?;
    for read in [Action::Read, Action::Share, Action::MapAgain] {
        assert_eq!(guest.act(read(span))?, checksum);
    }
    guest.run(SWEEP.write_percent(100))?;
    assert_ne!(guest.act(Action::Share(span))?, checksum);
    Ok(())
}

#[test]
fn pins_and_direct_files_show_in_proc() -> Result<()> {
    require!(Need::Kvm);
    let (mut guest, span) = filled_guest()?;
    let proc = format!("/proc/{}", guest.vmm_pid()?);
    guest.act(Action::Mlock(span))?;
    guest.act(Action::RegisterBuffers(span))?;
    let status = fs::read_to_string(format!("{proc}/status"))?.replace([' ', '\t'], "");
    assert!(status.contains("VmLck:256kB"));
    let shows_a_buffer = |info: io::Result<fs::DirEntry>| {
        let text = info.and_then(|info| fs::read_to_string(info.path()));
        text.is_ok_and(|text| text.contains("UserBufs:\t1"))
    };
    assert!(fs::read_dir(format!("{proc}/fdinfo"))?.any(shows_a_buffer));

    let file = tempfile::NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR"))?;
    let open_files = || fs::read_dir(format!("{proc}/fd")).map(Iterator::count);
    let before = open_files()?;
    guest.act(Action::OpenDirect(file.path().into()))?;
    assert_eq!(open_files()?, before + 1);
    guest.act(Action::CloseDirect)?;
    assert_eq!(open_files()?, before);
    Ok(())
}

#[test]
fn a_storm_does_not_disturb_a_guest_that_writes() -> Result<()> {
    require!(Need::Kvm);
    let (mut guest, span) = filled_guest()?;
    guest.start(SWEEP.pages(PAGES).passes(500).write_percent(100))?;
    let (threads, rounds) = (4, 200);
    let storm = Action::Storm {
        span,
        threads,
        rounds,
    };
    assert_eq!(guest.act(storm)?, 64 * 4 * 200);
    assert_eq!(guest.finish()?.ops, 64 * 500);
    Ok(())
}

#[test]
fn a_span_that_is_not_ram_is_refused() -> Result<()> {
    require!(Need::Kvm);
    let (mut guest, _) = filled_guest()?;
    for (address, bytes) in [(1, 4096), (16 << 20, 4096), (4096, !4095)] {
        assert!(guest.act(Action::Discard(Span { address, bytes })).is_err());
    }
    guest.run(SWEEP)?;
    Ok(())
}
