//! Zeros and pages that are read once are no demand.

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::Action;
use ebb_tests::needs::Need;
use ebb_tests::paged::{PagedVm, evict, mibs};
use ebb_tests::{MIB, require};

/// The start of a scan comes in before it is known for one.
const MOST_LOST_BYTES: u64 = 12 * MIB;

const HOT: Job = Job::fill(Content::Random).pages(mibs(0..24));

/// A guest that uses 24 MiB is read whole, beside a neighbour that uses as much. Returns how much of
/// those 48 MiB had left RAM afterwards.
fn pushed_out_by(flags: &[&str], scan: impl Fn(&mut PagedVm) -> Result<()>) -> Result<u64> {
    let daemon = Daemon::with_ssd(&[&["--ram", "96M", "--pool", "0"], flags].concat())?;
    let mut vm = PagedVm::boot(&daemon, "vm", 384, &[])?;
    vm.guest
        .run(Job::fill(Content::Text).pages(mibs(24..128)))?;
    evict(&daemon, "vm", &vm.guest)?;
    let mut neighbour = PagedVm::boot(&daemon, "neighbour", 32, &[])?;
    vm.guest.run(HOT)?;
    neighbour.guest.run(HOT)?;
    scan(&mut vm)?;
    let loaded = |vm: &mut PagedVm| {
        let before = vm.status()?.counts.loaded_pages;
        vm.guest.run(Job::new(Workload::Sweep).pages(mibs(0..24)))?;
        anyhow::Ok((vm.status()?.counts.loaded_pages - before) * 4096)
    };
    Ok(loaded(&mut vm)? + loaded(&mut neighbour)?)
}

fn save(vm: &mut PagedVm) -> Result<()> {
    let all = vm.guest.span(0..vm.guest.pages())?;
    vm.guest.act(Action::Read(all)).map(drop)
}

#[test]
fn a_save_pushes_out_neither_the_guests_hot_set_nor_a_neighbours() -> Result<()> {
    require!(Need::Kvm);
    let lost_bytes = pushed_out_by(&[], save)?;
    assert!(lost_bytes < MOST_LOST_BYTES, "{lost_bytes}");
    assert!(pushed_out_by(&["--without", "scan-resistance"], save)? > 16 * MIB);
    Ok(())
}

#[test]
fn nor_does_the_guests_own_scan() -> Result<()> {
    require!(Need::Kvm);
    let lost_bytes = pushed_out_by(&[], |vm| {
        vm.guest
            .run(Job::new(Workload::Sweep).pages(mibs(24..128)))?;
        vm.guest
            .run(Job::new(Workload::ExpectZeros).pages(mibs(128..370)))
            .map(drop)
    })?;
    assert!(lost_bytes < MOST_LOST_BYTES, "{lost_bytes}");
    Ok(())
}

#[test]
fn a_save_of_untouched_memory_takes_little_ram_at_any_moment() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 512, &[])?;
    let ((), peak_bytes) = vm.guest.ram()?.peak_during(|| save(&mut vm))?;
    assert!(peak_bytes < 64 * MIB, "{peak_bytes}");
    Ok(())
}

#[test]
fn untouched_memory_that_is_read_does_not_stay_even_with_ram_to_spare() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 256, &[])?;
    vm.guest.run(HOT)?;
    vm.guest
        .run(Job::new(Workload::ExpectZeros).pages(mibs(24..128)))?;
    vm.guest.ram()?.wait_until_within(32 * MIB)?;
    for saves in 1..=2 {
        save(&mut vm)?;
        // What a reader takes while its prefetch gathers speed is not known for a scan yet.
        vm.guest.ram()?.wait_until_within((32 + 12 * saves) * MIB)?;
    }
    let status = vm.status()?;
    assert!(status.saved_bytes.zero > 190 * MIB && status.resident_bytes >= 24 * MIB);
    assert_eq!(daemon.tier("ssd")?.written_bytes, 0);
    vm.guest
        .run(Job::new(Workload::Sweep).pages(mibs(0..24)))
        .map(drop)
}
