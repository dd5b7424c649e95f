//! Each disk's own thread, which discards free space and looks after the file.
//!
//! A file that is deleted lives on only until the daemon ends, so it is copied back. One that is
//! missing is looked for. No other thread asks these things of a file system that may hang.

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use ebb_policy::Time;
use ebb_protocol::format_bytes;

use super::Disk;
use super::swap_file::SwapFile;
use crate::error::{At, Error};
use crate::problems::{Finding, NOTICE};
use crate::store::tiers::{Origin, Tier};
use crate::sys::clock::now;

const PERIOD: Duration = Duration::from_millis(250);

/// The pause after a copy has failed. It doubles each time, since each try may wear the flash.
const COPY_PAUSES: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(60));

/// A swap file is nearly full once it can take less than this share of what it holds and can take.
const LEAST_FREE_PERCENT: u64 = 10;

/// Starts the thread, which ends with the disk.
pub fn start(disk: &Arc<Disk>, state_dir: &Path) -> Result<(), Error> {
    let (weak, state_dir) = (Arc::downgrade(disk), state_dir.to_owned());
    let thread = thread::Builder::new().name("discard".into());
    let started = thread.spawn(move || watch(&weak, &state_dir));
    started.map(drop).at("start a thread for", &disk.path)
}

fn watch(disk: &Weak<Disk>, state_dir: &Path) {
    let (mut next_look, mut copy_pause) = (Time::default(), COPY_PAUSES.0);
    while let Some(disk) = disk.upgrade() {
        if now() >= next_look {
            let is_safe = disk.check_file(state_dir);
            next_look = now() + if is_safe { PERIOD } else { copy_pause };
            copy_pause = if is_safe {
                COPY_PAUSES.0
            } else {
                (copy_pause * 2).min(COPY_PAUSES.1)
            };
        }
        if !disk.discard_once() {
            drop(disk);
            thread::sleep(PERIOD);
        }
    }
}

impl Disk {
    /// Returns false if the file has been deleted, and cannot be copied back.
    pub fn check_file(&self, state_dir: &Path) -> bool {
        let Ok(file) = self.file() else {
            self.look_for_file(state_dir);
            return true;
        };
        let used_bytes = self.log.lock().used_bytes();
        self.room_bytes
            .store(file.room_bytes(used_bytes), Ordering::Relaxed);
        let path = file
            .current_path()
            .map_or_else(|| self.copy_back(state_dir), Ok);
        let failure = path.map(|path| *self.seen_at.lock() = path).err();
        let is_safe = failure.is_none();
        *self.copy_failure.lock() = failure;
        is_safe
    }

    fn look_for_file(&self, state_dir: &Path) {
        self.room_bytes.store(0, Ordering::Relaxed);
        if SwapFile::serial_at(&self.path) == Some(self.serial)
            && let Ok(file) = SwapFile::open(&self.path, self.size_bytes, state_dir)
            && file.serial == self.serial
        {
            // Its pages can be read even if it cannot be written to.
            let _ = file.claim(state_dir);
            *self.file.write() = Some(Arc::new(file));
        }
    }

    /// Reads go on meanwhile, and writes wait. Returns where the file is now.
    fn copy_back(&self, state_dir: &Path) -> Result<PathBuf, Error> {
        let _changing = self.changing.write();
        let old = self.file().at("copy", &self.path)?;
        if let Some(path) = old.current_path() {
            return Ok(path);
        }
        let new = old.copy_to(&self.path, state_dir)?;
        let path = new.path.clone();
        *self.file.write() = Some(Arc::new(new));
        let cause = format!(
            "{:?} was deleted while in use, and has been copied back to {path:?}",
            old.path
        );
        let remedy = "find what deleted it; to be rid of a swap file, use `ebb tier drain`";
        let finding = Finding::warning("swap_restored", cause, remedy);
        finding.about(self.id.0).lasting(NOTICE).raise();
        Ok(path)
    }

    pub(super) fn file_findings(&self) -> Vec<Finding> {
        let (path, seen_at) = (&self.path, self.seen_at.lock().clone());
        let Ok(file) = self.file() else {
            let cause =
                format!("{path:?} has pages of running VMs, and is missing or cannot be opened");
            let remedy =
                "put it back, or mount its file system; the daemon looks for it again by itself";
            return vec![Finding::error("swap_missing", cause, remedy).about(self.id.0)];
        };
        let stray = (self.info.origin == Origin::Leftover || seen_at != *path).then(|| {
            let cause =
                format!("{seen_at:?} is not in the settings, and stays in use for running VMs");
            let remedy = format!(
                "give it as a swap file, or run `ebb tier drain {}`",
                path.display()
            );
            Finding::warning("swap_unlisted", cause, remedy)
        });
        let deleted = self.copy_failure.lock().as_ref().map(|failure| {
            let cause = format!("{path:?} has been deleted, so its pages would be lost with the daemon: {failure}");
            let remedy = "make room for a copy, or move its pages with `ebb tier add` and `ebb tier drain`; \
                do not restart the daemon before that";
            Finding::error("swap_deleted", cause, remedy)
        });
        let stall = self.stall().map(|cause| {
            Finding::error(
                "swap_stalled",
                cause,
                "look for the device in the kernel's log",
            )
        });
        let spent = self.health.lock().spent_budget(path, now());
        let spent = spent.map(|cause| {
            Finding::warning(
                "write_budget",
                cause,
                "raise write-budget, or give the VMs more RAM",
            )
        });
        let cached = file.is_copy_on_write().then(|| {
            let cause = format!(
                "{path:?} is a copy-on-write file on btrfs, so its I/O may take page cache"
            );
            let remedy = "restart the daemon while no VM runs, and it makes the file anew";
            Finding::warning("swap_cached", cause, remedy)
        });
        let findings = [stray, deleted, stall, spent, cached, self.shortage()]
            .into_iter()
            .flatten();
        findings.map(|finding| finding.about(self.id.0)).collect()
    }

    fn shortage(&self) -> Option<Finding> {
        let status = self.status();
        let (used, free) = (status.used_bytes, status.free_bytes);
        if free * 100 > (used + free) * LEAST_FREE_PERCENT {
            return None;
        }
        let fact = format!(
            "{:?} holds {} and can take only {} more",
            self.path,
            format_bytes(used),
            format_bytes(free)
        );
        Some(if used + free < status.capacity_bytes {
            let remedy = "free some space there, or add a swap file with `ebb tier add`";
            Finding::warning(
                "swap_full",
                fact + ", since its file system is nearly full",
                remedy,
            )
        } else {
            Finding::warning("swap_full", fact, "add a swap file with `ebb tier add`")
        })
    }
}
