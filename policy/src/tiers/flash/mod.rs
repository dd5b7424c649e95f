//! Limits on the use of a device: how much to write to it in a day, and when writes should make way for reads.
//!
//! Waits are matched to the device's own speed, as in "FlashVM: Virtual Memory Management on Flash".

#[cfg(test)]
mod tests;

use std::time::Duration;

use crate::{Class, PAGE_BYTES, Time};

const DAY_NANOS: i128 = 24 * 60 * 60 * 1_000_000_000;
/// An idle device saves up its allowance for at most an hour.
const SAVED_NANOS: i128 = DAY_NANOS / 24;

/// Spreads a daily allowance of writes over the day. It starts with an hour's share.
#[derive(Clone, Debug)]
pub struct WriteBudget {
    bytes_per_day: i128,
    /// Bytes times [`DAY_NANOS`], so that no fraction is lost however often it is asked.
    credit: i128,
    updated: Time,
}

impl WriteBudget {
    /// A budget of zero allows nothing.
    pub fn new(bytes_per_day: u64) -> Self {
        let bytes_per_day = i128::from(bytes_per_day);
        Self {
            bytes_per_day,
            credit: bytes_per_day * SAVED_NANOS,
            updated: Time::default(),
        }
    }

    /// Whether a write may start. It may overdraw the budget, and later ones then wait longer.
    pub fn allows(&mut self, now: Time) -> bool {
        self.earn(now);
        self.credit > 0
    }

    /// Counts a write.
    pub fn spend(&mut self, bytes: u64, now: Time) {
        self.earn(now);
        self.credit = self.credit.saturating_sub(i128::from(bytes) * DAY_NANOS);
    }

    fn earn(&mut self, now: Time) {
        let elapsed_nanos = i128::from(now.0.saturating_sub(self.updated.0));
        let earned = self.bytes_per_day.saturating_mul(elapsed_nanos);
        self.credit = (self.credit.saturating_add(earned)).min(self.bytes_per_day * SAVED_NANOS);
        self.updated = self.updated.max(now);
    }
}

/// Latency-critical reads still count as going on for this long after one has ended.
const RECENT: Duration = Duration::from_millis(250);
/// A read is slow when it takes this many times as long as on a quiet device.
const SLOW_FACTOR: f64 = 2.0;
/// Some reads are slow on any device. Writes are to blame once those beside them are slow this many times
/// as often as the others, and this share more.
const BLAME_FACTOR: f64 = 2.0;
const BLAME_MARGIN: f64 = 0.1;
/// How many reads those shares are averaged over.
const SHARE_READS: f64 = 128.0;
/// At worst a writer waits this many times as long as a write takes, so it keeps a fifth of the time.
const MOST_WRITES_WAITED: f64 = 4.0;
const LONGEST_DELAY: Duration = Duration::from_millis(100);
/// Pressure rises faster than it falls, because it is the tail of the latency that matters.
const PRESSURE_RISE: f64 = 1.0 / 4.0;
const PRESSURE_FALL: f64 = 1.0 / 32.0;
const NEGLIGIBLE_PRESSURE: f64 = 1.0 / 64.0;
const CONTENDED_READ_BYTES: usize = 32 << 10;
const UNCONTENDED_READ_BYTES: usize = 4 << 20;

/// A moving average in which each sample weighs an eighth.
#[derive(Clone, Copy, Debug, Default)]
struct Average(Option<f64>);

impl Average {
    fn add(&mut self, sample: f64) {
        self.0 = Some(self.0.map_or(sample, |mean| mean + (sample - mean) / 8.0));
    }

    fn get(self) -> f64 {
        self.0.unwrap_or_default()
    }
}

/// How many of some reads are slow.
#[derive(Clone, Copy, Debug, Default)]
struct SlowShare {
    share: f64,
    reads: f64,
}

impl SlowShare {
    fn add(&mut self, is_slow: bool) {
        self.reads = (self.reads + 1.0).min(SHARE_READS);
        self.share += (f64::from(u8::from(is_slow)) - self.share) / self.reads;
    }
}

