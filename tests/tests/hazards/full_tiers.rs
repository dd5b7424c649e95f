//! Whatever would free space works when the tiers are full, and no technique makes less fit.

use std::fs;
use std::os::unix::fs::MetadataExt;

use anyhow::Result;
use ebb_images::kvm::{Content, Job};
use ebb_tests::daemon::{Daemon, complaint};
use ebb_tests::needs::Need;
use ebb_tests::paged::{PagedVm, mibs};
use ebb_tests::{MIB, require};

use crate::fixture::{SWEEP, evict};

const GROUP: &str = "--dedup=web";
const DATA: Job = SWEEP.pages(mibs(0..16));

/// A guest that has written 16 MiB.
fn guest<'a>(daemon: &'a Daemon, name: &str, fill: Job, qos: &[&str]) -> Result<PagedVm<'a>> {
    let mut vm = PagedVm::boot(daemon, name, 32, qos)?;
    vm.guest.run(fill.pages(mibs(0..16)))?;
    Ok(vm)
}

/// Another guest takes all the room that the disk has left.
fn fill_the_disk(daemon: &Daemon, disk_mib: u64) -> Result<PagedVm<'_>> {
    let mut filler = PagedVm::boot(daemon, "filler", disk_mib + 32, &[])?;
    filler.guest.run(Job::fill(Content::Random).seed(99))?;
    assert!(complaint(&mut daemon.command(&["reclaim", "filler"]))?.contains("full"));
    Ok(filler)
}

#[test]
fn deltas_are_folded_when_whole_pages_need_their_room() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd_of("24M", &["--pool", "0"])?;
    let mut vm = guest(&daemon, "vm", Job::fill(Content::PatchedRandom), &[])?;
    evict(&daemon, "vm", &vm.guest)?;
    // Each pass changes 64 bytes of each page, so the deltas take two sectors.
    for _ in 0..12 {
        vm.guest.run(DATA.write_percent(100))?;
    }
    evict(&daemon, "vm", &vm.guest)?;
    assert!(daemon.tier("ssd")?.used_bytes > 19 * MIB);

    vm.guest
        .run(Job::fill(Content::Random).pages(mibs(16..21)))?;
    evict(&daemon, "vm", &vm.guest)?;
    vm.guest.run(SWEEP.pages(mibs(0..21))).map(drop)
}

#[test]
fn the_copies_of_one_vms_resident_pages_make_way_for_anothers_victims() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd_of("24M", &["--pool", "0"])?;
    let mut back = guest(&daemon, "back", Job::fill(Content::Random), &[])?;
    evict(&daemon, "back", &back.guest)?;
    back.guest.run(DATA)?;
    assert!(daemon.tier("ssd")?.used_bytes > 16 * MIB);

    let mut other = guest(&daemon, "other", Job::fill(Content::Random), &[])?;
    evict(&daemon, "other", &other.guest)?;
    other.guest.run(DATA)?;
    evict(&daemon, "back", &back.guest)?;
    back.guest.run(DATA).map(drop)
}

/// A smaller disk has too small a reserve for this.
#[test]
fn pages_whose_equals_are_stored_leave_although_the_disk_is_full() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd_of("1025M", &["--pool", "0"])?;
    let mut first = guest(&daemon, "first", Job::fill(Content::Random), &[GROUP])?;
    evict(&daemon, "first", &first.guest)?;
    let _filler = fill_the_disk(&daemon, 1025)?;

    let mut twin = guest(
        &daemon,
        "twin",
        Job::fill(Content::Random),
        &[GROUP, "--limit=4M"],
    )?;
    twin.guest.ram()?.wait_until_within(5 * MIB)?;
    twin.guest.run(DATA)?;
    first.guest.run(DATA).map(drop)
}

/// By the kernel's count.
fn pool_bytes(daemon: &Daemon) -> Result<u64> {
    let folders = fs::read_dir(daemon.state_dir())?.flatten();
    let pools = folders.flat_map(|folder| fs::metadata(folder.path().join("pool")));
    Ok(pools.map(|pool| pool.blocks() * 512).sum())
}

#[test]
fn shared_records_do_not_take_the_pool_past_its_size_when_private_ones_cannot_spill() -> Result<()>
{
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd_of("4M", &["--pool", "4M", "--without", "recompression"])?;
    let _filler = fill_the_disk(&daemon, 4)?;
    let qos = [GROUP, "--class=lc"];
    let mut vms = Vec::new();
    for (name, seed) in [("unique", 1), ("a", 2), ("b", 2)] {
        vms.push(guest(
            &daemon,
            name,
            Job::fill(Content::Text).seed(seed),
            &qos,
        )?);
        complaint(&mut daemon.command(&["reclaim", name]))?;
        let used_bytes = pool_bytes(&daemon)?;
        assert!((3 * MIB..=4 * MIB).contains(&used_bytes), "{used_bytes}");
    }
    vms.iter_mut()
        .try_for_each(|vm| vm.guest.run(DATA).map(drop))
}
