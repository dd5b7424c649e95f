//! How much RAM the host has.

use std::io;

use procfs_core::{FromRead, Meminfo};

/// The host's RAM.
#[derive(Clone, Copy, Debug)]
pub struct HostMemory {
    /// All of it.
    pub total_bytes: u64,
    /// What could be taken without swapping.
    pub available_bytes: u64,
}

impl HostMemory {
    /// Stands in for figures that cannot be read, and causes no reclaim.
    pub(crate) const UNKNOWN: Self = Self {
        total_bytes: 1 << 50,
        available_bytes: 1 << 50,
    };

    /// Asks the kernel.
    pub fn read() -> io::Result<Self> {
        let info = Meminfo::from_file("/proc/meminfo").map_err(io::Error::other)?;
        Ok(Self {
            total_bytes: info.mem_total,
            available_bytes: info.mem_available.ok_or(io::ErrorKind::InvalidData)?,
        })
    }
}
