//! How many distinct pages a guest touches in a given time, and the waits that follow from that.
//!
//! RAM that holds the pages of the last `t` seconds misses as often as that number grows at `t`. So the
//! growth of the footprint gives the whole curve, and no page has to leave for it.

use super::curve::{Curve, Point};
use crate::pager::BLOCK_PAGES;

/// Touches are told apart by their age, in spans that double up to this one.
pub const HORIZON_SECS: f64 = 20.0;
const SPANS: usize = 8;

/// What a survey keeps of its weight with each later one.
const KEPT_SHARE: f64 = 0.6;

/// A guest that touches this many times as much as it did has other work, of which earlier surveys say nothing.
const NEW_WORK_FACTOR: f64 = 2.0;

/// Pages by how long after a given moment each was first touched.
#[derive(Clone, Copy, Debug, Default)]
pub struct FirstTouches([f64; SPANS]);

/// The age at which a span ends.
fn end_of(span: usize) -> f64 {
    HORIZON_SECS * (span as f64 + 1.0 - SPANS as f64).exp2()
}

fn start_of(span: usize) -> f64 {
    span.checked_sub(1).map_or(0.0, end_of)
}

impl FirstTouches {
    /// The first end of a span beyond this age, if there is one.
    pub fn next_end(secs: f64) -> Option<f64> {
        (0..SPANS).map(end_of).find(|end| *end > secs)
    }

    fn total(&self) -> f64 {
        self.0.iter().sum()
    }

    /// So many pages were first touched between two ages.
    pub fn add(&mut self, pages: f64, from_secs: f64, to_secs: f64) {
        for (span, sum) in self.0.iter_mut().enumerate() {
            let overlap = to_secs.min(end_of(span)) - from_secs.max(start_of(span));
            *sum += pages * overlap.max(0.0) / (to_secs - from_secs);
        }
    }
}

/// What one survey found.
#[derive(Clone, Copy, Debug, Default)]
pub struct Findings {
    pub touches: FirstTouches,
    /// The pages that were watched, and the resident ones that they stand for.
    pub watched_pages: u64,
    pub resident_pages: u64,
    /// The VM's resident and stored pages when it began.
    pub used_pages: u64,
    /// How long it took by its own clock, how long the guest worked meanwhile, and on how many vCPUs.
    pub secs: f64,
    pub work_secs: f64,
    pub vcpu_secs: f64,
}

/// The mean of the recent surveys, each weighted by the work that it saw.
#[derive(Clone, Copy, Debug, Default)]
pub struct Footprint {
    touches: FirstTouches,
    resident_pages: f64,
    used_pages: u64,
    /// The pages that may be in use between two blocks of the last survey, as far as that counts.
    doubtful_pages: f64,
    weight: f64,
    pub vcpus: f64,
    /// The work that all surveys have seen.
    pub work_secs: f64,
}

impl Footprint {
    pub fn add(&mut self, found: &Findings) {
        // A survey of a guest at rest counts only until there is another.
        let weight = found.work_secs.max(f64::MIN_POSITIVE);
        let scale = found.resident_pages as f64 / found.watched_pages as f64;
        let is_new_work = scale * found.touches.total() > NEW_WORK_FACTOR * self.touches.total();
        self.weight = weight
            + if is_new_work {
                0.0
            } else {
                KEPT_SHARE * self.weight
            };
        let share = weight / self.weight;
        let blend = |mean: &mut f64, new: f64| *mean += share * (new - *mean);
        for (mean, new) in self.touches.0.iter_mut().zip(found.touches.0) {
            blend(mean, scale * new);
        }
        blend(&mut self.resident_pages, found.resident_pages as f64);
        blend(&mut self.vcpus, found.vcpu_secs / found.secs);
        self.doubtful_pages = share * (scale - 1.0).max(0.0) * f64::from(BLOCK_PAGES);
        self.used_pages = found.used_pages;
        self.work_secs += found.work_secs;
    }

    /// The waits in a second at each size, for a VM that has `used_pages` now.
    ///
    /// What it has gained since the last survey may all be in use. Pages that were not touched within
    /// the horizon are taken to be alike, which errs on the side of more waits.
    pub fn curve(&self, used_pages: u64) -> Curve {
        let growth = used_pages.saturating_sub(self.used_pages) as f64;
        let (mut points, mut pages) = (Vec::new(), growth + self.doubtful_pages);
        for (span, touched) in self.touches.0.into_iter().enumerate() {
            points.push(Point {
                pages: pages + touched / 2.0,
                value: touched / (end_of(span) - start_of(span)),
            });
            pages += touched;
        }
        points.push(Point {
            pages: pages.max(growth + self.resident_pages),
            value: 0.0,
        });
        Curve::falling(points)
    }
}
