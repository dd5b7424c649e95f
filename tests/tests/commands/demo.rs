//! `ebb demo`.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::Result;
use ebb_images::console::Console;
use ebb_tests::daemon::{complaint, disk_folder, ebb, succeed};
use ebb_tests::guest::{LinuxGuest, TIMEOUT, vmm_pid};
use ebb_tests::needs::Need;
use ebb_tests::require;
use rustix::process::Signal;

use crate::{PRIVATE_FOLDERS, is_empty, with_no_other_daemon};

/// Runs `test` on the demo's command, and checks that no file is left afterwards.
fn leaving_nothing(test: impl FnOnce(Command) -> Result<()> + Send) -> Result<()> {
    // The kernel is fetched out here, since the resolver's settings may be in `/run`.
    LinuxGuest::initramfs()?;
    with_no_other_daemon(|| {
        let scratch = disk_folder()?;
        let mut demo = ebb();
        demo.arg("demo").env("TMPDIR", scratch.path());
        demo.env("EBB_SWAP_DIR", scratch.path());
        test(demo)?;
        assert!(is_empty(&scratch)? && is_empty(PRIVATE_FOLDERS)?);
        Ok(())
    })
}

#[test]
fn the_demo_verifies_its_guest_and_ends_with_the_ram_saved() -> Result<()> {
    require!(Need::Qemu, Need::Linux, Need::Mounts);
    leaving_nothing(|mut demo| {
        let shown = succeed(&mut demo)?;
        assert!(shown.contains("All 32 files have the checksums"), "{shown}");
        let last = shown.lines().last().unwrap_or_default();
        let saved = last.strip_prefix("RAM saved: ");
        let saved_mib = saved.and_then(|saved| saved.strip_suffix(" MiB")?.parse::<f64>().ok());
        assert!(saved_mib > Some(100.0), "{shown}");
        Ok(())
    })
}

#[test]
fn an_interrupted_demo_ends_its_guest_and_cleans_up() -> Result<()> {
    require!(Need::Qemu, Need::Linux, Need::Mounts);
    leaving_nothing(|demo| {
        let deadline = Instant::now() + TIMEOUT;
        let mut console = Console::spawn(demo)?;
        while !console.read_line(deadline)?.contains("RESIDENT") {}
        let qemu = vmm_pid(&console)?;
        ebb_tests::kill(console.pid(), Signal::INT)?;
        assert_eq!(console.wait(deadline)?.code(), Some(1));
        assert!(!fs::exists(Path::new("/proc").join(qemu.to_string()))?);
        Ok(())
    })
}

#[test]
fn the_demo_names_the_packages_that_it_lacks() -> Result<()> {
    let empty = tempfile::tempdir()?;
    let said = complaint(ebb().arg("demo").env("PATH", empty.path()))?;
    assert!(said.contains("apt-get install qemu-system-x86"), "{said}");
    Ok(())
}
