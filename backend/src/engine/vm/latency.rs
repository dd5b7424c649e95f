//! How long faults take.

use std::collections::HashMap;
use std::mem;
use std::time::Duration;

use ebb_policy::{Class, Tier, Time};

/// Latencies are counted in these steps.
const STEP_NS: u64 = 250;
/// Each doubling has four buckets, so a quantile is within a quarter.
const GROUPING_POWER: u8 = 2;
/// The last group of buckets also takes all that is above 33.6 seconds.
const MAX_STEPS_POWER: u8 = 27;

/// "Recent" is the current window and the one before.
const WINDOW_NS: u64 = 5_000_000_000;

#[derive(Clone, Debug)]
pub struct Histogram {
    steps: histogram::Histogram,
    pub sum: Duration,
}

impl Default for Histogram {
    fn default() -> Self {
        let steps = histogram::Histogram::new(GROUPING_POWER, MAX_STEPS_POWER);
        Self {
            steps: steps.expect("the powers are valid"),
            sum: Duration::ZERO,
        }
    }
}

impl Histogram {
    fn record(&mut self, latency: Duration) {
        let steps = u64::try_from(latency.as_nanos()).unwrap_or(u64::MAX) / STEP_NS;
        self.steps
            .increment(steps.min((1 << MAX_STEPS_POWER) - 1))
            .expect("it is in range");
        self.sum += latency;
    }

    fn add(&mut self, other: &Self) {
        self.steps = self
            .steps
            .wrapping_add(&other.steps)
            .expect("all have the same buckets");
        self.sum += other.sum;
    }

    pub fn count(&self) -> u64 {
        self.steps.as_slice().iter().sum()
    }

    /// Each doubling's upper bound in seconds, from a microsecond on, and how many fell within it.
    pub fn groups(&self) -> Vec<(f64, u64)> {
        let bounds = (GROUPING_POWER..MAX_STEPS_POWER).map(|power| (STEP_NS << power) as f64 / 1e9);
        let groups = self.steps.as_slice().chunks(1 << GROUPING_POWER);
        bounds
            .chain([f64::INFINITY])
            .zip(groups.map(|group| group.iter().sum()))
            .collect()
    }

    fn p99_ns(&self) -> Option<u64> {
        let bucket = self.steps.quantile_bucket(0.99).ok()??;
        Some((bucket.end() + 1) * STEP_NS)
    }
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
            let bucket = histogram.steps.iter().find(|it| it.count() == 1).unwrap();
            assert!(bucket.start() * STEP_NS <= ns);
            assert!(ns < (bucket.end() + 1) * STEP_NS || bucket.end() + 1 == 1 << MAX_STEPS_POWER);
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
