//! Guests use more memory than they are allowed, and notice nothing.

mod direct_io;
mod linux;
mod programs;
mod qemu;
mod races;
mod storage;
mod workloads;

/// A limit, and the tenth by which a VM may pass it.
const fn with_margin(limit_bytes: u64) -> u64 {
    limit_bytes + limit_bytes / 10
}
