//! The daemon writes only to space that is blank, or its own and needed by nobody else. Its writes hold
//! up no read.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use ebb_images::kvm::{Content, Job};
use ebb_tests::daemon::{Daemon, complaint, disk_folder, succeed};
use ebb_tests::emulated_host::{CGROUPS, EmulatedHost};
use ebb_tests::guest::wait_until;
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};
use rustix::process::Signal;

use crate::fixture::{SWEEP, daemon, evicted, start_without};

const LOSETUP: Need = Need::Program("losetup", "mount");
pub const MKFS: Need = Need::Program("mkfs.ext4", "e2fsprogs");

/// A daemon that is not running yet, with `path` as its SSD.
fn aimed_at(path: &Path) -> Result<Daemon> {
    Daemon::new(&["--ssd", &format!("{}:16M", path.display())])
}

/// Enough of a file to tell whether a daemon has touched it.
fn snapshot(path: &Path) -> Result<(u64, u32, Vec<u8>)> {
    let (file, mut start) = (File::open(path)?, Vec::new());
    let found = file.metadata()?;
    file.take(32 * MIB).read_to_end(&mut start)?;
    Ok((found.len(), found.mode(), start))
}

fn assert_refused_untouched(path: &Path, cause: &str) -> Result<()> {
    let before = snapshot(path)?;
    let said = complaint(&mut aimed_at(path)?.serve())?;
    assert!(said.contains(cause), "{said}");
    assert!(said.contains(&*path.to_string_lossy()), "{said}");
    assert!(snapshot(path)? == before, "{path:?} was changed");
    Ok(())
}

#[test]
fn a_swap_file_with_a_running_vms_pages_is_refused_to_a_second_daemon() -> Result<()> {
    require!(Need::Kvm);
    let mut first = daemon()?;
    let mut guest = evicted(&first, "vm")?;
    assert_refused_untouched(&first.path("ssd"), "in use")?;
    first.stop(Signal::KILL)?;
    assert_refused_untouched(&first.path("ssd"), "VMs that still run")?;
    first.start()?;
    guest.run(SWEEP)?;
    Ok(())
}

#[test]
fn a_file_that_holds_other_data_is_refused_wherever_that_lies() -> Result<()> {
    let folder = disk_folder()?;
    for offset in [0, 5000, 24 * MIB] {
        let path = folder.path().join(format!("notes-{offset}"));
        File::create(&path)?.write_all_at(b"somebody's notes", offset)?;
        assert_refused_untouched(&path, "not Ebb's")?;
    }
    Ok(())
}

#[test]
fn without_the_inspection_other_data_is_overwritten() -> Result<()> {
    let folder = disk_folder()?;
    let path = folder.path().join("notes");
    fs::write(&path, "somebody's notes")?;
    start_without(&mut aimed_at(&path)?, "inspection")?;
    assert!(!fs::read(&path)?.starts_with(b"somebody's notes"));
    Ok(())
}

struct LoopDevice(PathBuf);

impl LoopDevice {
    fn new(image: &Path) -> Result<Self> {
        File::create(image)?.set_len(32 * MIB)?;
        let name = succeed(
            Command::new("losetup")
                .args(["--find", "--show"])
                .arg(image),
        )?;
        Ok(Self(name.trim().into()))
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = succeed(Command::new("losetup").arg("--detach").arg(&self.0));
    }
}

#[test]
fn a_device_is_refused_while_it_holds_a_file_system_or_is_in_use() -> Result<()> {
    require!(Need::Root, LOSETUP, MKFS);
    let folder = disk_folder()?;
    let formatted = LoopDevice::new(&folder.path().join("formatted"))?;
    succeed(Command::new("mkfs.ext4").arg("-q").arg(&formatted.0))?;
    assert_refused_untouched(&formatted.0, "not Ebb's")?;

    let blank = LoopDevice::new(&folder.path().join("blank"))?;
    let mut first = aimed_at(&blank.0)?;
    first.start()?;
    assert_refused_untouched(&blank.0, "in use")
}

/// Lets the daemon's first write to a sparse file hang, and returns whether a read waits for it.
fn does_a_first_write_hold_reads_up(host: &mut EmulatedHost, guard: &str) -> Result<bool> {
    host.run("rm -f /mnt/swap")?;
    host.serve_on("/mnt/swap:64M", guard, "--pool 0")?;
    host.start_guest("ebb run --name vm -- ebb-test-vmm --memory-mib 16")?;
    host.run_job(Job::fill(Content::Random))?;
    let (read, write) = (libc::SYS_read, libc::SYS_pwrite64);
    // The end of the file is a hole, so a read there needs the file's lock and not the disk.
    let verdict = host.run(&format!(
        "daemon=$(cat /tmp/daemon); echo $daemon > {CGROUPS}/slow/cgroup.procs
         limit() {{ echo $(cat /sys/block/vda/dev) wbps=$1 > {CGROUPS}/slow/io.max; }}
         limit 2; ebb reclaim vm 2>/dev/null &
         until grep -qs '^{write} ' /proc/$daemon/task/*/syscall; do sleep 0.1; done
         dd if=/mnt/swap of=/dev/null iflag=direct bs=4k skip=16000 count=1 2>/dev/null &
         while [ -e /proc/$!/exe ]; do
             grep -qs '^{read} ' /proc/$!/syscall && echo waits && break
             sleep 0.1
         done
         limit max; wait"
    ))?;
    assert!(host.allocated_bytes()? < MIB);
    host.run_job(SWEEP)?;
    host.end_guest()?;
    wait_until("the file has given all its space back", || {
        Ok(host.run("stat -c %b /mnt/swap")?.parse::<u64>()? * 512 < 64 << 10)
    })?;
    host.kill_daemon()?;
    Ok(verdict == "waits")
}

/// Takes a host with ext4 on `/mnt`. Linux 7.3 never makes the read wait, and 6.1 always does.
pub fn a_write_to_a_new_part_of_a_sparse_file_holds_up_no_read(
    host: &mut EmulatedHost,
) -> Result<()> {
    host.run(&format!(
        "echo +io > {CGROUPS}/cgroup.subtree_control && mkdir {CGROUPS}/slow"
    ))?;
    assert!(!does_a_first_write_hold_reads_up(host, "")?);
    if cfg!(debug_assertions) {
        assert!(does_a_first_write_hold_reads_up(host, "allocation")?);
    }
    Ok(())
}
