//! What follows from one estimate. Each part is worked out once, and only if it is asked for.

use std::sync::Arc;

use crate::Class;
use crate::cost::{Bounds, Estimate, SETPOINT, Slope, Split};

#[derive(Debug)]
pub struct Needs {
    pub estimate: Arc<Estimate>,
    /// What the VM had when that was made.
    pub held_pages: u64,
    /// The resident pages that would keep it well within its bound with no pool.
    pub calm_pages: u64,
    bound: f64,
    worth: Option<(u64, Vec<Slope>)>,
    /// The total for which the pool was last chosen.
    split_for: Option<u64>,
}

impl Needs {
    pub fn new(estimate: &Arc<Estimate>, held_pages: u64, bound: f64) -> Self {
        Self {
            estimate: Arc::clone(estimate),
            held_pages,
            calm_pages: estimate.resident_need(SETPOINT * bound / 2.0),
            bound,
            worth: None,
            split_for: None,
        }
    }

    /// The RAM that keeps the VM within its bound, and what more is worth as far as its `demand` may grow.
    ///
    /// A survey may show that it needs less than its samples say. It does not show which pages, so a VM that is
    /// cut by it waits for some. A latency-critical one is therefore left until the samples have caught up.
    pub fn worth(&mut self, demand: u64, bounds: Bounds, class: Class) -> &(u64, Vec<Slope>) {
        self.worth.get_or_insert_with(|| {
            let with_need = |it| (it, Estimate::need(it, SETPOINT * self.bound, bounds));
            let sampled = with_need(&self.estimate);
            let surveyed = (self.estimate.surveyed.as_deref())
                .filter(|_| class == Class::BestEffort)
                .map(with_need);
            let (estimate, need) = surveyed.filter(|it| it.1 < sampled.1).unwrap_or(sampled);
            let most = demand + demand / 2;
            (need, estimate.slopes(need.min(most), most, bounds))
        })
    }

    /// Whether the need, if that has been worked out, is more than the VM had.
    pub fn exceed_holding(&self) -> bool {
        (self.worth.as_ref()).is_some_and(|(need, _)| *need > self.held_pages)
    }

    /// The best pool within `total_pages`. It is chosen again only if that has changed much.
    pub fn split(&mut self, total_pages: u64, present: Split, bounds: Bounds) -> Split {
        if (self.split_for).is_some_and(|before| before.abs_diff(total_pages) <= before / 8) {
            return present;
        }
        self.split_for = Some(total_pages);
        self.estimate.split(total_pages, present, bounds)
    }
}
