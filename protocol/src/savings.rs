//! The RAM that paging saves, by what saves it.

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

/// Bytes of guest memory that take no RAM. The parts add up to the evicted memory less the pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Savings {
    /// Same-filled pages.
    pub zero: u64,
    /// Pages that need no record of their own, because an equal page has one.
    pub sharing: u64,
    /// What the pool's records would take uncompressed, less the RAM that they take.
    pub compression: u64,
    /// The other pages on flash.
    pub ssd: u64,
    /// The other pages on hard disks.
    pub hdd: u64,
    /// The other pages in remote RAM.
    pub remote: u64,
}

impl Savings {
    /// Each part's name and size.
    pub fn named(&self) -> [(&'static str, u64); 6] {
        [
            ("zero", self.zero),
            ("sharing", self.sharing),
            ("compression", self.compression),
            ("ssd", self.ssd),
            ("hdd", self.hdd),
            ("remote", self.remote),
        ]
    }
}

impl AddAssign for Savings {
    fn add_assign(&mut self, other: Self) {
        self.zero += other.zero;
        self.sharing += other.sharing;
        self.compression += other.compression;
        self.ssd += other.ssd;
        self.hdd += other.hdd;
        self.remote += other.remote;
    }
}
