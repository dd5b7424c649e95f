//! How often a VM would wait with each number of resident pages, for each second that it is not stalled.
//!
//! From its present size up, that is measured: each wait says what size would have saved it. Below, it
//! follows from the samples, and from what was measured when the VM last had so little.

use std::iter;

use super::curve::{Curve, Point};
use super::{Sizes, whole};
use crate::replacement::Usage;

/// Sizes lie on a logarithmic scale that starts here.
const FIRST_PAGES: f64 = 256.0;
const STEPS_PER_DOUBLING: f64 = 16.0;

/// The time constant of the measured rates, and of those that are only remembered.
pub const WINDOW_SECS: f64 = 4.0;
const MEMORY_SECS: f64 = 20.0;

#[derive(Clone, Copy, Debug, Default)]
struct Step {
    /// The waits of this period that the next step would have saved, and this one not.
    new_waits: f64,
    waits_per_sec: f64,
    /// How much time that rate rests on.
    secs: f64,
}

#[derive(Debug, Default)]
pub struct Misses {
    steps: Vec<Step>,
}

fn step_of(pages: u64) -> usize {
    let step = whole(STEPS_PER_DOUBLING * (pages as f64 / FIRST_PAGES).log2());
    usize::try_from(step).unwrap_or(0)
}

fn pages_at(step: usize) -> f64 {
    FIRST_PAGES * (step as f64 / STEPS_PER_DOUBLING).exp2()
}

impl Misses {
    /// With `pages` resident, the VM would have been spared these waits.
    pub fn record(&mut self, pages: u64, waits: f64) {
        self.reach(pages).new_waits += waits;
    }

    /// Ends a period of `secs`, in which the VM had at least these sizes and worked for `work_secs`.
    pub fn close_period(&mut self, sizes: Sizes, secs: f64, work_secs: f64) {
        self.reach(sizes.used_pages);
        let (kept, remembered) = ((-secs / WINDOW_SECS).exp(), (-secs / MEMORY_SECS).exp());
        let (present, mut waits) = (step_of(sizes.resident_pages), 0.0);
        for (at, step) in self.steps.iter_mut().enumerate().rev() {
            waits += std::mem::take(&mut step.new_waits);
            step.secs *= kept;
            if at >= present {
                step.secs += work_secs;
                step.waits_per_sec += (waits - step.waits_per_sec * work_secs) / step.secs;
            } else {
                step.waits_per_sec *= remembered;
            }
        }
    }

    pub fn curve(&self, sizes: Sizes, usage: &Usage) -> Curve {
        let (resident, used) = (sizes.resident_pages as f64, sizes.used_pages as f64);
        let present = step_of(sizes.resident_pages);
        let measured = |step: usize| self.steps.get(step).map_or(0.0, |it| it.waits_per_sec);
        let point = |pages, value| Point { pages, value };

        let own = point(
            resident,
            if resident < used {
                measured(present)
            } else {
                0.0
            },
        );
        let larger = (present + 1..).map(|step| point(pages_at(step), measured(step)));
        let larger = larger.take_while(|it| it.pages < used);
        let larger = Vec::from_iter(larger.chain([point(used, 0.0)]));

        // Replacement keeps no page that is worth less than those that it has evicted.
        let least_slope = (larger.iter()).fold(0.0, |slope, it| own.slope_to(*it).max(slope));
        let sampled = sampled_curve(sizes, usage);
        let smaller = (0..present).map(|step| (pages_at(step), measured(step)));
        let smaller = iter::once((0.0, 0.0))
            .chain(smaller)
            .map(|(pages, remembered)| {
                let more = sampled.at(pages).max(least_slope * (resident - pages));
                point(pages, (own.value + more).max(remembered))
            });

        Curve::falling(smaller.chain([own]).chain(larger).collect())
    }

    fn reach(&mut self, pages: u64) -> &mut Step {
        let step = step_of(pages);
        self.steps
            .resize(self.steps.len().max(step + 1), Step::default());
        &mut self.steps[step]
    }
}

/// The further waits at each smaller size, as the samples forecast them.
fn sampled_curve(sizes: Sizes, usage: &Usage) -> Curve {
    let mut point = Point {
        pages: sizes.resident_pages as f64,
        value: 0.0,
    };
    let mut points = vec![point];
    for &(pages, touches_per_sec) in &usage.groups {
        point.pages -= pages as f64;
        point.value += pages as f64 * touches_per_sec;
        points.push(point);
    }
    points.reverse();
    Curve(points)
}
