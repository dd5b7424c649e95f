//! Of a page that has changed little, only the changes are written.

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::{Action, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::{PagedVm, evict, mibs};
use ebb_tests::{MIB, require};

const DATA: Job = Job::new(Workload::Sweep).pages(mibs(0..16));

fn evicted<'a>(daemon: &'a Daemon, qos: &[&str]) -> Result<PagedVm<'a>> {
    let mut vm = PagedVm::boot(daemon, "vm", 24, qos)?;
    vm.guest
        .run(Job::fill(Content::PatchedRandom).pages(mibs(0..16)))?;
    evict(daemon, "vm", &vm.guest)?;
    Ok(vm)
}

/// What is written when the guest changes 64 bytes of each page.
fn bytes_for_a_pass(daemon: &Daemon, vm: &mut PagedVm) -> Result<u64> {
    let before = daemon.tier("ssd")?.written_bytes;
    vm.guest.run(DATA.write_percent(100))?;
    evict(daemon, "vm", &vm.guest)?;
    Ok(daemon.tier("ssd")?.written_bytes - before)
}

#[test]
fn small_changes_take_a_sector_a_page_and_outlive_the_daemon() -> Result<()> {
    require!(Need::Kvm);
    let whole = Daemon::with_ssd(&["--without", "deltas"])?;
    assert!(bytes_for_a_pass(&whole, &mut evicted(&whole, &[])?)? >= 16 * MIB);

    let mut daemon = Daemon::with_ssd(&["--encrypt"])?;
    let mut vm = evicted(&daemon, &[])?;
    for _ in 0..3 {
        let written_bytes = bytes_for_a_pass(&daemon, &mut vm)?;
        assert!(written_bytes < 3 * MIB, "{written_bytes}");
    }
    let counts = vm.status()?.counts;
    assert!(
        counts.delta_evicted_pages >= 3 * mibs(0..16).end,
        "{counts:?}"
    );
    let (mut guest, used_bytes) = (vm.guest, daemon.tier("ssd")?.used_bytes);
    daemon.restart()?;
    assert_eq!(daemon.tier("ssd")?.used_bytes / MIB, used_bytes / MIB);
    guest.run(Job::new(Workload::Permutation).pages(mibs(0..8)))?;
    guest.run(DATA)?;

    let span = guest.span(mibs(0..16))?;
    guest.act(Action::Discard(span))?;
    assert!(daemon.tier("ssd")?.used_bytes < MIB, "the bases go too");
    Ok(())
}

#[test]
fn the_cleaner_and_a_drain_fold_changes_into_their_bases() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd_of("24M", &["--pool", "0"])?;
    let mut vm = evicted(&daemon, &["--limit=4M"])?;
    let (patches, mut seeds) = (
        Job::new(Workload::Uniform)
            .pages(mibs(0..16))
            .write_percent(100),
        1..,
    );
    wait_until("the log has been cleaned", || {
        vm.guest
            .run(patches.ops(4000).seed(seeds.next().unwrap_or(0)))?;
        // Whole writes leave the other bases' segments partly dead.
        let some = seeds.start % 8 * 500;
        vm.guest.run(
            Job::fill(Content::PatchedRandom)
                .pages(some..some + 40)
                .seed(seeds.start),
        )?;
        Ok(daemon.tier("ssd")?.cleaned_bytes > 2 * MIB)
    })?;
    vm.guest.run(DATA)?;
    assert!(vm.status()?.counts.delta_evicted_pages > 1000);

    bytes_for_a_pass(&daemon, &mut vm)?;
    let [ssd, hdd] = ["ssd", "hdd"].map(|name| daemon.path(name).display().to_string());
    daemon.ebb(&["tier", "add", "--hdd", &format!("{hdd}:64M")])?;
    daemon.ebb(&["tier", "drain", &ssd])?;
    assert_eq!(daemon.tier("hdd")?.used_bytes / MIB, 16);
    vm.guest.run(DATA).map(drop)
}
