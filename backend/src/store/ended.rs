//! Owners that have ended, and whose values may still be in remote RAM.
//!
//! Each leaves an empty folder, named as a shared store's is. A daemon removes the values of any such
//! folder that no VM refers to, so the next one finishes what this one could not.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ebb_policy::Tier as Kind;
use parking_lot::Mutex;

use super::{Role, Tiers};
use crate::error::Error;
use crate::format::VmDir;

pub struct EndedOwners {
    state_folder: PathBuf,
    tiers: Arc<Tiers>,
    serials: Mutex<BTreeSet<u64>>,
}

impl EndedOwners {
    pub fn new(state_folder: &Path, tiers: &Arc<Tiers>) -> Self {
        Self {
            state_folder: state_folder.to_owned(),
            tiers: Arc::clone(tiers),
            serials: Mutex::default(),
        }
    }

    /// Removes an owner's files, and begins to remove its values. Returns whether no daemon will find its
    /// page map again.
    pub fn add(&self, dir: &VmDir, serial: Option<u64>) -> bool {
        let removed = match serial.filter(|_| self.tiers.has(Kind::Remote)) {
            Some(serial) => self.keep_name(dir, serial),
            None => dir.remove(),
        };
        (removed.inspect_err(|error| tracing::error!(%error, "cannot clean up after a VM"))).is_ok()
    }

    fn keep_name(&self, dir: &VmDir, serial: u64) -> Result<(), Error> {
        self.tiers.purge(serial, &[Role::Replica, Role::Primary]);
        let emptied = dir.empty_into(&VmDir::of_store(&self.state_folder, serial, dir.id));
        self.serials.lock().insert(serial);
        emptied
    }

    /// Removes the folders of those whose values are gone. Returns the others.
    pub fn sweep(&self) -> Vec<u64> {
        let mut serials = self.serials.lock();
        serials.retain(|serial| {
            let dir = VmDir::of_store(&self.state_folder, *serial, ebb_policy::VmId(0));
            self.tiers.is_purging(*serial) || dir.remove().is_err()
        });
        serials.iter().copied().collect()
    }
}
