//! Divides the host's RAM and the pool among VMs.
//!
//! Priority between classes follows iSwap, and the stall bound HybridSwap.

mod controller;
mod pending;
mod pool;
mod shares;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::Duration;

#[expect(deprecated)]
pub use crate::deprecated::{Handover, hand_over};
use crate::{Class, Time, VmId};
use controller::{Claim, Controller};
pub use pending::{PendingGrant, distribute_free_pages};
use pool::Lifetimes;
use shares::Shares;

/// By default the host keeps one page in this many available, up to 2 GiB. It keeps at least 32 MiB, because
/// eviction itself takes some, and `MemAvailable` counts caches that cannot all be freed.
const RESERVE_SHARE: u64 = 20;
const MIN_RESERVE_PAGES: u64 = 1 << 13;
const MAX_RESERVE_PAGES: u64 = 1 << 19;
/// Whatever its class, and whatever else takes the host's RAM, a VM may keep a tenth of an equal share
/// of the budget, and 4 MiB.
const FLOOR_SHARE: u64 = 10;
const MIN_FLOOR_PAGES: u64 = 1024;
/// Cold memory is left alone below one resident page in this many.
const COLD_SHARE: u64 = 32;

/// What the operator asked for one VM.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Qos {
    /// Best-effort VMs give memory before latency-critical ones.
    pub class: Class,
    /// The most that may be resident. It wins over `min_pages`.
    pub limit_pages: Option<u64>,
    /// Never reclaimed.
    pub min_pages: u64,
    /// Its share against others of its class. 0 counts as 1.
    pub weight: u32,
    /// The share of time, from 0 to 1, that it may lose to faults.
    pub max_stall: Option<f64>,
}

impl Default for Qos {
    fn default() -> Self {
        Self {
            class: Class::BestEffort,
            limit_pages: None,
            min_pages: 0,
            weight: 1,
            max_stall: None,
        }
    }
}

/// One VM as it stands.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Report {
    /// Which VM.
    pub id: VmId,
    /// Its settings.
    pub qos: Qos,
    /// Whether nothing may be evicted from it.
    pub held: bool,
    /// Its memory, resident or not.
    pub size_pages: u64,
    /// Its pages in RAM, uncompressed.
    pub resident_pages: u64,
    /// The frames that its pool uses.
    pub pool_pages: u64,
    /// Its pages on hard disk.
    pub hdd_pages: u64,
    /// Its resident pages that have long gone untouched.
    pub cold_pages: u64,
    /// The time, since it started, with a fault on a stored page outstanding.
    pub stalled: Duration,
}

impl Report {
    /// Whether there are enough to be worth taking.
    pub(crate) fn has_cold_pages(&self) -> bool {
        self.cold_pages > self.resident_pages / COLD_SHARE
    }
}

/// What a VM is doing with its memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Activity {
    /// Its resident pages that are zeros or were read once, and so are no demand.
    pub transient_pages: u64,
    /// The part of its working set that is on its way back.
    pub returning_pages: u64,
    /// Whether it gives up its cold pages although nothing wants their RAM.
    pub gives_cold_pages: bool,
    /// The faults, since it started, that waited for a stored page.
    pub refaults: u64,
    /// How long its oldest record has been in the pool.
    pub pool_age: Duration,
}

/// The host as it stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Host {
    /// The budget for all resident pages plus the pool.
    pub ram_pages: Option<u64>,
    /// The most that the pool may use.
    pub pool_pages: u64,
    /// The kernel's `MemTotal`.
    pub total_pages: u64,
    /// The kernel's `MemAvailable`.
    pub available_pages: u64,
    /// Whether classes count. Without it all VMs are alike, for comparison.
    pub priority: bool,
}

/// What one VM may use until the next tick.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Grant {
    /// Evict to stay under this, and slow the VM's faults above it.
    pub resident_pages: u64,
    /// Above this many frames, the oldest pages of its pool spill to disk.
    pub pool_pages: u64,
    /// The share of its eligible pages, from 0 to 1, that may go to hard disk.
    pub hdd_share: f64,
    /// The share of recent time that it lost to faults.
    pub stall_ratio: f64,
}

/// One host's memory policy.
#[derive(Debug, Default)]
pub struct Budget {
    controllers: BTreeMap<VmId, Controller>,
    /// Whether the last tick left some VM with less than it asked for.
    was_short: bool,
    reserve_pages: Option<u64>,
    capacity_pages: u64,
    lifetimes: Lifetimes,
}

impl Budget {
    /// Sets how much of the host's RAM must stay available. `None` is the default.
    pub fn set_reserve_pages(&mut self, pages: Option<u64>) {
        self.reserve_pages = pages;
    }

