//! What a VM needs while it works, for an operator who sizes a host.
//!
//! An [`Estimate`] is of the last few seconds. A sizing rests on surveys too, and stands while the guest rests.

use std::sync::Arc;
use std::time::Duration;

use ebb_protocol::Basis;

use super::{Bounds, Costs, Estimate, SETPOINT};
use crate::watermarks::most_headroom_pages;

/// The part of an advised stall that waits may take. A VM that pages also runs on smaller pages and shares cores
/// with the daemon, by which real programs lose as much again.
const WAIT_SHARE: f64 = SETPOINT / 2.0;

/// One VM's curve, and what that rests on.
#[derive(Clone, Debug)]
pub struct Sizing {
    pub(super) estimate: Arc<Estimate>,
    pub(super) basis: Basis,
    pub(super) watched: Duration,
}

impl Sizing {
    /// For a VM of which only the most that it took is known.
    pub fn of_peak(size_pages: u64, peak_pages: u64) -> Self {
        Self {
            estimate: Arc::new(Estimate::unmeasured(size_pages, peak_pages, 0)),
            basis: Basis::Inherited,
            watched: Duration::ZERO,
        }
    }

    /// The same curve, for another VM of its kind.
    #[must_use]
    pub fn inherited(self) -> Self {
        let basis = Basis::Inherited;
        Self { basis, ..self }
    }

    /// The same VM in front of an ordinary SSD, on a host with these costs.
    #[must_use]
    pub fn on_flash(&self, costs: Costs) -> Self {
        let estimate = Arc::new(self.estimate.on_flash(costs));
        Self { estimate, ..*self }
    }

    /// The least RAM in which the guest loses at most `stall` of its time, with its headroom and the best
    /// pool of at most `most_pool_pages`.
    pub fn need_pages(&self, stall: f64, most_pool_pages: u64) -> u64 {
        let bounds = Bounds::with_pool(most_pool_pages);
        let pages = self.estimate.need(WAIT_SHARE * stall, bounds);
        pages + most_headroom_pages(pages, 1)
    }

    /// The same if no page can leave RAM, so that the others are in the pool.
    pub fn whole_pages(&self, stall: f64, most_pool_pages: u64) -> u64 {
        let need = self.need_pages(stall, most_pool_pages);
        let resident = need.min(self.estimate.resident_need(WAIT_SHARE * stall));
        let compressed = self.estimate.compressed_size(resident);
        need.max(if compressed - resident <= most_pool_pages {
            compressed
        } else {
            self.used_pages()
        })
    }

    /// The VM's resident and stored pages.
    pub fn used_pages(&self) -> u64 {
        self.estimate.used_pages()
    }

    /// Its curve.
    pub fn estimate(&self) -> &Estimate {
        &self.estimate
    }

    /// How that is known.
    pub fn basis(&self) -> Basis {
        self.basis
    }

    /// How much of the guest's work the surveys have seen.
    pub fn watched(&self) -> Duration {
        self.watched
    }
}
