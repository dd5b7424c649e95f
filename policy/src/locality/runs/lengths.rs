//! How long a VM's runs are, and so how far it pays to read ahead.

use std::ops::RangeInclusive;

/// The unit of costs.
pub(super) const FAULT_COST: u64 = 128;

/// A run that outgrows this becomes a stream.
pub(super) const MAX_RUN_PAGES: usize = 64;
/// The guest waits for the whole read, so it must stay short.
pub(super) const MAX_AHEAD_PAGES: usize = 31;

/// The histogram averages about this many runs.
const MEMORY_RUNS: u64 = 64;
const RUN_WEIGHT: u64 = 1 << 12;
/// Lets a length that has not been seen lately come back.
const PRIOR_WEIGHT: u64 = RUN_WEIGHT / 16;
const REPLAN_RUNS: u32 = 8;
/// This many skipped runs age the histogram as much as one that is recorded.
const SKIPS_PER_RUN: u32 = 8;
/// If less weight than this has come as far as a fault, nothing is read ahead of it.
const EVIDENCE_WEIGHT: u64 = 5 * RUN_WEIGHT;
/// A boundary is believed to end a run if one run in this many gets so far.
const PLAUSIBLE_ODDS: u64 = 64;

/// What to read after a fault at some offset in a run.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Plan {
    /// The cheapest number of pages if the run's end is unknown.
    pub pages: usize,
    /// How far to look for its end.
    pub search_pages: usize,
}

#[derive(Debug)]
pub(super) struct Lengths {
    /// By the offset of a run's last page. The last entry holds all longer runs.
    weights: [u64; MAX_RUN_PAGES + 1],
    plans: [Plan; MAX_RUN_PAGES],
    /// The age of the plans, in skipped runs.
    age: u32,
    /// What a page costs that is read in vain.
    pub waste_cost: u64,
}

impl Default for Lengths {
    fn default() -> Self {
        Self {
            weights: [0; MAX_RUN_PAGES + 1],
            plans: [Plan::default(); MAX_RUN_PAGES],
            age: 0,
            waste_cost: 0,
        }
    }
}

impl Lengths {
    pub fn plan(&self, offset: usize) -> Plan {
        self.plans.get(offset).copied().unwrap_or_default()
    }

    /// A run that stands for `runs` has ended at one of these offsets.
    ///
    /// Prefetched pages do not fault, so the exact end is seldom known. The run is shared among the
    /// candidates in proportion to their weights, which is a step of expectation maximisation.
    pub fn record(&mut self, ends: RangeInclusive<usize>, runs: u64) {
        let (first, last) = ends.into_inner();
        let candidates = &mut self.weights[first.min(MAX_RUN_PAGES)..=last.min(MAX_RUN_PAGES)];
        let total: u64 = candidates.iter().map(|weight| weight + PRIOR_WEIGHT).sum();
        for weight in candidates {
            *weight += runs * RUN_WEIGHT * (*weight + PRIOR_WEIGHT) / total;
        }
        self.age(SKIPS_PER_RUN);
    }

    /// A run has ended that the histogram does not describe. Old evidence must fade all the same.
    pub fn skip(&mut self) {
        self.age(1);
    }

    fn age(&mut self, skips: u32) {
        self.age += skips;
        if self.age >= REPLAN_RUNS * SKIPS_PER_RUN {
            self.age = 0;
            self.replan();
            for weight in &mut self.weights {
                *weight -= *weight * u64::from(REPLAN_RUNS) / MEMORY_RUNS;
            }
        }
    }

    /// Minimises the expected cost of faults and waste, from the last offset back to the first.
    fn replan(&mut self) {
        let mut reaching = self.weights;
        // The cost from a fault at each offset onwards, weighted by the runs that get there.
        let mut costs = [0; MAX_RUN_PAGES + 1];
        costs[MAX_RUN_PAGES] = reaching[MAX_RUN_PAGES] * FAULT_COST;
        for offset in (0..MAX_RUN_PAGES).rev() {
            reaching[offset] += reaching[offset + 1];
            let runs = reaching[offset];
            let most_pages = if runs < EVIDENCE_WEIGHT {
                0
            } else {
                MAX_AHEAD_PAGES.min(MAX_RUN_PAGES - 1 - offset)
            };
            let ahead = &reaching[offset + 1..][..most_pages];
            let (mut best, mut waste) = ((costs[offset + 1], 0), 0);
            for (pages, users) in (1..).zip(ahead) {
                waste += (runs - users) * self.waste_cost;
                best = best.min((waste + costs[offset + 1 + pages], pages));
            }
            costs[offset] = runs * FAULT_COST + best.0;
            let search_pages = ahead.partition_point(|users| users * PLAUSIBLE_ODDS >= runs);
            self.plans[offset] = Plan {
                pages: best.1,
                search_pages: search_pages.max(best.1),
            };
        }
    }
}
