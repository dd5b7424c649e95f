//! Puts back what has been deleted under the running daemon, while it still has those files open.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Daemon;
use crate::error::Error;
use crate::problems::{Finding, NOTICE};
use crate::store::Tier;
use crate::store::tiers::disk::Disk;

/// The link beside a daemon's socket that leads to its state folder. It outlasts the daemon for as long
/// as VMs wait, so that commands can name them.
pub fn state_link(socket: &Path) -> PathBuf {
    let mut link = socket.as_os_str().to_owned();
    link.push(".state");
    link.into()
}

/// No guest depends on the link, so the daemon does without one that cannot be made.
pub fn link_state_folder(socket: &Path, folder: &Path) {
    let link = state_link(socket);
    if let Ok(target) = fs::read_link(&link) {
        if target == folder {
            return;
        }
        let _ = fs::remove_file(&link);
    }
    let _ = symlink(folder, link);
}

impl Daemon {
    /// For a daemon that is told to stop, and cannot wait for its other threads. Returns whether the
    /// next daemon would find all that running VMs need.
    pub fn prepare_to_stop(&self) -> bool {
        self.reap();
        if self.vms().is_empty() {
            return true;
        }
        let is_safe =
            |disk: &Arc<Disk>| disk.check_file(self.state.path()) || disk.status().used_bytes == 0;
        let unsafe_disks = self.tiers.disks().filter(|disk| !is_safe(disk)).count();
        self.repair_state();
        unsafe_disks == 0 && !self.is_state_lost.load(Ordering::Relaxed)
    }

    pub(super) fn repair_state(&self) {
        let folder = self.state.path();
        let outcome = self.put_state_back();
        self.is_state_lost
            .store(outcome.is_err(), Ordering::Relaxed);
        match outcome {
            Ok(false) => {}
            Ok(true) => {
                let cause = format!(
                    "files in {folder:?} were deleted while in use, and have been put back"
                );
                let remedy = "find what deleted them; if it was logind, set RemoveIPC=no";
                Finding::warning("state_restored", cause, remedy)
                    .lasting(NOTICE)
                    .raise();
            }
            Err(error) => {
                let cause = format!(
                    "files of the state folder have been deleted, so a restart would lose VMs: {error}"
                );
                let remedy =
                    "make room on its file system, and do not restart the daemon before that";
                Finding::error("state_folder", cause, remedy).raise();
            }
        }
    }

    /// Returns whether a VM had lost a file. One VM's failure leaves no other unrepaired.
    fn put_state_back(&self) -> Result<bool, Error> {
        {
            // The lock is kept for good once the daemon has removed the folder on its way out.
            let _registry = self.vms.lock();
            self.state.repair()?;
            link_state_folder(&self.config().socket, self.state.path());
        }
        let saved = match self.tiers.save(&self.state) {
            Err(error) if !self.state.has_tier_table() => Err(error),
            _ => Ok(false),
        };
        let own = self.vms().into_iter().map(|vm| vm.repair_files());
        let repaired = [self.dedup.repair_files()].into_iter().chain(own);
        repaired.fold(saved, |all, one| Ok(all? | one?))
    }
}
