//! Counts a workload's operations, their latencies and the damage that they find.

use crate::clock::Clock;
use crate::reply::{Damage, Report};

/// Each doubling of latency has 32 buckets, which keeps percentiles within 2%.
const STEP_BITS: u32 = 5;
const BUCKETS: usize = 40 << STEP_BITS;

pub struct Tally {
    ops: u64,
    errors: u64,
    damage: Option<Damage>,
    latencies: [u64; BUCKETS],
}

impl Tally {
    pub const EMPTY: Self = Self {
        ops: 0,
        errors: 0,
        damage: None,
        latencies: [0; BUCKETS],
    };

    pub fn ops(&self) -> u64 {
        self.ops
    }

    pub fn record(&mut self, cycles: u64, outcome: Result<(), Damage>) {
        self.ops += 1;
        self.latencies[bucket_of(cycles)] += 1;
        if let Err(damage) = outcome {
            self.errors += 1;
            self.damage.get_or_insert(damage);
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.ops += other.ops;
        self.errors += other.errors;
        self.damage = self.damage.or(other.damage);
        for (sum, count) in self.latencies.iter_mut().zip(&other.latencies) {
            *sum += count;
        }
    }

    pub fn report(&self, cycles: u64, clock: Clock) -> Report {
        Report {
            ops: self.ops,
            errors: self.errors,
            elapsed: clock.duration(cycles),
            p50: clock.duration(self.percentile(50)),
            p99: clock.duration(self.percentile(99)),
            damage: self.damage,
        }
    }

    fn percentile(&self, percent: u64) -> u64 {
        let rank = (self.ops * percent).div_ceil(100);
        let mut seen = 0;
        let bucket = self.latencies.iter().position(|count| {
            seen += count;
            seen >= rank
        });
        bucket.map_or(0, middle_of)
    }
}

fn bucket_of(cycles: u64) -> usize {
    let shift = (cycles | 1).ilog2().saturating_sub(STEP_BITS);
    let bucket = (u64::from(shift) << STEP_BITS) + (cycles >> shift);
    usize::try_from(bucket).map_or(BUCKETS - 1, |bucket| bucket.min(BUCKETS - 1))
}

fn middle_of(bucket: usize) -> u64 {
    let shift = (bucket >> STEP_BITS).saturating_sub(1);
    let steps = (bucket - (shift << STEP_BITS)) as u64;
    (steps << shift) + (1 << shift) / 2
}
