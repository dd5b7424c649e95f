//! What a VM would lose with each amount of RAM, and the best use of that RAM.
//!
//! With `R` resident pages and `P` frames of pool that hold `k` pages each, a guest waits for the pool
//! `M(R) − M(R + kP)` times and for the next tier `M(R + kP)` times in each second of its own work.

use std::sync::Arc;
use std::time::Duration;

use super::curve::{Curve, Point};
use super::prices::{DENSE_GAIN, Pricer, Prices};
use super::{Costs, Sizes, loss_of, stall_of, whole};

/// How many sizes are tried, of the pool and of the VM.
const STEPS: u32 = 16;

/// A guest needs something to run in, so the pool leaves it this share of its RAM.
const LEAST_RESIDENT_SHARE: f64 = 1.0 / 8.0;

/// The pool is chosen as if the guest also wanted pages from all over its memory, so often a second.
/// That gives a VM a pool in front of a slow tier before its first victims leave.
const STRAYS_PER_SEC: f64 = 40.0;

/// RAM has other uses, so a pool as large as all of that memory must save this share of the guest's time.
const RENT: f64 = 0.05;

/// A pool keeps its size unless another would save this share of the loss.
const DEAD_BAND: f64 = 0.15;

/// For how long a guest is taken to go on missing the cache that it has dropped.
const CACHE_HORIZON_SECS: f64 = 60.0;

/// The most that a VM may have of each kind of RAM, and the fewest resident pages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bounds {
    pub least_resident: u64,
    pub most_resident: u64,
    pub most_pool: u64,
}

impl Bounds {
    pub(super) fn with_pool(most_pool: u64) -> Self {
        Self {
            most_resident: u64::MAX,
            most_pool,
            ..Self::default()
        }
    }
}

/// The part of a VM's RAM that is its pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Split {
    pub pool_pages: u64,
    pub is_dense: bool,
}

/// Up to `pages`, each page saves a VM `gain` seconds in each second.
#[derive(Clone, Copy, Debug)]
pub struct Slope {
    pub pages: u64,
    pub gain: f64,
}

/// One VM's curve, with the prices of its waits.
#[derive(Clone, Debug)]
pub struct Estimate {
    waits_per_sec: Curve,
    prices: Prices,
    size_pages: u64,
    used_pages: u64,
    resident_pages: u64,
    /// Resident pages of which no sample has told anything yet.
    unproven_pages: u64,
    /// The same VM as surveys have seen it at work. A huge page that is in use looks hot throughout to a sample.
    pub(crate) surveyed: Option<Arc<Self>>,
}

impl Estimate {
    pub(super) fn new(
        waits_per_sec: Curve,
        prices: Prices,
        size_pages: u64,
        sizes: Sizes,
        unproven_pages: u64,
    ) -> Self {
        Self {
            waits_per_sec,
            prices,
            size_pages,
            used_pages: sizes.used_pages,
            resident_pages: sizes.resident_pages,
            unproven_pages,
            surveyed: None,
        }
    }

    /// For a VM that nothing measures. It needs all but its cold pages.
    pub(crate) fn unmeasured(size_pages: u64, resident_pages: u64, cold_pages: u64) -> Self {
        Self {
            waits_per_sec: Curve::default(),
            prices: Pricer::default().prices(),
            size_pages,
            used_pages: resident_pages,
            resident_pages,
            unproven_pages: resident_pages.saturating_sub(cold_pages),
            surveyed: None,
        }
    }

    /// The share of its time that the guest would lose to waits with each amount of RAM, in pages and in
    /// rising order. That RAM includes the best pool of at most `most_pool_pages`.
    ///
    /// It starts at the least size of which anything is known, and ends where all pages fit.
    pub fn stall_curve(&self, most_pool_pages: u64) -> Vec<(u64, f64)> {
        let bounds = Bounds::with_pool(most_pool_pages);
        let most = self.used_pages.max(1) as f64;
        let least = (self.unproven_pages.max(self.resident_pages / 8) as f64).max(most / 256.0);
        let size = |step| least * (most / least).powf(f64::from(step) / f64::from(2 * STEPS));
        let mut sizes = Vec::from_iter((0..=2 * STEPS).map(|step| whole(size(step).round())));
        sizes.dedup();
        let point = |pages| (pages, stall_of(self.least_loss(pages, bounds)));
        sizes.into_iter().map(point).collect()
    }

