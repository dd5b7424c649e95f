//! How much RAM the host has, and each of its NUMA nodes.

use std::fs;
use std::io;

use procfs_core::{FromRead, Meminfo};

use super::numa::Nodes;

/// A part of the host's RAM.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub total_bytes: u64,
    /// What could not be freed without swapping.
    pub used_bytes: u64,
}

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

    /// The part on `nodes`. No node has a `MemAvailable`, so each bears its share of what the host's
    /// leaves out of the free pages and the caches.
    pub(crate) fn usage_on(self, nodes: Nodes) -> Usage {
        let (mut own, mut all_loose_bytes) = (Usage::default(), 0);
        for node in Nodes::all().iter() {
            let usage = node_usage(node);
            all_loose_bytes += usage.total_bytes - usage.used_bytes;
            if nodes.contains(node) {
                own.total_bytes += usage.total_bytes;
                own.used_bytes += usage.used_bytes;
            }
        }
        own.used_bytes += self.share(all_loose_bytes.saturating_sub(self.available_bytes), own);
        own
    }

    /// As much of `bytes` as `part` is of the host.
    pub(crate) fn share(self, bytes: u64, part: Usage) -> u64 {
        let product = u128::from(bytes) * u128::from(part.total_bytes);
        u64::try_from(product / u128::from(self.total_bytes.max(1))).unwrap_or(bytes)
    }
}

/// Counts all of a node's caches as free.
fn node_usage(node: usize) -> Usage {
    let path = format!("/sys/devices/system/node/node{node}/meminfo");
    let text = fs::read_to_string(path).unwrap_or_default();
    let bytes = |key: &str| {
        let mut words = text.split_whitespace().skip_while(|word| *word != key);
        words
            .nth(1)
            .and_then(|kib| kib.parse().ok())
            .unwrap_or(0_u64)
            << 10
    };
    let loose = [
        "MemFree:",
        "Active(file):",
        "Inactive(file):",
        "KReclaimable:",
    ]
    .map(bytes);
    let total_bytes = bytes("MemTotal:");
    Usage {
        total_bytes,
        used_bytes: total_bytes.saturating_sub(loose.iter().sum()),
    }
}