    /// How much must stay available on a host with `total_pages`.
    pub fn reserve_pages(&self, total_pages: u64) -> u64 {
        let usual = (total_pages / RESERVE_SHARE).clamp(MIN_RESERVE_PAGES, MAX_RESERVE_PAGES);
        self.reserve_pages.unwrap_or(usual)
    }

    /// What the last tick found that all resident pages together may come to. Holds, minimums and
    /// floors may have been granted beyond it.
    pub fn capacity_pages(&self) -> u64 {
        self.capacity_pages
    }

    /// Whether the last tick left some VM with less than it asked for.
    pub fn is_short(&self) -> bool {
        self.was_short
    }

    /// How long a record of this class stays in the pool, if the last tick found a bound for that.
    pub fn pool_lifetime(&self, class: Class) -> Option<Duration> {
        self.lifetimes.of(class)
    }

    /// A grant for each of `vms`, in the same order. VMs that are absent are forgotten.
    pub fn handle_tick(&mut self, now: Time, host: &Host, vms: &[Report]) -> Vec<Grant> {
        self.handle_tick_with(now, host, vms, &vec![Activity::default(); vms.len()])
    }

    /// The same, given each VM's activity.
    pub fn handle_tick_with(
        &mut self,
        now: Time,
        host: &Host,
        vms: &[Report],
        activities: &[Activity],
    ) -> Vec<Grant> {
        let reserve_pages = self.reserve_pages(host.total_pages);
        let is_short = self.was_short || host.available_pages / 2 < reserve_pages;
        let (mut controllers, mut claims) = (Vec::new(), Vec::new());
        for (vm, activity) in vms.iter().zip(activities) {
            let known = self.controllers.remove(&vm.id);
            let mut controller = known.unwrap_or_else(|| Controller::new(now, vm, activity));
            let class = if host.priority {
                vm.qos.class
            } else {
                Class::BestEffort
            };
            claims.push(controller.claim(now, vm, activity, class, is_short));
            controllers.push(controller);
        }
        self.capacity_pages = capacity(host, reserve_pages, vms);
        let floor = floor_pages(host, vms.len());
        let resident = divide_ram(self.capacity_pages, floor, &claims);
        let pool_used = vms.iter().map(|vm| vm.pool_pages).sum();
        let ram_pages =
            (self.capacity_pages.saturating_add(pool_used)).min(host.ram_pages.unwrap_or(u64::MAX));
        let room = pool::room(host.pool_pages, ram_pages, floor, vms, &claims);
        let pool = pool::divide(room, vms, &claims);
        self.lifetimes = Lifetimes::new(room.pages, vms, activities, &claims, &resident);

        self.was_short = (claims.iter().zip(&resident)).any(|(claim, &pages)| pages < claim.demand);
        let grants = (controllers.iter_mut().enumerate())
            .map(|(index, controller)| {
                controller.grant(&claims[index], resident[index], pool[index])
            })
            .collect();
        self.controllers = vms.iter().map(|vm| vm.id).zip(controllers).collect();
        grants
    }
}

/// What all resident pages together may come to. The reserve bounds them however far off it is,
/// because guests can take gigabytes between two ticks.
fn capacity(host: &Host, reserve_pages: u64, vms: &[Report]) -> u64 {
    let resident: u64 = vms.iter().map(|vm| vm.resident_pages).sum();
    let pool_pages = vms.iter().map(|vm| vm.pool_pages).sum();
    let within_reach = resident.saturating_add(host.available_pages);
    let spare = within_reach.saturating_sub(reserve_pages);
    (host.ram_pages).map_or(spare, |ram| spare.min(ram.saturating_sub(pool_pages)))
}

/// It does not depend on what is available, or it would shrink with every page that a cache takes.
fn floor_pages(host: &Host, vms: usize) -> u64 {
    let whole = host.total_pages.min(host.ram_pages.unwrap_or(u64::MAX));
    (whole / vms.max(1) as u64 / FLOOR_SHARE).max(MIN_FLOOR_PAGES)
}

/// Meets claims from the strongest to the weakest, until `capacity` runs out.
fn divide_ram(capacity: u64, floor: u64, claims: &[Claim]) -> Vec<u64> {
    let mut shares = Shares::new(capacity, claims, |claim| claim.least(floor));
    for class in [Class::LatencyCritical, Class::BestEffort] {
        shares.raise_class(class, |_, claim| claim.demand.min(claim.need));
        shares.raise_class(class, |_, claim| claim.demand.saturating_sub(claim.cold));
        shares.raise_class(class, |_, claim| claim.demand);
    }
    // What is left is room to grow, and goes first to those that may use it.
    shares.raise_if_all_fit(|_, claim| if claim.has_limit { claim.ceiling } else { 0 });
    shares.raise_with_half(|_, claim| if claim.is_growing { claim.ceiling } else { 0 });
    shares.raise(|_, claim| claim.ceiling);
    shares.into_pages()
}