    /// The resident pages with which the guest would lose at most `stall` of its time, with no pool.
    pub fn resident_need(&self, stall: f64) -> u64 {
        self.need(stall, Bounds::with_pool(0))
    }

    pub(super) fn used_pages(&self) -> u64 {
        self.used_pages
    }

    pub(super) fn resident_pages(&self) -> u64 {
        self.resident_pages
    }

    /// Whether the guest waits for evicted pages as it is.
    pub(super) fn is_paging(&self) -> bool {
        self.present_waits_per_sec() > 1.0
    }

    pub(super) fn present_waits_per_sec(&self) -> f64 {
        self.waits_per_sec.at(self.resident_pages as f64)
    }

    /// The same in front of an ordinary SSD.
    pub(super) fn on_flash(&self, costs: Costs) -> Self {
        let mut pricer = Pricer::default();
        pricer.costs = costs;
        let mut estimate = self.clone();
        estimate.prices.next_secs = self.prices.scale * pricer.prices().next_secs;
        estimate
    }

    /// How many of its pages the guest should keep, if it can drop the others and `read` each from its own disk.
    ///
    /// A page that it drops is not compressed, written or evicted. One that it then needs costs that read in
    /// place of a wait, and such reads may take half of its `stall`.
    pub(crate) fn worth_keeping(&self, read: Duration, stall: f64, costs: &Costs) -> u64 {
        let (read_secs, used) = (read.as_secs_f64(), self.used_pages as f64);
        let store_secs = (costs.eviction + 2 * costs.dense_decode).as_secs_f64();
        let dearer_secs = (read_secs - self.prices.next_secs).max(0.0);
        let saving = |it: &Point| {
            (used - it.pages) * store_secs - CACHE_HORIZON_SECS * it.value * dearer_secs
        };
        let points = self.waits_per_sec.0.iter();
        let allowed = points.filter(|it| it.value * read_secs <= loss_of(stall / 2.0));
        let best = allowed.max_by(|a, b| saving(a).total_cmp(&saving(b)));
        best.map_or(self.used_pages, |it| whole(it.pages))
    }

    /// The least RAM in which the guest loses at most `stall` of its time. If no amount is enough, it is
    /// the least in which it loses about as little as it can.
    pub(crate) fn need(&self, stall: f64, bounds: Bounds) -> u64 {
        let most = self
            .used_pages
            .saturating_add(bounds.most_pool.min(self.used_pages));
        let unavoidable = self.least_loss(most, bounds) * (1.0 + DEAD_BAND);
        let allowed = loss_of(stall).max(unavoidable);
        let (mut low, mut high) = (self.unproven_pages.min(most), most);
        while high - low > high / 256 {
            let middle = low.midpoint(high);
            match self.least_loss(middle, bounds) <= allowed {
                true => high = middle,
                false => low = middle + 1,
            }
        }
        high
    }

    /// The RAM that holds all of the VM if all but `resident_pages` are compressed.
    pub(crate) fn compressed_size(&self, resident_pages: u64) -> u64 {
        let rest = self.used_pages.saturating_sub(resident_pages) as f64;
        resident_pages + whole(rest * self.prices.frames_per_page * self.prices.compressible_share)
    }

    /// What more RAM is worth between two sizes, steepest first.
    pub(crate) fn slopes(&self, from_pages: u64, to_pages: u64, bounds: Bounds) -> Vec<Slope> {
        let span = to_pages.saturating_sub(from_pages);
        let point = |step| {
            let pages = from_pages + span * u64::from(step) / u64::from(STEPS);
            Point {
                pages: pages as f64,
                value: stall_of(self.least_loss(pages, bounds)),
            }
        };
        let hull = Curve((0..=STEPS).map(point).collect()).hull();
        let slopes = hull.0.windows(2).map(|pair| Slope {
            pages: whole(pair[1].pages),
            gain: pair[0].slope_to(pair[1]),
        });
        slopes.filter(|slope| slope.gain > 0.0).collect()
    }

