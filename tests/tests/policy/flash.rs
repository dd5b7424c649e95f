//! Discards, and the daily write budget.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use ebb_images::find_program;
use ebb_images::kvm::Content;
use ebb_tests::daemon::{Daemon, complaint, succeed};
use ebb_tests::guest::wait_until;
use ebb_tests::needs::Need;
use ebb_tests::paged::PagedVm;
use ebb_tests::{MIB, require};

/// Has a VM fill the swap space behind `file` and end, and waits until the file is sparse again.
fn fill_and_leave(daemon: &Daemon, file: &Path) -> Result<()> {
    let allocated_bytes = || fs::metadata(file).map(|found| found.blocks() * 512);
    let mut vm = PagedVm::boot(daemon, "vm", 32, &[])?.filled(Content::Random)?;
    vm.ebb("reclaim", &[])?;
    vm.check()?;
    assert!(allocated_bytes()? >= 26 * MIB);
    assert!(vm.guest.exit()?.success());
    wait_until("its space is discarded", || {
        let ssd = daemon.tier("ssd")?;
        Ok(allocated_bytes()? < MIB && ssd.used_bytes == 0 && ssd.discarded_bytes >= 26 * MIB)
    })
}

#[test]
fn a_swap_file_shrinks_after_its_vm_has_ended() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    fill_and_leave(&daemon, &daemon.path("ssd"))
}

/// Attaches a free loop device, which goes away by itself once the returned file and all other
/// users have closed it.
fn loop_device(backing: &Path) -> Result<(String, File)> {
    let losetup = find_program("losetup").context("losetup is not installed")?;
    let attach = ["--find", "--show"];
    let shown = succeed(Command::new(&losetup).args(attach).arg(backing))?;
    let path = shown.trim().to_owned();
    let device = File::open(&path);
    succeed(Command::new(&losetup).args(["--detach", &path]))?;
    Ok((path, device?))
}

#[test]
fn a_block_device_is_told_to_discard_an_ended_vms_space() -> Result<()> {
    require!(Need::Kvm, Need::Loop, Need::Program("losetup", "mount"));
    let mut daemon = Daemon::new(&[])?;
    let backing = daemon.path("backing");
    File::create(&backing)?.set_len(128 * MIB)?;
    let (device, _attached) = loop_device(&backing)?;
    daemon.flags = vec!["--ssd".into(), format!("{device}:128M").into()];
    daemon.start()?;
    fill_and_leave(&daemon, &backing)
}

#[test]
fn an_ssd_takes_no_more_than_its_write_budget() -> Result<()> {
    require!(Need::Kvm);
    // A daemon starts with an hour's share, which is 4 MiB.
    let daemon = Daemon::with_ssd(&["--write-budget", "96M", "--pool", "0"])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 32, &["--limit", "8M"])?;
    vm.fill(Content::Random)?;
    let said = complaint(&mut daemon.command(&["reclaim", "vm"]))?;
    assert!(said.contains("write budget"), "{said}");
    let written_bytes = daemon.tier("ssd")?.written_bytes;
    assert!(
        (4 * MIB..5 * MIB).contains(&written_bytes),
        "{written_bytes}"
    );
    assert!(vm.allocated_bytes()? > 20 * MIB);
    vm.check()
}
