//! Finds the VMs that depend on a daemon, without asking it: it may be stopped.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use ebb_protocol::VmName;

use super::repair::state_link;
use crate::format::leftovers;

/// A running VM whose evicted pages only a daemon on one state folder can serve.
#[derive(Clone, Debug)]
pub struct Dependent {
    /// Its name.
    pub name: VmName,
    /// Its VMM's process.
    pub pid: u32,
    /// Whether it is a swap disk, whose process never ends by itself.
    pub is_disk: bool,
}

/// The state folder of the last daemon that this user ran on `socket`, unless that ended with no VM.
pub fn last_state_folder(socket: &Path) -> Option<PathBuf> {
    let link = state_link(socket);
    let is_own = fs::symlink_metadata(&link).ok()?.uid() == rustix::process::geteuid().as_raw();
    fs::read_link(link).ok().filter(|_| is_own)
}

/// The VMs in a state folder that still run. There are none in a folder that this user cannot read.
pub fn dependents(state_dir: &Path) -> Vec<Dependent> {
    let leftovers = leftovers(state_dir).unwrap_or_default().into_iter();
    let mut found = Vec::from_iter(leftovers.filter_map(|leftover| {
        let (record, _) = leftover.survivor.ok()??;
        Some(Dependent {
            name: record.name,
            pid: record.process.pid,
            is_disk: record.disk_socket.is_some(),
        })
    }));
    found.sort_by_key(|vm| vm.pid);
    found
}
