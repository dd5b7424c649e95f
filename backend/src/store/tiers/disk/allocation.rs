//! Keeps ext4's lock on a sparse swap file from holding reads up.
//!
//! Before Linux 7.3, a write into a hole locks the file until the device has answered. A write into
//! allocated space shares the lock with reads, so space is allocated first, for many writes at a time.
//!
//! Allocating and punching lock the file too. Reads would queue behind either while it waited for a write,
//! so here they wait for the writes first.

use std::fs::File;
use std::io;
use std::ops::Range;

use parking_lot::{RwLock, RwLockWriteGuard};
use rangemap::RangeSet;
use rustix::fs::fstatfs;

use crate::sabotage::is_taken_out;
use crate::sys::holes;

/// What is known to be no hole. Each write in flight shares the lock.
#[derive(Default)]
pub struct Allocation(RwLock<RangeSet<u64>>);

impl Allocation {
    /// `None` on a file system whose reads do not wait for its writes.
    pub fn of(file: &File) -> Option<Self> {
        let is_ext4 = fstatfs(file).is_ok_and(|system| system.f_type == libc::EXT4_SUPER_MAGIC);
        (is_ext4 && !is_taken_out!("allocation")).then(Self::default)
    }

    /// Calls `write` once `bytes` are allocated. `ahead` says what to allocate if they are not.
    pub fn write<T>(
        &self,
        file: &File,
        bytes: &Range<u64>,
        ahead: impl FnOnce() -> Range<u64>,
        write: impl FnOnce() -> T,
    ) -> T {
        let has_hole = |known: &RangeSet<u64>| known.gaps(bytes).next().is_some();
        let mut known = self.0.read();
        if has_hole(&known) {
            drop(known);
            let mut alone = self.0.write();
            if has_hole(&alone) {
                let range = ahead();
                // If this fails, each write allocates for itself or reports why it cannot.
                let _ = holes::allocate(file, range.clone());
                alone.insert(range);
            }
            known = RwLockWriteGuard::downgrade(alone);
        }
        let outcome = write();
        drop(known);
        outcome
    }

    pub fn punch(&self, file: &File, bytes: Range<u64>) -> io::Result<()> {
        let mut known = self.0.write();
        known.remove(bytes.clone());
        holes::punch(file, bytes)
    }
}
