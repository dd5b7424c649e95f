//! The RAM that a process takes for itself, and that the kernel could not give to another.

use std::fs;
use std::ops::Add;
use std::path::Path;

use procfs_core::FromRead;
use procfs_core::process::Status;

/// What the kernel keeps for each thread: its stack and its records.
const THREAD_BYTES: u64 = 28 << 10;

#[derive(Clone, Copy, Debug, Default)]
pub struct OwnMemory {
    /// Files are left out, since their pages can be dropped. So are memfds, which hold guests and the pool.
    pub private_bytes: u64,
    /// Its page tables and its threads.
    pub kernel_bytes: u64,
}

/// The status in a process's folder. The kernel cuts its name short, even within a character.
pub fn status_in(folder: &Path) -> Option<Status> {
    let bytes = fs::read(folder.join("status")).ok()?;
    Status::from_read(String::from_utf8_lossy(&bytes).as_bytes()).ok()
}

impl OwnMemory {
    /// That of a process which has ended is none. Also returns its parent.
    pub fn with_parent(pid: u32) -> (Self, Option<u32>) {
        let Some(status) = status_in(Path::new(&format!("/proc/{pid}"))) else {
            return (Self::default(), None);
        };
        let memory = Self {
            private_bytes: status.rssanon.unwrap_or(0) << 10,
            kernel_bytes: (status.vmpte.unwrap_or(0) << 10) + status.threads * THREAD_BYTES,
        };
        (memory, status.ppid.try_into().ok())
    }

    pub fn of(pid: u32) -> Self {
        Self::with_parent(pid).0
    }
}

impl Add for OwnMemory {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            private_bytes: self.private_bytes + other.private_bytes,
            kernel_bytes: self.kernel_bytes + other.kernel_bytes,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_is_cut_within_a_character_hides_no_memory() {
        rustix::thread::set_name(c"données-de-l'été").unwrap();
        let id = rustix::thread::gettid().as_raw_pid().unsigned_abs();
        assert!(fs::read_to_string(format!("/proc/{id}/status")).is_err());
        assert!(OwnMemory::of(id).private_bytes > 0);
    }
}
