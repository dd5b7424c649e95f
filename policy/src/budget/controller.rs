//! Follows one VM from tick to tick, and turns its estimate into a claim on RAM and a size for its pool.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use super::claim::Claim;
use super::needs::Needs;
use super::shift::Shift;
use super::{Activity, Grant, Plan, Report};
use crate::cost::{Bounds, Estimate, Split, whole};
use crate::{Class, Time};

/// The time constant of the smoothed stall.
const SMOOTHING_SECS: f64 = 1.0;

/// A VM asks for this many pages beyond what it has, and for this part of that, or the second while it stalls.
const HEADROOM_PAGES: u64 = 512;
const HEADROOM_DIVISORS: (u64, u64) = (32, 8);
/// For how many ticks beyond the next one a VM asks for its present growth.
const GROWTH_TICKS: u64 = 3;
/// How many pages a VM takes from one that rests, for each of its waits since the last tick.
const PAGES_PER_WAIT: u64 = 8;
/// How much of a working set that is on its way back a VM asks for at a time.
const MAX_RETURNING_PAGES: u64 = 16_384;

/// The time constant with which a VM's need falls, and with which it gives up cold pages unasked.
const SHRINKING_SECS: f64 = 8.0;
/// A smaller VM gives them up as fast as one of this size.
const MIN_SHRINKING_PAGES: u64 = 8192;

/// The stall that a class is promised.
fn default_bound(class: Class) -> f64 {
    match class {
        Class::LatencyCritical => 0.01,
        Class::BestEffort => 0.05,
    }
}

/// A quota under which a pool of this size spills nothing.
fn with_slack(pool_pages: u64) -> u64 {
    pool_pages + pool_pages / 8
}

/// One VM at one tick.
#[derive(Clone, Copy, Debug)]
pub struct Vm<'a> {
    pub report: &'a Report,
    pub activity: &'a Activity,
    pub estimate: &'a Arc<Estimate>,
    /// The class that it is treated as.
    pub class: Class,
    /// The most that its enclosures let it keep resident.
    pub room_pages: u64,
}

impl Vm<'_> {
    fn stall_bound(self) -> f64 {
        self.report
            .qos
            .max_stall
            .unwrap_or(default_bound(self.class))
    }

    fn cap_pages(self) -> u64 {
        let limit = self.report.qos.limit_pages;
        limit.unwrap_or(self.report.size_pages).min(self.room_pages)
    }

    fn min_pages(self) -> u64 {
        self.report.qos.min_pages.min(self.cap_pages())
    }

    /// Its resident pages, less the transient ones.
    fn wanted_pages(self) -> u64 {
        (self.report.resident_pages).saturating_sub(self.activity.transient_pages)
    }
}

/// What a VM has done since the last tick.
#[derive(Clone, Copy, Debug)]
struct Progress {
    secs: f64,
    growth_pages: u64,
    waits: u64,
    is_stalling: bool,
}

#[derive(Debug)]
pub struct Controller {
    seen: Time,
    stalled: Duration,
    stall_ratio: f64,
    wanted_pages: u64,
    refaults: u64,
    was_held: bool,
    needs: Needs,
    /// What its need has lately been, since that falls only slowly.
    need_pages: f64,
    bounds: Bounds,
    split: Split,
    /// What it was last granted, and the part of that which may be its pool.
    total_pages: u64,
    pool_quota: u64,
    shift: Shift,
}

impl Controller {
    /// A VM that resumes keeps the pool that it has.
    pub fn new(now: Time, vm: Vm<'_>) -> Self {
        let Report {
            resident_pages,
            pool_pages,
            stalled,
            ..
        } = *vm.report;
        Self {
            seen: now,
            stalled,
            stall_ratio: 0.0,
            wanted_pages: resident_pages,
            refaults: vm.activity.refaults,
            was_held: vm.report.held,
            needs: Needs::new(vm.estimate, resident_pages + pool_pages, vm.stall_bound()),
            need_pages: 0.0,
            bounds: Bounds::default(),
            split: Split::default(),
            total_pages: u64::MAX,
            pool_quota: with_slack(pool_pages),
            shift: Shift::default(),
        }
    }

    /// All of the VM's claim that does not depend on RAM being short. `floor` is for its resident pages.
    pub fn claim(&mut self, now: Time, vm: Vm<'_>, floor: u64, most_pool: u64) -> Claim {
        let (report, progress) = (vm.report, self.follow(now, vm));
        let returning = vm.activity.returning_pages.min(MAX_RETURNING_PAGES);
        let (calm, stalling) = HEADROOM_DIVISORS;
        let headroom = HEADROOM_PAGES
            + self.wanted_pages / if progress.is_stalling { stalling } else { calm }
            + progress.growth_pages
            + returning;
        let most_resident = self.most_resident(vm, progress);
        let resident =
            most_resident.min(self.wanted_pages + headroom + GROWTH_TICKS * progress.growth_pages);
        let untouchable = if report.held {
            u64::MAX
        } else {
            vm.min_pages()
        };
        let least =
            (resident.min(floor.max(vm.min_pages()))).max(report.resident_pages.min(untouchable));
        self.bounds = Bounds {
            least_resident: least,
            most_resident,
            most_pool,
        };

        let pool = report.pool_pages.min(self.pool_quota).min(most_pool);
        // A VM at its limit can only grow into its pool.
        let may_pool = resident == vm.cap_pages() && progress.is_stalling;
        let demand = resident + most_pool.min(pool + if may_pool { headroom } else { 0 });
        // What it has above its last grant is only headroom.
        let in_use = (self.wanted_pages + pool).min(self.total_pages);
        let warm = demand.saturating_sub(report.cold_pages + pool);
        Claim {
            class: vm.class,
            weight: report.qos.weight.max(1),
            least,
            need: demand,
            urgent: match vm.activity.is_resting {
                true if returning == 0 => 0,
                _ => in_use + returning + PAGES_PER_WAIT * progress.waits,
            },
            ahead: resident.saturating_sub(self.wanted_pages + headroom),
            slopes: Vec::new(),
            compressed: demand.min(vm.estimate.compressed_size(warm)),
            warm,
            demand,
            ceiling: demand.max(most_resident.saturating_add(pool)),
            pool,
            most_pool: most_pool.min(report.size_pages),
            has_bound: report.qos.max_stall.is_some(),
            has_limit: report.qos.limit_pages.is_some(),
            is_growing: progress.growth_pages > 0 || progress.is_stalling,
        }
    }

