//! File systems that fill up, and one that caches direct I/O unless it is told not to.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::ptr;

use anyhow::{Result, ensure};
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::{Daemon, complaint};
use ebb_tests::file_system::FileSystem;
use ebb_tests::guest::KvmGuest;
use ebb_tests::guest::wait_until;
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};
use rustix::process::Signal;

use crate::{
    LIMIT_BYTES, SWEEP, assert_says, goes_on, limited_guest, paged_guest, wait_until_paged,
};

pub const MKFS_EXT4: Need = Need::Program("mkfs.ext4", "e2fsprogs");
const MKFS_BTRFS: Need = Need::Program("mkfs.btrfs", "btrfs-progs");

fn with_state_on(shm: &FileSystem, flags: &[&str]) -> Result<Daemon> {
    let mut daemon = Daemon::new(flags)?;
    daemon.add_disk("--ssd", "ssd", "1G");
    daemon.state_dir = Some(shm.path("state"));
    daemon.started()
}

pub fn with_swap_at(path: &Path) -> Result<Daemon> {
    Daemon::new(&["--pool", "0", "--ssd", &format!("{}:1G", path.display())])?.started()
}

#[test]
fn the_pool_leaves_room_for_page_maps_on_a_small_tmpfs() -> Result<()> {
    require!(Need::Kvm, Need::Mounts);
    let shm = FileSystem::in_ram(8)?;
    let daemon = with_state_on(&shm, &[])?;
    let flags = ["--name", "db", "--class", "lc", "--limit", "8M"];
    let mut guest = KvmGuest::boot(daemon.run(&flags, &KvmGuest::test_vmm(128, 1)))?;
    let (_, peak) = guest
        .ram()?
        .peak_during(|| guest.run(Job::fill(Content::Text)))?;
    assert!(peak <= LIMIT_BYTES * 11 / 10, "{peak}");
    assert!(daemon.vm("db")?.pool_bytes > 4 * MIB);
    assert_says(&daemon.problem("pool_cramped")?.remedy, "--pool");
    goes_on(&mut paged_guest(&daemon, "newcomer")?)?;
    goes_on(&mut guest)
}

#[test]
fn a_full_state_folder_wears_no_flash_and_stops_neither_commands_nor_a_restart() -> Result<()> {
    require!(Need::Kvm, Need::Mounts);
    let shm = FileSystem::in_ram(16)?;
    // A pool would make room, by moving to the disk.
    let mut daemon = with_state_on(&shm, &["--pool", "0"])?;
    let (mut old, mut new) = (paged_guest(&daemon, "old")?, limited_guest(&daemon, "new")?);
    daemon.ebb(&["reclaim", "old"])?;
    shm.fill()?;
    let written_bytes = daemon.tier("ssd")?.written_bytes;
    new.run(Job::fill(Content::Random))?;
    daemon.problem("state_full")?;
    assert_says(&daemon.problem("cannot_evict")?.fact(), "new: ");
    assert_says(
        &complaint(&mut daemon.command(&["reclaim", "new"]))?,
        "cannot grow",
    );
    assert_eq!(daemon.tier("ssd")?.written_bytes, written_bytes);
    assert_says(
        &complaint(&mut daemon.run(&[], &KvmGuest::test_vmm(16, 1)))?,
        "No space left",
    );

    daemon.ebb(&["set", "old", "--weight", "7"])?;
    daemon.ebb(&["hold", "new"])?;
    daemon.add_disk("--hdd", "hdd", "64M");
    daemon.stop(Signal::KILL)?;
    shm.fill()?;
    daemon.start()?;
    goes_on(&mut old)?;
    assert_eq!(daemon.vm("old")?.weight, 7);

    shm.make_room()?;
    daemon.ebb(&["release", "new"])?;
    daemon.wait_for_end_of("state_full")?;
    goes_on(&mut new)
}

#[test]
fn a_sparse_swap_file_is_reported_by_what_its_file_system_has_free() -> Result<()> {
    require!(Need::Kvm, Need::Loop, MKFS_EXT4);
    let disk = FileSystem::on_disk("ext4", 128, "")?;
    let mut daemon = with_swap_at(&disk.path("swap"))?;
    let mut first = paged_guest(&daemon, "first")?;
    daemon.ebb(&["reclaim", "first"])?;
    // The daemon gives back what it has allocated ahead, and that must be filled too.
    wait_until("the file takes little more than its records", || {
        let taken_bytes = disk.path("swap").metadata()?.blocks() * 512;
        Ok(taken_bytes < daemon.tier("ssd")?.used_bytes + 2 * MIB)
    })?;
    disk.fill()?;
    assert_says(
        &daemon.problem("swap_full")?.cause,
        "its file system is nearly full",
    );
    let ssd = daemon.tier("ssd")?;
    assert!(
        ssd.used_bytes < ssd.capacity_bytes / 20 && ssd.free_bytes < 4 * MIB,
        "{ssd:?}"
    );

    let mut second = limited_guest(&daemon, "second")?;
    second.run(Job::fill(Content::Random))?;
    assert_says(&daemon.problem("swap_error")?.cause, "No space left");
    daemon.restart()?;
    first.run(SWEEP)?;
    disk.make_room()?;
    wait_until_paged(&second)?;
    goes_on(&mut second)
}

/// How much of a file's start is in the page cache.
fn cached_bytes(path: &Path) -> Result<u64> {
    const LEN: usize = 256 << 20;
    let (file, mut pages) = (File::open(path)?, vec![0_u8; LEN / 4096]);
    // SAFETY: the mapping is never touched, and `pages` has a byte for each of its pages.
    let outcome = unsafe {
        let start = libc::mmap(
            ptr::null_mut(),
            LEN,
            libc::PROT_READ,
            libc::MAP_SHARED,
            file.as_raw_fd(),
            0,
        );
        libc::mincore(start, LEN, pages.as_mut_ptr()) | libc::munmap(start, LEN)
    };
    ensure!(outcome == 0, "mincore failed");
    Ok(pages.iter().map(|page| u64::from(page & 1) * 4096).sum())
}

#[test]
fn a_swap_file_on_btrfs_stays_out_of_the_page_cache() -> Result<()> {
    require!(Need::Kvm, Need::Loop, Need::FileSystem("btrfs"), MKFS_BTRFS);
    let disk = FileSystem::on_disk("btrfs", 512, "compress-force=zstd")?;
    let swap = disk.path("swap");
    // As an earlier release left it.
    std::fs::write(
        &swap,
        b"EBBSWAP\n\x01\0\0\0{\"serial\":77,\"owner\":\"/no/such/folder\"}",
    )?;
    let daemon = with_swap_at(&swap)?;
    let mut guest = paged_guest(&daemon, "db")?;
    guest.run(Job::new(Workload::Uniform).ops(4000))?;
    goes_on(&mut guest)?;
    assert!(daemon.tier("ssd")?.read_bytes > 8 * MIB);
    assert_eq!(cached_bytes(&swap)?, 0);
    Ok(())
}
