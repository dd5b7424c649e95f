//! What follows from one estimate. Each part is worked out once, and only if it is asked for.

use std::sync::Arc;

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
    pub fn worth(&mut self, demand: u64, bounds: Bounds) -> &(u64, Vec<Slope>) {
        self.worth.get_or_insert_with(|| {
            let need = self.estimate.need(SETPOINT * self.bound, bounds);
            let most = demand + demand / 2;
            (need, self.estimate.slopes(need.min(most), most, bounds))
        })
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
