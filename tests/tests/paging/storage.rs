//! What evicted pages cost in the tiers.

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::needs::Need;
use ebb_tests::paged::{PagedVm, mibs};
use ebb_tests::{MIB, require};

/// A 32 MiB guest's arena.
const ARENA_BYTES: u64 = 26 * MIB;

/// More than the guest's own code and tables take.
const OVERHEAD_BYTES: u64 = MIB;

#[test]
fn same_filled_pages_take_no_space() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 32, &[])?;
    for content in [Content::Same, Content::Zero] {
        vm.fill(content)?;
        vm.ebb("reclaim", &[])?;
        assert!(vm.allocated_bytes()? < OVERHEAD_BYTES);
        assert!(vm.status()?.stored_bytes.zero >= ARENA_BYTES);
        let tiers = daemon.status()?.tiers.into_values();
        assert!(tiers.map(|tier| tier.written_bytes).sum::<u64>() < OVERHEAD_BYTES);
        vm.check()?;
    }
    Ok(())
}

#[test]
fn a_page_is_written_again_only_once_it_has_changed() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 32, &[])?;
    let mut written_after = |job| -> Result<u64> {
        let before = daemon.tier("ssd")?.written_bytes;
        vm.guest.run(job)?;
        vm.ebb("reclaim", &[])?;
        assert!(vm.allocated_bytes()? < OVERHEAD_BYTES);
        Ok(daemon.tier("ssd")?.written_bytes - before)
    };
    let read = Job::new(Workload::Sweep);
    assert!(written_after(Job::fill(Content::Random))? >= ARENA_BYTES);
    assert!(written_after(read)? < OVERHEAD_BYTES);
    let rewritten = written_after(read.pages(mibs(0..4)).write_percent(100))?;
    assert!((4 * MIB..6 * MIB).contains(&rewritten), "{rewritten}");
    assert!(written_after(read)? < OVERHEAD_BYTES);
    Ok(())
}

#[test]
fn the_cleaner_lets_a_small_ssd_be_written_over_and_over() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd_of("16M", &["--pool", "0"])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 18, &["--limit", "4M"])?;
    vm.fill(Content::Random)?;
    let scattered = Job::new(Workload::Uniform).write_percent(100).passes(5);
    vm.guest.run(scattered)?;
    vm.check()?;
    let ssd = daemon.tier("ssd")?;
    assert!(ssd.written_bytes > 2 * ssd.capacity_bytes, "{ssd:?}");
    assert!(ssd.cleaned_bytes > 0 && ssd.errors == 0, "{ssd:?}");
    assert!(vm.allocated_bytes()? < 6 * MIB);
    assert!(!daemon.log().contains("every tier is full"));
    Ok(())
}

/// What the arena takes in `tier`, when it is all text.
fn text_bytes_in(tier: &str, flags: &[&str]) -> Result<u64> {
    let daemon = Daemon::with_ssd(flags)?;
    let class = if tier == "pool" { "lc" } else { "be" };
    let mut vm = PagedVm::boot(&daemon, "vm", 32, &["--class", class])?.filled(Content::Text)?;
    vm.ebb("reclaim", &[])?;
    assert!(vm.allocated_bytes()? < OVERHEAD_BYTES);
    let used_bytes = daemon.tier(tier)?.used_bytes;
    vm.check()?;
    Ok(used_bytes)
}

#[test]
fn zstd_stores_text_in_less_than_lz4_and_lz4_in_less_than_none() -> Result<()> {
    require!(Need::Kvm);
    let with = |codec| text_bytes_in("ssd", &["--codec", codec]);
    let (zstd, lz4, none) = (with("zstd")?, with("lz4")?, with("none")?);
    assert!(zstd < lz4 && lz4 < none / 2, "{zstd}, {lz4}, {none}");
    assert!(none >= ARENA_BYTES);
    Ok(())
}

#[test]
fn size_classes_pack_the_pool_past_the_half_at_which_pairs_stop() -> Result<()> {
    require!(Need::Kvm);
    let classes = text_bytes_in("pool", &[])?;
    let pairs = text_bytes_in("pool", &["--without", "size-classes"])?;
    assert!((ARENA_BYTES / 4..ARENA_BYTES / 2).contains(&classes));
    assert!((ARENA_BYTES / 2..ARENA_BYTES * 3 / 4).contains(&pairs));
    Ok(())
}
