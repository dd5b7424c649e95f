//! Follows one VM from tick to tick, and turns its stall and its cold memory into a claim.

use std::time::Duration;

use super::{Activity, Grant, Report};
use crate::{Class, Time};

/// The time constant of the smoothed stall.
const SMOOTHING_SECS: f64 = 1.0;
/// The part of its stall bound that a VM is steered to.
const SETPOINT: f64 = 0.85;
/// How fast, for each second and each multiple of the setpoint that the stall is off by, pages shift
/// off the hard disk, back onto it, into RAM, and back out.
const TO_SSD_RATE: f64 = 1.0;
const TO_HDD_RATE: f64 = 0.05;
const TO_RAM_RATE: f64 = 0.04;
const FROM_RAM_RATE: f64 = 0.02;
const MAX_ERROR: f64 = 10.0;

/// A VM asks for this much, and one page in so many, beyond what it has.
const HEADROOM_PAGES: u64 = 512;
const HEADROOM_SHARE: u64 = 32;
const STALLING_HEADROOM_SHARE: u64 = 8;
/// How many ticks of its present growth a VM asks for.
const GROWTH_TICKS: u64 = 4;

/// How much of a working set that is on its way back a VM asks for at a time.
const MAX_RETURNING_PAGES: u64 = 16_384;
/// The time constant of the smoothed rate of refaults.
const REFAULT_SMOOTHING_SECS: f64 = 10.0;

/// The least pace of cold reclaim.
const MIN_RECLAIM_PAGES_PER_SEC: f64 = 1024.0;
/// How much faster cold memory goes, and how much looser the default bound is, on a short host.
const SHORTAGE_FACTOR: f64 = 4.0;
/// The longest that a bout of stalling holds cold reclaim off.
const MAX_PAUSE_SECS: f64 = 300.0;

/// The stall that cold reclaim may cause where no bound is set.
fn default_bound(class: Class) -> f64 {
    match class {
        Class::LatencyCritical => 0.001,
        Class::BestEffort => 0.01,
    }
}

/// The share of its resident pages that cold reclaim takes from a VM each second.
fn reclaim_rate(class: Class) -> f64 {
    match class {
        Class::LatencyCritical => 0.01,
        Class::BestEffort => 0.04,
    }
}

#[expect(
    clippy::cast_possible_truncation,
    clippy::cast_sign_loss,
    reason = "the cast saturates, and a fraction of a page is of no use"
)]
fn whole_pages(pages: f64) -> u64 {
    pages as u64
}

/// What a VM asks for, in pages. `guaranteed <= demand <= ceiling`, unless it is held.
#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub class: Class,
    pub weight: u32,
    /// What cannot be taken from it, even if the budget is overdrawn.
    pub guaranteed: u64,
    /// Its minimum, which it may not have filled yet.
    pub min: u64,
    /// What keeps it within its stall bound.
    pub need: u64,
    /// What it has, and what it may use before the next tick.
    pub demand: u64,
    /// What it gets if RAM is plentiful.
    pub ceiling: u64,
    /// Its limit, or its size.
    pub cap: u64,
    /// The part of its demand that it has long left untouched.
    pub cold: u64,
    pub refaults_per_sec: f64,
    pub has_limit: bool,
    pub is_growing: bool,
}

impl Claim {
    /// What it is granted even if that overdraws the budget.
    pub fn least(&self, floor: u64) -> u64 {
        self.demand.min(floor.max(self.min)).max(self.guaranteed)
    }
}

#[derive(Debug)]
pub struct Controller {
    seen: Time,
    stalled: Duration,
    /// Its resident pages, less the transient ones.
    wanted_pages: u64,
    refaults: u64,
    refaults_per_sec: f64,
    stall_ratio: f64,
    /// Stall beyond what cold reclaim may cause. Reclaim waits until time has paid it off.
    stall_debt_secs: f64,
    hdd_share: f64,
    need_pages: f64,
    /// Whether the last grant would have been smaller without `need_pages`.
    depends_on_need: bool,
}

impl Controller {
    pub fn new(now: Time, vm: &Report, activity: &Activity) -> Self {
        Self {
            seen: now,
            stalled: vm.stalled,
            wanted_pages: vm.resident_pages,
            refaults: activity.refaults,
            refaults_per_sec: 0.0,
            stall_ratio: 0.0,
            stall_debt_secs: 0.0,
            // A bounded VM starts on SSD, and earns its way to the hard disk.
            hdd_share: 0.0,
            need_pages: 0.0,
            depends_on_need: false,
        }
    }

