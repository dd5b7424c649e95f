//! How much RAM the host has.

use std::fs;
use std::io;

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
        Self::parse(&fs::read_to_string("/proc/meminfo")?)
    }

    pub(crate) fn parse(text: &str) -> io::Result<Self> {
        let bytes = |key: &str| {
            let kib = text
                .lines()
                .find_map(|line| line.strip_prefix(key)?.strip_suffix("kB"));
            let kib = kib.and_then(|kib| kib.trim().parse::<u64>().ok());
            kib.map(|kib| kib << 10).ok_or(io::ErrorKind::InvalidData)
        };
        Ok(Self {
            total_bytes: bytes("MemTotal:")?,
            available_bytes: bytes("MemAvailable:")?,
        })
    }
}
