//! Measures one VM: what size would have saved each wait, and how much it worked between them.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use super::ghosts::{Ghosts, SUBSET};
use super::misses::Misses;
use super::prices::{Pricer, WINDOW_WAITS};
use super::{Estimate, PrefetchPrices, Storage};
use crate::replacement::Usage;
use crate::{Page, Tier, Time};

/// How often there is a new estimate.
pub const PERIOD: Duration = Duration::from_secs(1);

/// The last victims, which stand for the next ones, are this share of the evicted pages.
const RECENT_SHARE: f64 = 1.0 / 8.0;

/// A guest counts as working for at least this share of its time, since its stall is an estimate.
const LEAST_WORK_SHARE: f64 = 0.02;

/// How much memory a VM has.
#[derive(Clone, Copy, Debug)]
pub struct Sizes {
    pub resident_pages: u64,
    /// Those, and the evicted ones whose records take room.
    pub used_pages: u64,
}

impl Sizes {
    fn recent_victims(self) -> f64 {
        (RECENT_SHARE * (self.used_pages - self.resident_pages) as f64).max(1.0)
    }
}

#[derive(Debug)]
pub struct Meter {
    pub pricer: Pricer,
    ghosts: Ghosts,
    misses: Misses,
    /// The share of waits that are for a recent victim.
    recent_share: f64,
    /// The time that counts since the last period ended, and the part of it that the guest lost.
    passed: Duration,
    lost: Duration,
    estimate: Option<Arc<Estimate>>,
    next_estimate: Time,
}

impl Default for Meter {
    fn default() -> Self {
        Self {
            pricer: Pricer::default(),
            ghosts: Ghosts::default(),
            misses: Misses::default(),
            recent_share: RECENT_SHARE,
            passed: Duration::ZERO,
            lost: Duration::ZERO,
            estimate: None,
            next_estimate: Time::default(),
        }
    }
}

impl Meter {
    /// A tier that comes or goes calls for a new estimate at once.
    pub fn set_storage(&mut self, storage: Storage) {
        let tier = |storage: Storage| storage.next_tier.map(|(tier, _)| tier);
        if tier(mem::replace(&mut self.pricer.storage, storage)) != tier(storage) {
            self.next_estimate = Time::default();
        }
    }

    pub fn prefetch_prices(&self, sizes: Sizes, spare_pages: u64) -> PrefetchPrices {
        PrefetchPrices {
            page_share: self.pricer.extra_page_share(),
            victim_chance: self.recent_share / sizes.recent_victims(),
            mean_chance: RECENT_SHARE / sizes.recent_victims(),
            room_pages: sizes.resident_pages.saturating_add(spare_pages) as f64,
        }
    }

    pub fn handle_eviction(&mut self, page: Page) {
        self.ghosts.insert(page);
    }

    /// The page is evicted no more, and the guest has not asked for it.
    pub fn forget(&mut self, page: Page) {
        self.ghosts.remove(page);
    }

    /// The guest has got a page from `tier`. One that it did not wait for counts as a part of a wait.
    pub fn handle_load(&mut self, page: Page, tier: Tier, is_awaited: bool, sizes: Sizes) {
        self.pricer.handle_load(tier, is_awaited);
        if !Ghosts::watches(page) || tier == Tier::Filled {
            return;
        }
        // A page that is not on record left before the daemon started.
        let evicted_pages = sizes.used_pages - sizes.resident_pages;
        let depth = self
            .ghosts
            .remove(page)
            .map_or(evicted_pages, |it| it.min(evicted_pages));
        let mut waits = self.pricer.extra_page_share();
        if is_awaited {
            let is_recent = depth as f64 <= sizes.recent_victims();
            self.recent_share +=
                (f64::from(is_recent) - self.recent_share) / (WINDOW_WAITS * f64::from(SUBSET));
            waits = 1.0;
        }
        (self.misses).record(sizes.resident_pages + depth, waits * f64::from(SUBSET));
    }

    /// The guest has lost this much, to whatever part of paging.
    pub fn handle_loss(&mut self, lost: Duration) {
        self.lost += lost;
    }

    /// Ages what has been measured.
    pub fn handle_time(&mut self, passed: Duration) {
        self.passed += passed;
    }

    /// What the guest once waited for says nothing once it is idle.
    pub fn handle_idleness(&mut self) {
        (self.misses, self.lost) = (Misses::default(), Duration::ZERO);
    }

    pub fn last_estimate(&self) -> Option<Arc<Estimate>> {
        self.estimate.clone()
    }

    /// The same, unless a new one is due.
    pub fn current_estimate(&self, now: Time) -> Option<Arc<Estimate>> {
        self.last_estimate().filter(|_| now < self.next_estimate)
    }

    /// `size_pages` is the VM's whole memory, touched or not.
    pub fn new_estimate(
        &mut self,
        size_pages: u64,
        sizes: Sizes,
        usage: &Usage,
        now: Time,
    ) -> Arc<Estimate> {
        // Waits in a sliver of time would pass for a great rate.
        if self.passed >= PERIOD / 4 {
            self.close_period(sizes);
        }
        let (curve, prices) = (self.misses.curve(sizes, usage), self.pricer.prices());
        let estimate = Estimate::new(curve, prices, size_pages, sizes, usage.unproven_pages);
        self.next_estimate = now + PERIOD;
        Arc::clone(self.estimate.insert(Arc::new(estimate)))
    }

    fn close_period(&mut self, mut sizes: Sizes) {
        let [secs, lost_secs] =
            [&mut self.passed, &mut self.lost].map(|it| mem::take(it).as_secs_f64());
        let work_secs = (secs - lost_secs).max(LEAST_WORK_SHARE * secs);
        if let Some(before) = &self.estimate {
            sizes.resident_pages = sizes.resident_pages.min(before.resident_pages());
        }
        self.misses.close_period(sizes, secs, work_secs);
        self.pricer.age(secs);
    }
}