    /// Works out how much of its demand the VM needs, and what the rest is worth.
    pub fn justify(&mut self, vm: Vm<'_>, claim: &mut Claim) {
        claim.need = claim.demand - claim.ahead;
        let growth = claim.need.saturating_sub(self.needs.held_pages);
        let (need, slopes) = self.needs.worth(claim.demand, self.bounds, vm.class);
        self.need_pages = self.need_pages.max(claim.demand.min(*need) as f64);
        // The operator's bound is kept even if the model is wrong.
        if !claim.has_bound || self.stall_ratio <= vm.stall_bound() {
            claim.need = claim.need.min(whole(self.need_pages) + growth);
        }
        if !vm.activity.is_resting {
            claim.slopes.clone_from(slopes);
        }
    }

    /// Whether [`Self::justify`] has found that it needs more than it has.
    pub fn lacks_ram(&self) -> bool {
        self.needs.exceed_holding()
    }

    /// How much of `total_pages` the VM would have as its pool.
    pub fn choose_pool(&mut self, vm: Vm<'_>, claim: &Claim, total_pages: u64) -> u64 {
        self.split = self.needs.split(total_pages, self.split, self.bounds);
        let beside = |resident: u64| {
            total_pages.saturating_sub(resident.min(self.bounds.most_resident).max(claim.least))
        };
        // Frames that the resident pages can do without cost nothing. A best-effort VM only keeps those.
        let free = match vm.class {
            Class::LatencyCritical => {
                let grown = (self.wanted_pages + claim.pool).saturating_sub(self.needs.held_pages);
                beside(self.wanted_pages.min(self.needs.calm_pages + grown) + HEADROOM_PAGES)
            }
            Class::BestEffort if vm.activity.gives_cold_pages => 0,
            Class::BestEffort => {
                beside(claim.demand - claim.pool).min(self.pool_quota.min(with_slack(claim.pool)))
            }
        };
        (self.split.pool_pages.max(free)).min(beside(0).min(claim.most_pool))
    }

    /// The VM has got `total_pages`, of which `pool_pages` may be its pool.
    pub fn plan(&mut self, vm: Vm<'_>, claim: &Claim, total_pages: u64, pool_pages: u64) -> Plan {
        (self.total_pages, self.pool_quota) = (total_pages, pool_pages);
        (self.shift).handle_grant(total_pages < claim.demand && total_pages <= claim.need);
        let resident = total_pages.saturating_sub(vm.report.pool_pages.min(pool_pages));
        Plan {
            grant: Grant {
                resident_pages: resident.min(self.bounds.most_resident).max(claim.least),
                pool_pages,
                hdd_share: self.shift.hdd_share(),
                stall_ratio: self.stall_ratio,
            },
            is_dense: self.split.is_dense,
            stall_bound: vm.stall_bound(),
            is_host_short: false,
            is_host_tight: false,
            may_refill: false,
        }
    }

    fn follow(&mut self, now: Time, vm: Vm<'_>) -> Progress {
        let (report, wanted, refaults) = (vm.report, vm.wanted_pages(), vm.activity.refaults);
        let secs = (now - self.seen).as_secs_f64();
        let stall_secs = (report.stalled.saturating_sub(self.stalled).as_secs_f64()).min(secs);
        // What a VM turns out to have when it resumes is no growth.
        let growth_pages = match mem::replace(&mut self.was_held, report.held) {
            true => 0,
            false => wanted.saturating_sub(self.wanted_pages),
        };
        (self.seen, self.stalled, self.wanted_pages) = (now, report.stalled, wanted);
        self.stall_ratio += (stall_secs - self.stall_ratio * secs) / (secs + SMOOTHING_SECS);
        self.need_pages *= (-secs / SHRINKING_SECS).exp();
        self.shift.handle_stall(report, self.stall_ratio, secs);
        if !Arc::ptr_eq(&self.needs.estimate, vm.estimate) {
            let held_pages = wanted + report.pool_pages.min(self.pool_quota);
            self.needs = Needs::new(vm.estimate, held_pages, vm.stall_bound());
        }
        Progress {
            secs,
            growth_pages,
            waits: refaults.saturating_sub(mem::replace(&mut self.refaults, refaults)),
            is_stalling: stall_secs > vm.stall_bound() * secs,
        }
    }

    /// What the VM may keep resident if RAM is plentiful.
    fn most_resident(&self, vm: Vm<'_>, progress: Progress) -> u64 {
        let (report, resident) = (vm.report, vm.report.resident_pages);
        if report.held {
            return resident;
        }
        let spare = resident.saturating_sub(vm.min_pages().max(self.needs.calm_pages));
        let pace = resident.max(MIN_SHRINKING_PAGES) as f64 / SHRINKING_SECS;
        let step = spare
            .min(report.cold_pages)
            .min(whole(pace * progress.secs));
        match vm.activity.gives_cold_pages
            && report.has_cold_pages()
            && step > progress.growth_pages
        {
            true => vm.cap_pages().min(resident - step),
            false => vm.cap_pages(),
        }
    }
}
