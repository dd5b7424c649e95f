//! How long faults take. Each VM counts its own, under a lock that its fault thread holds anyway.

use std::collections::HashMap;
use std::mem;
use std::time::Duration;

use ebb_policy::{Class, Tier, Time};

/// Buckets double in width from one group to the next, so a quantile is within a quarter.
const GROUP_BUCKETS: usize = 4;
const NARROWEST_NS: u64 = 250;
/// The first group ends at a microsecond, and the last takes all that is above 16.8 seconds.
const GROUPS: usize = 26;
const BUCKETS: usize = GROUPS * GROUP_BUCKETS;

/// "Recent" is the current window and the one before.
const WINDOW_NS: u64 = 5_000_000_000;

#[derive(Clone, Debug)]
pub struct Histogram {
    counts: [u64; BUCKETS],
    pub sum: Duration,
}

impl Default for Histogram {
    fn default() -> Self {
        Self {
            counts: [0; BUCKETS],
            sum: Duration::ZERO,
        }
    }
}

impl Histogram {
    fn record(&mut self, latency: Duration) {
        let steps = usize::try_from(latency.as_nanos() / u128::from(NARROWEST_NS));
        let steps = steps.unwrap_or(usize::MAX);
        let doublings = (steps / GROUP_BUCKETS).max(1).ilog2() as usize;
        let bucket = doublings * GROUP_BUCKETS + (steps >> doublings);
        self.counts[bucket.min(BUCKETS - 1)] += 1;
        self.sum += latency;
    }

    fn add(&mut self, other: &Self) {
        for (count, more) in self.counts.iter_mut().zip(other.counts) {
            *count += more;
        }
        self.sum += other.sum;
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// Each group's upper bound in seconds, and how many fell within the group.
    pub fn groups(&self) -> Vec<(f64, u64)> {
        let bounds = (1..GROUPS).map(|group| start_ns(group * GROUP_BUCKETS) as f64 / 1e9);
        let counts = self.counts.chunks(GROUP_BUCKETS);
        bounds
            .chain([f64::INFINITY])
            .zip(counts.map(|group| group.iter().sum()))
            .collect()
    }

    fn p99_ns(&self) -> Option<u64> {
        let (mut slower, tail) = (0, self.count() / 100);
        let bucket = self.counts.iter().rposition(|count| {
            slower += count;
            slower > tail
        });
        bucket.map(|bucket| start_ns(bucket + 1))
    }
}

fn start_ns(bucket: usize) -> u64 {
    let doublings = (bucket / GROUP_BUCKETS).saturating_sub(1);
    (((bucket - doublings * GROUP_BUCKETS) as u64) << doublings) * NARROWEST_NS
}

pub type Histograms = HashMap<(Class, Tier), Histogram>;

/// One VM's waits for evicted pages.
#[derive(Debug, Default)]
pub struct Latencies {
    /// What the host's totals do not have yet.
    unreported: Histograms,
    window: u64,
    current: Histogram,
    previous: Histogram,
}

impl Latencies {
    pub fn record(&mut self, class: Class, tier: Tier, since: Time, now: Time) {
        self.advance(now);
        self.current.record(now - since);
        let histogram = self.unreported.entry((class, tier)).or_default();
        histogram.record(now - since);
    }

    /// Moves the counts to the host's `totals`, which so never fall when a VM goes.
    pub fn report(&mut self, totals: &mut Histograms) {
        for (key, histogram) in self.unreported.drain() {
            totals.entry(key).or_default().add(&histogram);
        }
    }

    pub fn recent_p99_ns(&mut self, now: Time) -> Option<u64> {
        self.advance(now);
        let mut recent = self.current.clone();
        recent.add(&self.previous);
        recent.p99_ns()
    }

    fn advance(&mut self, now: Time) {
        let passed = (now.0 / WINDOW_NS).saturating_sub(self.window);
        for _ in 0..passed.min(2) {
            self.previous = mem::take(&mut self.current);
        }
        self.window += passed;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_latency_falls_between_its_buckets_bounds() {
        for ns in (0..40).flat_map(|power| [(1 << power) - 1, 1 << power, 1000 << (power / 2)]) {
            let mut histogram = Histogram::default();
            histogram.record(Duration::from_nanos(ns));
            let bucket = histogram.counts.iter().position(|n| *n == 1).unwrap();
            assert!(start_ns(bucket) <= ns);
            assert!(ns < start_ns(bucket + 1) || bucket == BUCKETS - 1);
            let (bound, _) = histogram.groups().into_iter().find(|g| g.1 == 1).unwrap();
            assert!(ns as f64 / 1e9 < bound);
        }
    }

    #[test]
    fn the_recent_p99_leaves_out_the_slowest_hundredth_and_fades() {
        let (mut latencies, now) = (Latencies::default(), Time(9 * WINDOW_NS));
        for ns in [[9_000].repeat(90), [90_000].repeat(9), vec![9_000_000]].concat() {
            latencies.record(Class::BestEffort, Tier::Ssd, Time(now.0 - ns), now);
        }
        assert_eq!(latencies.recent_p99_ns(now), Some(96_000));
        assert_eq!(latencies.recent_p99_ns(Time(10 * WINDOW_NS)), Some(96_000));
        assert_eq!(latencies.recent_p99_ns(Time(11 * WINDOW_NS)), None);
    }
}
