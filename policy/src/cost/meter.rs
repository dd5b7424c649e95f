//! Measures one VM: what size would have saved each wait, and how much it worked between them.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use ebb_protocol::Basis;

use super::curve::{Curve, Point};
use super::footprint::{Findings, Footprint};
use super::ghosts::{Ghosts, SUBSET};
use super::misses::{Misses, WINDOW_SECS};
use super::prices::{Pricer, WINDOW_WAITS};
use super::{Estimate, PrefetchPrices, Sizing, Storage};
use crate::replacement::Usage;
use crate::{Page, Tier, Time};

/// How often there is a new estimate.
pub const PERIOD: Duration = Duration::from_secs(1);

/// The last victims, which stand for the next ones, are this share of the evicted pages.
const RECENT_SHARE: f64 = 1.0 / 8.0;

/// A guest counts as working for at least this share of its time, since its stall is an estimate.
const LEAST_WORK_SHARE: f64 = 0.02;

/// With less work than this in its surveys, a guest has only been seen idle.
const LEAST_WORK_SECS: f64 = 5.0;

/// Waits over a shorter time than this may be those of a boot or a burst.
const LEAST_PAGING_SECS: f64 = 10.0;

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
    /// The time since the guest last rested.
    running: Duration,
    estimate: Option<Arc<Estimate>>,
    next_estimate: Time,
    /// For how long the guest has waited for evicted pages without a break, its rests aside.
    paging_secs: f64,
    footprint: Option<Footprint>,
    sizing: Option<Sizing>,
    /// Whether the sizing has yet to take in the last survey.
    has_news: bool,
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
            running: Duration::ZERO,
            estimate: None,
            next_estimate: Time::default(),
            paging_secs: 0.0,
            footprint: None,
            sizing: None,
            has_news: false,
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

    /// A VM that is growing back into RAM is taken to keep that for `refill_time` of work.
    pub fn prefetch_prices(
        &self,
        sizes: Sizes,
        spare_pages: u64,
        refill_time: Option<Duration>,
    ) -> PrefetchPrices {
        let waits = |time: Duration| {
            Some(time.as_secs_f64() * self.estimate.as_ref()?.present_waits_per_sec())
        };
        PrefetchPrices {
            page_share: self.pricer.extra_page_share(),
            victim_chance: self.recent_share / sizes.recent_victims(),
            mean_chance: RECENT_SHARE / sizes.recent_victims(),
            room_pages: sizes.resident_pages.saturating_add(spare_pages) as f64,
            refill_waits: refill_time.and_then(waits),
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
        self.running += passed;
    }

    /// What the guest once waited for says nothing once it is idle.
    pub fn handle_rest(&mut self, is_idle: bool) {
        self.running = Duration::ZERO;
        if is_idle {
            (self.misses, self.lost) = (Misses::default(), Duration::ZERO);
        }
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
        is_idle: bool,
        now: Time,
    ) -> Arc<Estimate> {
        // Waits in a sliver of time would pass for a great rate.
        if self.passed >= PERIOD / 4 {
            self.close_period(sizes);
        }
        let (curve, prices) = (self.misses.curve(sizes, usage), self.pricer.prices());
        let mut estimate = Estimate::new(curve, prices, size_pages, sizes, usage.unproven_pages);
        let at_work = (self.footprint).filter(|it| !is_idle && it.work_secs >= LEAST_WORK_SECS);
        estimate.surveyed = at_work.map(|it| self.surveyed(&it, size_pages, sizes));
        self.next_estimate = now + PERIOD;
        Arc::clone(self.estimate.insert(Arc::new(estimate)))
    }

    pub fn has_footprint(&self) -> bool {
        self.footprint.is_some()
    }

    pub fn handle_survey(&mut self, found: &Findings) {
        self.footprint.get_or_insert_default().add(found);
        self.has_news = true;
    }

    pub fn sizing(&self) -> Option<&Sizing> {
        self.sizing.as_ref()
    }

    /// Call it after each new estimate. The sizing of a guest that `is_quiet` stays as it was. So it does for
    /// the first seconds after a rest, since an idle guest's timers fault at a great rate for a moment.
    pub fn renew_sizing(&mut self, size_pages: u64, sizes: Sizes, is_quiet: bool) {
        let is_at_work = !is_quiet && self.running.as_secs_f64() >= WINDOW_SECS;
        if !mem::take(&mut self.has_news) && !is_at_work {
            return;
        }
        let paging = self
            .last_estimate()
            .filter(|_| self.paging_secs >= LEAST_PAGING_SECS);
        let work_secs = self.footprint.map_or(0.0, |it| it.work_secs);
        let basis = match paging {
            Some(_) => Basis::Measured,
            None if work_secs < LEAST_WORK_SECS => Basis::Idle,
            None => Basis::Forecast,
        };
        let surveyed = (self.estimate.as_ref())
            .and_then(|it| it.surveyed.clone())
            .or_else(|| Some(self.surveyed(&self.footprint?, size_pages, sizes)));
        if let Some(estimate) = surveyed.or(paging) {
            let watched = Duration::from_secs_f64(work_secs);
            self.sizing = Some(Sizing {
                estimate,
                basis,
                watched,
            });
        }
    }

    /// The measured waits, and those that the footprint adds among the pages that were resident.
    fn surveyed(&self, footprint: &Footprint, size_pages: u64, sizes: Sizes) -> Arc<Estimate> {
        let (measured, prices) = (
            self.misses.curve(sizes, &Usage::default()),
            self.pricer.prices(),
        );
        let forecast = footprint.curve(sizes.used_pages);
        // Waits on several vCPUs overlap. The prices of a guest that waits already allow for that.
        let overlap = (footprint.vcpus * prices.scale.min(1.0)).max(1.0);
        let own = measured.at(sizes.resident_pages as f64);
        let point = |&Point { pages, value }: &Point| Point {
            pages,
            value: value.max(value.min(own) + forecast.at(pages) / overlap),
        };
        let curve = Curve(measured.0.iter().map(point).collect());
        Arc::new(Estimate::new(curve, prices, size_pages, sizes, 0))
    }

    fn close_period(&mut self, mut sizes: Sizes) {
        let [secs, lost_secs] =
            [&mut self.passed, &mut self.lost].map(|it| mem::take(it).as_secs_f64());
        let work_secs = (secs - lost_secs).max(LEAST_WORK_SHARE * secs);
        if let Some(before) = &self.estimate {
            sizes.resident_pages = sizes.resident_pages.min(before.resident_pages());
            self.paging_secs = if before.is_paging() {
                self.paging_secs + secs
            } else {
                0.0
            };
        }
        self.misses.close_period(sizes, secs, work_secs);
        self.pricer.age(secs);
    }
}
