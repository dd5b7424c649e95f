//! A modelled hard disk: one head and one queue, served in order.

use std::ops::Range;
use std::time::Duration;

use super::transfer_time;
use crate::Time;

/// A hard disk's speed. The default is a 7,200 rpm drive that takes 8 ms to reach a sector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HardDiskConfig {
    /// Moving the arm. It is the same for any distance, so that a small file stands for a large disk.
    pub seek: Duration,
    /// One turn of the platter. Half of it passes after each seek.
    pub rotation: Duration,
    /// The rate at which bytes pass under the head.
    pub bytes_per_second: u64,
}

impl Default for HardDiskConfig {
    fn default() -> Self {
        Self {
            seek: Duration::from_micros(3833),
            rotation: Duration::from_micros(8334),
            bytes_per_second: 150_000_000,
        }
    }
}

/// A modelled hard disk, with no write cache.
#[derive(Clone, Debug, Default)]
pub struct HardDisk {
    config: HardDiskConfig,
    /// The byte after the last request. The first request always seeks.
    head: Option<u64>,
    busy_until: Time,
}

impl HardDisk {
    /// An idle disk.
    pub fn new(config: HardDiskConfig) -> Self {
        Self {
            config,
            ..Self::default()
        }
    }

    /// When a read of these bytes, asked for at `now`, ends.
    pub fn read(&mut self, range: Range<u64>, now: Time) -> Time {
        let transfer = self.passing_time(range.end.saturating_sub(range.start));
        self.busy_until = self.busy_until.max(now) + self.reaching_time(range.start) + transfer;
        self.head = Some(range.end);
        self.busy_until
    }

    /// When a write ends. It costs the same as a read.
    pub fn write(&mut self, range: Range<u64>, now: Time) -> Time {
        self.read(range, now)
    }

    /// A hard disk has nothing to do for a discard.
    pub fn discard(&mut self, _range: Range<u64>, now: Time) -> Time {
        now
    }

    /// A short way forward, the head just lets the bytes between pass.
    fn reaching_time(&self, offset: u64) -> Duration {
        let seeking = self.config.seek + self.config.rotation / 2;
        let gap_bytes = self.head.and_then(|head| offset.checked_sub(head));
        gap_bytes.map_or(seeking, |bytes| self.passing_time(bytes).min(seeking))
    }

    fn passing_time(&self, bytes: u64) -> Duration {
        transfer_time(bytes, self.config.bytes_per_second)
    }
}
