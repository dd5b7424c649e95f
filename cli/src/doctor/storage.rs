//! The swap files, the devices under them, and the state folder. Nothing is opened for writing.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::time::Duration;

use ebb_backend::HostMemory;
use ebb_backend::{Config, probe};
use ebb_protocol::control::SwapSpace;
use ebb_protocol::format_bytes;
use rustix::fs::{Access, FsWord, access, major, minor, statfs, statvfs};

use super::Finding;
use crate::status::format_time;

const TMPFS: FsWord = 0x0102_1994;
const BLOCK_BYTES: u64 = 512;

/// Flash is many times faster than this, and a hard disk several times slower.
const SLOWEST_FLASH_READ: Duration = Duration::from_millis(2);

pub fn is_in_ram(path: &Path) -> bool {
    statfs(path).is_ok_and(|system| system.f_type == TMPFS)
}

fn free_bytes(path: &Path) -> u64 {
    statvfs(path).map_or(0, |space| space.f_bavail * space.f_frsize)
}

pub fn state_folder(config: &Config) -> Finding {
    let folder = &config.state_dir;
    let existing = folder.ancestors().find(|path| path.exists());
    let existing = existing.unwrap_or(Path::new("."));
    let size_bytes = statvfs(existing).map_or(0, |space| space.f_blocks * space.f_frsize);
    let folder = folder.display();
    // A pool with no bound of its own makes do with what there is.
    let host_bytes = HostMemory::read().map_or(u64::MAX, |memory| memory.total_bytes);
    let pool_bytes = match config.pool_bytes < host_bytes {
        true => config.pool_bytes,
        false => host_bytes / 10,
    };
    if !is_in_ram(existing) {
        let fact =
            format!("the state folder {folder} is not on tmpfs, so the pool would reach a disk");
        Finding::warn(fact, "give --state-dir a folder under /dev/shm")
    } else if size_bytes < pool_bytes {
        let size = format_bytes(size_bytes);
        let fact =
            format!("the state folder {folder} is on a tmpfs of {size}, smaller than the pool");
        Finding::warn(fact, "remount that with a larger size, or lower --pool")
    } else {
        Finding::ok("the state folder is on tmpfs, with room for the pool")
    }
}

pub fn swap_space(space: &SwapSpace) -> Vec<Finding> {
    let exists = space.path.exists();
    let folder = space.path.parent().filter(|_| !exists);
    let place = folder.unwrap_or(&space.path);
    let found = match usable(place, exists) {
        Ok(found) => found,
        Err(finding) => return vec![finding],
    };
    let mut findings = Vec::new();
    if found.file_type().is_block_device() {
        findings.extend(device(found.rdev(), space.is_hdd));
    } else {
        let taken_bytes = if exists {
            found.blocks() * BLOCK_BYTES
        } else {
            0
        };
        findings.push(room(place, space.size_bytes.saturating_sub(taken_bytes)));
        findings.extend(super::limits::swap_file(Path::new("/"), place));
        findings.extend(device(found.dev(), space.is_hdd));
    }
    findings.push(if exists {
        direct_reads(space)
    } else {
        Finding::ok("the daemon will make it; direct I/O and latency are checked once it exists")
    });
    findings
}

/// `place` is the swap space if that `exists`, and its folder otherwise.
fn usable(place: &Path, exists: bool) -> Result<Metadata, Finding> {
    let name = place.display();
    let found = fs::metadata(place).map_err(|error| {
        let remedy = "make the folder, or run this as the daemon's user";
        Finding::fail(format!("cannot use {name}: {error}"), remedy)
    })?;
    let is_right_kind = if exists {
        found.is_file() || found.file_type().is_block_device()
    } else {
        found.is_dir() && !place.starts_with("/dev/disk") && place != Path::new("/dev")
    };
    if !is_right_kind {
        let fact = "it is neither a file nor a block device";
        return Err(Finding::fail(fact, "correct the path"));
    }
    access(place, Access::READ_OK | Access::WRITE_OK).map_err(|error| {
        let fact = format!("this user may not write to {name}: {error}");
        Finding::fail(
            fact,
            "run this as the daemon's user, or give that user access",
        )
    })?;
    Ok(found)
}

fn room(place: &Path, growth_bytes: u64) -> Finding {
    let free = free_bytes(place);
    let fact = format!(
        "it may grow by {}, and its file system has {} free",
        format_bytes(growth_bytes),
        format_bytes(free)
    );
    if is_in_ram(place) {
        Finding::fail(
            "it is on tmpfs, so paging to it frees no RAM",
            "put it on a disk",
        )
    } else if free < growth_bytes {
        Finding::warn(fact, "free some space, or give it a smaller size")
    } else {
        Finding::ok(fact)
    }
}

fn device(number: u64, is_hdd: bool) -> Vec<Finding> {
    let folder = format!("/sys/dev/block/{}:{}", major(number), minor(number));
    // A partition has its disk's queue.
    let setting = |name: &str| {
        ["queue", "../queue"].iter().find_map(|queue| {
            let text = fs::read_to_string(Path::new(&folder).join(queue).join(name));
            Some(text.ok()?.trim() != "0")
        })
    };
    match setting("rotational").zip(setting("discard_max_bytes")) {
        Some((rotates, discards)) => vec![medium(rotates, is_hdd), discard(discards, rotates)],
        None => vec![Finding::ok(
            "its file system names no single device, so the medium is unknown",
        )],
    }
}

fn medium(rotates: bool, is_hdd: bool) -> Finding {
    match (rotates, is_hdd) {
        (true, true) => Finding::ok("the device is rotational"),
        (false, false) => Finding::ok("the device is not rotational"),
        (true, false) => Finding::warn(
            "it is given as an SSD, and the device says that it is rotational",
            "give it as hdd, unless it is a virtual disk on flash, which often says so too",
        ),
        (false, true) => Finding::warn(
            "it is given as a hard disk, and the device is not rotational",
            "give it as ssd, so that it gets the pages that are needed soonest",
        ),
    }
}

fn discard(discards: bool, rotates: bool) -> Finding {
    match (discards, rotates) {
        (true, _) => Finding::ok("the device takes discards"),
        (false, true) => Finding::ok("the device takes no discards, and a hard disk needs none"),
        (false, false) => Finding::warn(
            "the device takes no discards, so its flash wears faster",
            "let discards through each layer, such as dm-crypt, or leave a fifth of it unused",
        ),
    }
}

fn direct_reads(space: &SwapSpace) -> Finding {
    match probe::read_latency(&space.path) {
        Ok(None) => Finding::ok("direct I/O works; it holds too little data to time a read"),
        Ok(Some(time)) => {
            let fact = format!(
                "direct I/O works; a random page reads in {}",
                format_time(time)
            );
            if time > SLOWEST_FLASH_READ && !space.is_hdd {
                Finding::warn(
                    fact,
                    "that is slow for flash: see what else uses it, or give it as hdd",
                )
            } else {
                Finding::ok(fact)
            }
        }
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => Finding::fail(
            "its file system has no direct I/O",
            "put it on ext4, XFS or a block device",
        ),
        Err(error) => Finding::fail(
            format!("cannot read it: {error}"),
            "look for the device's errors in the kernel's log",
        ),
    }
}