    /// The best pool within `total_pages`, given the `present` one.
    pub(crate) fn split(&self, total_pages: u64, present: Split, bounds: Bounds) -> Split {
        let extent = self
            .size_pages
            .min(self.used_pages.max(total_pages).saturating_mul(2));
        let extent = extent.max(1) as f64;
        let strays = |pages: f64| STRAYS_PER_SEC * (-pages / extent).exp();
        let waits = |pages| self.waits_per_sec.at(pages) + strays(pages);
        let cost = |split: Split| {
            self.loss(total_pages, split, bounds, waits) + RENT * split.pool_pages as f64 / extent
        };
        let present = Split {
            pool_pages: present.pool_pages.min(self.most_pool(total_pages, bounds)),
            ..present
        };
        let present_cost = cost(present);
        let costs_nothing = |it: Split| total_pages - it.pool_pages >= bounds.most_resident;
        // Less is known of smaller sizes, so a guest that waits already gets there step by step.
        let mut cautious = bounds;
        if self.is_paging() {
            let resident = self.resident_pages.min(total_pages - present.pool_pages);
            cautious.least_resident = bounds.least_resident.max(resident - resident / 8);
        }
        let tried = self.splits(total_pages, cautious).map(|it| (it, cost(it)));
        let best = tried.min_by(|a, b| a.1.total_cmp(&b.1));
        let is_worth_it = |(split, cost): &(Split, f64)| {
            costs_nothing(*split) && costs_nothing(present)
                || *cost < (1.0 - DEAD_BAND) * present_cost
        };
        best.filter(is_worth_it).map_or(present, |(split, _)| split)
    }

    fn least_loss(&self, total_pages: u64, bounds: Bounds) -> f64 {
        let loss = |split| self.loss(total_pages, split, bounds, |it| self.waits_per_sec.at(it));
        (self.splits(total_pages, bounds).map(loss)).fold(f64::INFINITY, f64::min)
    }

    /// The seconds that the guest waits in each second of work.
    fn loss(&self, total: u64, split: Split, bounds: Bounds, waits: impl Fn(f64) -> f64) -> f64 {
        let prices = &self.prices;
        let (mut frames_per_page, mut pool_secs) = (prices.frames_per_page, prices.pool_secs);
        if let Some(slower) = prices.dense_secs.filter(|_| split.is_dense) {
            (frames_per_page, pool_secs) = (frames_per_page / DENSE_GAIN, pool_secs + slower);
        }
        let resident = (total - split.pool_pages).min(bounds.most_resident) as f64;
        // Pages that do not compress pass the pool by, so it reaches further and catches fewer.
        let share = prices.compressible_share.max(f64::from(STEPS).recip());
        let reach = resident + split.pool_pages as f64 / (frames_per_page * share);
        let (all, beyond) = (waits(resident), waits(reach));
        let pooled = share * (all - beyond);
        pooled * pool_secs + (all - pooled) * prices.next_secs
    }

    fn most_pool(&self, total_pages: u64, bounds: Bounds) -> u64 {
        let least = whole(total_pages as f64 * LEAST_RESIDENT_SHARE).min(bounds.most_resident);
        let beside = total_pages.saturating_sub(least.max(bounds.least_resident));
        beside.min(bounds.most_pool).min(self.size_pages)
    }

    /// The pools that are worth trying, the smallest first.
    fn splits(&self, total_pages: u64, bounds: Bounds) -> impl Iterator<Item = Split> {
        let most = self.most_pool(total_pages, bounds);
        let steps = 0..=if most == 0 { 0 } else { u64::from(STEPS) };
        let above_limit = total_pages.saturating_sub(bounds.most_resident).min(most);
        let sizes = steps.map(move |step| most * step / u64::from(STEPS));
        let codecs = &[false, true][..1 + usize::from(self.prices.dense_secs.is_some())];
        sizes.chain([above_limit]).flat_map(move |pool_pages| {
            codecs.iter().map(move |&is_dense| Split {
                pool_pages,
                is_dense,
            })
        })
    }
}
