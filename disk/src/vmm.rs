//! Carries out the daemon's orders, in the part that a VMM plays for a VM.

use std::os::fd::OwnedFd;
use std::process;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ebb_frontend::Vmm;
use ebb_protocol::VmName;
use ebb_protocol::plugin::UNUSED_DISK_MARKER;
use rustix::fs::{MemfdFlags, memfd_create};

use crate::blocks::BlockSet;
use crate::socket::SocketFile;
use crate::{sys, warn};

/// Whether anyone would miss the disk.
pub struct Usage {
    has_vmm: AtomicBool,
    /// Shows the daemon, also one that starts later, that a VMM has left and no other has come.
    unused_marker: Mutex<Option<OwnedFd>>,
    written: Mutex<BlockSet>,
}

impl Usage {
    pub fn new(disk_bytes: u64) -> Self {
        Self {
            has_vmm: AtomicBool::new(false),
            unused_marker: Mutex::default(),
            written: Mutex::new(BlockSet::empty(disk_bytes)),
        }
    }

    pub fn set_has_vmm(&self, has_vmm: bool) {
        self.has_vmm.store(has_vmm, Ordering::SeqCst);
        // Without the marker, only a warning is lost.
        let marker = (!has_vmm).then(|| memfd_create(UNUSED_DISK_MARKER, MemfdFlags::CLOEXEC));
        let mut kept = self
            .unused_marker
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        *kept = marker.and_then(Result::ok);
    }

    /// The blocks that hold data. A request keeps the lock for as long as it works on the content.
    pub fn written(&self) -> MutexGuard<'_, BlockSet> {
        self.written.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct DiskVmm {
    pub name: VmName,
    pub socket: SocketFile,
    pub usage: Arc<Usage>,
}

impl DiskVmm {
    fn exit(&self, status: i32) -> ! {
        self.socket.remove();
        process::exit(status)
    }
}

impl Vmm for DiskVmm {
    fn unmap(&self, address: u64, len: u64) {
        sys::drop_page_table_entries(address, len);
    }

    fn warn(&self, message: &str) {
        warn(&self.name, message);
    }

    fn stop(&self, message: &str) {
        self.warn(message);
        self.exit(1)
    }

    fn disk_socket(&self) -> Option<String> {
        Some(self.socket.path().display().to_string())
    }

    fn remove_disk(&self) -> String {
        // Waiting could deadlock, since a request may wait for this thread. Once taken, the lock is
        // kept to the end, so that no write is acknowledged after the check.
        let written = self.usage.written.try_lock();
        let is_empty = written.as_ref().is_ok_and(|blocks| blocks.is_empty());
        if is_empty || !self.usage.has_vmm.load(Ordering::SeqCst) {
            self.exit(0)
        }
        "a VMM is connected and the disk holds data; end the VMM, or run `swapoff` and \
         `blkdiscard` on the disk in the guest"
            .into()
    }
}