/// Learns one device's speed, and slows other work while writes measurably delay latency-critical reads.
#[derive(Clone, Debug, Default)]
pub struct Throttle {
    read_seconds: Average,
    /// What a read takes with no write in its way.
    quiet_read_seconds: Average,
    /// Of latency-critical reads.
    slow_beside_writes: SlowShare,
    slow_alone: SlowShare,
    write_seconds: Average,
    write_pages: Average,
    last_write: Option<Time>,
    last_critical_read: Option<Time>,
    /// From 0, when no latency-critical read is harmed, to 1, when all are.
    pressure: f64,
}

impl Throttle {
    /// A read for a VM of this class has just ended.
    pub fn handle_read(&mut self, latency: Duration, class: Class, now: Time) {
        let seconds = latency.as_secs_f64();
        // The next write of a batch may have begun, and says so only when it ends.
        let reach = latency + Duration::from_secs_f64(self.write_seconds.get());
        let is_beside_writes = self.last_write.is_some_and(|end| now - end <= reach);
        let quiet_seconds = self.quiet_read_seconds.0.unwrap_or(seconds);
        let is_slow = seconds > SLOW_FACTOR * quiet_seconds;
        self.read_seconds.add(seconds);
        // A first measure that was taken beside writes may be far too high.
        if !is_beside_writes
            || seconds * SLOW_FACTOR < quiet_seconds
            || self.quiet_read_seconds.0.is_none()
        {
            self.quiet_read_seconds.add(seconds);
        }
        if class == Class::LatencyCritical {
            match is_beside_writes {
                true => self.slow_beside_writes.add(is_slow),
                false => self.slow_alone.add(is_slow),
            }
            self.handle_critical_read(is_beside_writes && is_slow, now);
        }
    }

    /// A write has just ended.
    pub fn handle_write(&mut self, bytes: u64, took: Duration, now: Time) {
        self.write_seconds.add(took.as_secs_f64());
        self.write_pages.add(bytes as f64 / PAGE_BYTES as f64);
        self.last_write = self.last_write.max(Some(now));
    }

    /// How long background writes, cleaning and discards should wait before their next request.
    pub fn delay(&self, now: Time) -> Duration {
        if !self.is_active(now) {
            return Duration::ZERO;
        }
        let seconds = self.pressure * MOST_WRITES_WAITED * self.write_seconds.get();
        Duration::from_secs_f64(seconds.min(LONGEST_DELAY.as_secs_f64()))
    }

    /// The most that each best-effort VM should have in flight in reads.
    pub fn best_effort_read_bytes(&self, now: Time) -> usize {
        if self.is_active(now) {
            CONTENDED_READ_BYTES
        } else {
            UNCONTENDED_READ_BYTES
        }
    }

    /// The moving average of what a read takes. Zero before any read.
    pub fn read_latency(&self) -> Duration {
        Duration::from_secs_f64(self.read_seconds.get())
    }

    /// The time to write a page over the time to read one. One until both are known.
    pub fn write_cost(&self) -> f64 {
        let cost = self.write_seconds.get() / self.write_pages.get() / self.read_seconds.get();
        if cost.is_finite() { cost } else { 1.0 }
    }

    fn handle_critical_read(&mut self, harmed: bool, now: Time) {
        if !self.serves_critical_reads(now) {
            self.pressure = 0.0;
        }
        if harmed {
            self.pressure += (1.0 - self.pressure) * PRESSURE_RISE;
        } else {
            self.pressure -= self.pressure * PRESSURE_FALL;
        }
        self.last_critical_read = self.last_critical_read.max(Some(now));
    }

    fn is_active(&self, now: Time) -> bool {
        let blameless_share = BLAME_FACTOR * self.slow_alone.share + BLAME_MARGIN;
        self.serves_critical_reads(now)
            && self.pressure >= NEGLIGIBLE_PRESSURE
            && self.slow_beside_writes.share > blameless_share
    }

    fn serves_critical_reads(&self, now: Time) -> bool {
        (self.last_critical_read).is_some_and(|end| now - end < RECENT)
    }
}
