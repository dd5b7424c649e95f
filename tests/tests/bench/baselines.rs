//! What the benchmark asks of the test VMM and its guest.

use std::fs;

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Visit, Workload};
use ebb_tests::daemon::disk_folder;
use ebb_tests::guest::{Action, KvmGuest};
use ebb_tests::needs::Need;
use ebb_tests::require;

const PAGES: u64 = 256;

fn on_pages(workload: Workload) -> Job {
    Job::new(workload).pages(0..PAGES).content(Content::Random)
}

#[test]
fn the_barest_pager_brings_every_page_back_from_memory_or_disk() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let folder = disk_folder()?;
    for file in [None, Some(folder.path().join("pages"))] {
        let mut guest = KvmGuest::boot(KvmGuest::test_vmm(16, 1))?;
        guest.run(on_pages(Workload::Fill))?;
        guest.act(Action::StartBarePager(file))?;
        guest.run(on_pages(Workload::Permutation))?;
        assert!(guest.act(Action::CountBareLoads)? >= PAGES);
    }
    Ok(())
}

#[test]
fn a_replay_checks_the_listed_pages_and_goes_on_where_it_stopped() -> Result<()> {
    require!(Need::Kvm);
    let list = tempfile::NamedTempFile::new()?;
    let visits = [(3, true), (3, false), (7, false), (9, false)];
    let visits = visits.map(|(page, is_write)| Visit::new(page, is_write).0.to_le_bytes());
    fs::write(&list, visits.as_flattened())?;
    let mut vmm = KvmGuest::test_vmm(16, 1);
    vmm.arg("--visits").arg(list.path());
    let mut guest = KvmGuest::boot(vmm)?;
    guest.run(on_pages(Workload::Fill))?;
    let lost = guest.span(7..8)?;
    guest.act(Action::Discard(lost))?;

    assert_eq!(guest.run(on_pages(Workload::Replay).ops(2))?.ops, 2);
    guest.start(on_pages(Workload::Replay))?;
    let rest = guest.report()?;
    assert_eq!((rest.ops, rest.errors), (2, 1));
    assert_eq!(rest.damage.map(|damage| damage.page), Some(7));
    Ok(())
}

#[test]
fn dependent_reads_notice_a_lost_page() -> Result<()> {
    require!(Need::Kvm);
    let mut guest = KvmGuest::boot(KvmGuest::test_vmm(16, 1))?;
    guest.run(on_pages(Workload::Fill))?;
    guest.run(on_pages(Workload::Chase))?;
    let lost = guest.span(7..8)?;
    guest.act(Action::Discard(lost))?;
    guest.start(on_pages(Workload::Chase))?;
    assert_eq!(guest.report()?.damage.map(|damage| damage.page), Some(7));
    Ok(())
}
