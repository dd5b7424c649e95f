//! Modelled devices. Each takes a request and says when it ends; neither holds any data.

mod hard_disk;
mod ssd;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use hard_disk::{HardDisk, HardDiskConfig};
pub use ssd::{Ssd, SsdConfig, SsdCounts};

fn transfer_time(bytes: u64, bytes_per_second: u64) -> Duration {
    let nanos = u128::from(bytes) * 1_000_000_000 / u128::from(bytes_per_second.max(1));
    Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX))
}