    pub fn claim(
        &mut self,
        now: Time,
        vm: &Report,
        activity: &Activity,
        class: Class,
        is_short: bool,
    ) -> Claim {
        let secs = (now - self.seen).as_secs_f64();
        let stall_secs = (vm.stalled.saturating_sub(self.stalled).as_secs_f64()).min(secs);
        let wanted = vm.resident_pages.saturating_sub(activity.transient_pages);
        let growth = wanted.saturating_sub(self.wanted_pages);
        (self.seen, self.stalled, self.wanted_pages) = (now, vm.stalled, wanted);
        self.account_refaults(activity.refaults, secs);

        let urgency = if is_short { SHORTAGE_FACTOR } else { 1.0 };
        let bound = vm.qos.max_stall.unwrap_or(default_bound(class) * urgency);
        self.account_stall(stall_secs, secs, bound);
        self.shift(vm, secs);

        let cap = vm.qos.limit_pages.unwrap_or(vm.size_pages);
        let min = vm.qos.min_pages.min(cap);
        let gives_cold = activity.gives_cold_pages
            || is_short && (vm.qos.limit_pages.is_none() || class == Class::BestEffort);
        let step = self.cold_step(vm, reclaim_rate(class), secs * urgency);
        let ceiling = if vm.held {
            vm.resident_pages
        } else if gives_cold && step > growth && vm.resident_pages > min {
            (vm.resident_pages - step).clamp(min, cap)
        } else {
            cap
        };
        let is_stalling = stall_secs > bound * secs;
        let share = if is_stalling {
            STALLING_HEADROOM_SHARE
        } else {
            HEADROOM_SHARE
        };
        let headroom = HEADROOM_PAGES
            + wanted / share
            + GROWTH_TICKS * growth
            + activity.returning_pages.min(MAX_RETURNING_PAGES);
        Claim {
            class,
            weight: vm.qos.weight.max(1),
            guaranteed: vm.resident_pages.min(if vm.held { u64::MAX } else { min }),
            min,
            need: whole_pages(self.need_pages),
            demand: ceiling.min(wanted + headroom),
            ceiling,
            cap: cap.min(vm.size_pages),
            cold: vm.cold_pages,
            refaults_per_sec: self.refaults_per_sec,
            has_limit: vm.qos.limit_pages.is_some(),
            is_growing: growth > 0 || is_stalling,
        }
    }

    pub fn grant(&mut self, claim: &Claim, resident_pages: u64, pool_pages: u64) -> Grant {
        self.depends_on_need = resident_pages <= claim.need && resident_pages < claim.ceiling;
        Grant {
            resident_pages,
            pool_pages,
            hdd_share: self.hdd_share,
            stall_ratio: self.stall_ratio,
        }
    }

    fn account_refaults(&mut self, total: u64, secs: f64) {
        let new = total.saturating_sub(std::mem::replace(&mut self.refaults, total)) as f64;
        self.refaults_per_sec +=
            (new - self.refaults_per_sec * secs) / (secs + REFAULT_SMOOTHING_SECS);
    }

    fn account_stall(&mut self, stall_secs: f64, secs: f64, bound: f64) {
        self.stall_ratio += (stall_secs - self.stall_ratio * secs) / (secs + SMOOTHING_SECS);
        // Half the bound, because pages already reclaimed go on causing faults.
        let allowed = bound / 2.0;
        self.stall_debt_secs = (self.stall_debt_secs + stall_secs - allowed * secs)
            .min(allowed * MAX_PAUSE_SECS)
            .max(0.0);
    }

    /// Over its bound, a VM's pages shift from hard disk to SSD and then to RAM. Under it, they
    /// shift back in the opposite order.
    fn shift(&mut self, vm: &Report, secs: f64) {
        let Some(bound) = vm.qos.max_stall else {
            (self.hdd_share, self.need_pages) = (1.0, 0.0);
            return;
        };
        let setpoint = (SETPOINT * bound).max(f64::MIN_POSITIVE);
        let error = (self.stall_ratio / setpoint - 1.0).min(MAX_ERROR) * secs.min(SMOOTHING_SECS);
        let resident = vm.resident_pages as f64;
        if error > 0.0 {
            if self.hdd_share == 0.0 || vm.hdd_pages == 0 {
                // Need stays near what is resident, or it would wind up where RAM cannot follow.
                let need = self.need_pages.max(resident) * (1.0 + TO_RAM_RATE * error);
                self.need_pages = need.min(1.25 * resident + HEADROOM_PAGES as f64);
            }
            self.hdd_share = (self.hdd_share - TO_SSD_RATE * error).max(0.0);
        } else {
            self.need_pages *= 1.0 + FROM_RAM_RATE * error;
            if !self.depends_on_need {
                self.hdd_share = (self.hdd_share - TO_HDD_RATE * error).min(1.0);
            }
        }
    }

    /// How many cold pages the VM can give in `secs`.
    fn cold_step(&self, vm: &Report, rate: f64, secs: f64) -> u64 {
        if !vm.has_cold_pages() || self.stall_debt_secs > 0.0 || vm.qos.max_stall == Some(0.0) {
            return 0;
        }
        let pace = (rate * vm.resident_pages as f64).max(MIN_RECLAIM_PAGES_PER_SEC);
        whole_pages(pace * secs).min(vm.cold_pages.min(vm.resident_pages))
    }
}
