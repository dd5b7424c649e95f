//! Divides the host's RAM among VMs by what the [cost model](crate::cost) says it is worth to each, and
//! each VM's part between its resident pages and its pool.
//!
//! Priority between classes follows iSwap, and the stall bound HybridSwap.

mod claim;
mod controller;
mod division;
mod enclosures;
mod needs;
mod pending;
mod shares;
mod shift;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::cost::Estimate;
#[expect(deprecated)]
pub use crate::deprecated::{Handover, hand_over};
use crate::{Class, Time, VmId};
use controller::{Controller, Vm};
use division::{divide_pool, divide_ram};
pub use enclosures::Enclosure;
use enclosures::Enclosures;
pub use pending::{PendingGrant, distribute_free_pages};

/// By default the host keeps one page in this many available, up to 2 GiB. It keeps at least 32 MiB, because
/// eviction itself takes some, and `MemAvailable` counts caches that cannot all be freed.
const RESERVE_SHARE: u64 = 32;
const MIN_RESERVE_PAGES: u64 = 1 << 13;
const MAX_RESERVE_PAGES: u64 = 1 << 19;
/// Whatever its class, and whatever else takes the host's RAM, a VM may keep a tenth of an equal share
/// of the budget, and 4 MiB.
const FLOOR_SHARE: u64 = 10;
const MIN_FLOOR_PAGES: u64 = 1024;
/// A host is tight if it would be short after this many times the growth that VMs ask for ahead.
const TIGHT_FACTOR: u64 = 8;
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
    /// The time that it has lost to paging since it started.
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
    /// Whether its vCPUs have stopped working, for now.
    pub is_resting: bool,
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

/// A [`Grant`], with the rest of what the budget has decided for a VM.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Plan {
    /// Its RAM.
    pub grant: Grant,
    /// Whether its pool is worth the codec that is slower and denser.
    pub is_dense: bool,
    /// The share of its time that it is promised to lose at most, by its own bound or its class.
    pub stall_bound: f64,
    /// Whether the VMs together ask for more RAM than there is.
    pub is_host_short: bool,
    /// Whether they do, or will within seconds if they go on growing.
    pub is_host_tight: bool,
    /// Whether it may take its grant up with pages that it has yet to ask for. That is so unless the RAM is
    /// wanted, and the VM has what it needs.
    pub may_refill: bool,
}

/// One host's memory policy.
#[derive(Debug, Default)]
pub struct Budget {
    controllers: BTreeMap<VmId, Controller>,
    /// Whether the last tick left some VM with less than it asked for.
    was_short: bool,
    reserve_pages: Option<u64>,
    capacity_pages: u64,
    enclosures: Enclosures,
}

impl Budget {
    /// Sets how much of the host's RAM must stay available. `None` is the default.
    pub fn set_reserve_pages(&mut self, pages: Option<u64>) {
        self.reserve_pages = pages;
    }

    /// Sets the parts of the host's RAM that some VMs must stay within, as they stand.
    pub fn set_enclosures(&mut self, enclosures: Vec<Enclosure>) {
        self.enclosures.set(enclosures);
    }

    /// Whether the last tick found that its members ask for more than it has.
    pub fn is_short_in(&self, enclosure: &Enclosure) -> bool {
        self.enclosures.is_short(&enclosure.name)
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

    /// The grants of [`Self::plan`], for VMs that nothing measures. Each needs all but its cold pages.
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
        let unmeasured =
            |vm: &Report| Estimate::unmeasured(vm.size_pages, vm.resident_pages, vm.cold_pages);
        let estimates = Vec::from_iter(vms.iter().map(unmeasured).map(Arc::new));
        let plans = self.plan(now, host, vms, activities, &estimates);
        plans.into_iter().map(|plan| plan.grant).collect()
    }

    /// A plan for each of `vms`, in the same order. VMs that are absent are forgotten.
    pub fn plan(
        &mut self,
        now: Time,
        host: &Host,
        vms: &[Report],
        activities: &[Activity],
        estimates: &[Arc<Estimate>],
    ) -> Vec<Plan> {
        let floor = floor_pages(host, vms.len());
        let (mut followed, mut claims) = (Vec::new(), Vec::new());
        let rooms = (self.enclosures).rooms(now, host.priority, vms, activities, estimates);
        for (at, report) in vms.iter().enumerate() {
            let class = match host.priority {
                true => report.qos.class,
                false => Class::BestEffort,
            };
            let vm = Vm {
                report,
                activity: &activities[at],
                estimate: &estimates[at],
                class,
                room_pages: rooms[at],
            };
            let known = self.controllers.remove(&report.id);
            let mut controller = known.unwrap_or_else(|| Controller::new(now, vm));
            claims.push(controller.claim(now, vm, floor, host.pool_pages));
            followed.push((vm, controller));
        }
        let held = Vec::from_iter(vms.iter().map(|vm| vm.resident_pages + vm.pool_pages));
        let capacity = capacity(
            host,
            self.reserve_pages(host.total_pages),
            held.iter().sum(),
        );
        self.capacity_pages = capacity.saturating_sub(vms.iter().map(|vm| vm.pool_pages).sum());
        let demand: u64 = claims.iter().map(|claim| claim.demand).sum();
        let ahead: u64 = claims.iter().map(|claim| claim.ahead).sum();
        self.was_short = demand > capacity;
        if self.was_short {
            for ((vm, controller), claim) in followed.iter_mut().zip(&mut claims) {
                controller.justify(*vm, claim);
            }
        }

        let totals = divide_ram(capacity, &claims, &held);
        let wanted = (followed.iter_mut().enumerate())
            .map(|(at, (vm, controller))| controller.choose_pool(*vm, &claims[at], totals[at]));
        let pools = divide_pool(host.pool_pages, &claims, &Vec::from_iter(wanted));
        let plans = (followed.iter_mut().enumerate()).map(|(at, (vm, controller))| Plan {
            is_host_short: self.was_short,
            is_host_tight: demand + TIGHT_FACTOR * ahead > capacity,
            may_refill: !self.was_short || controller.lacks_ram(),
            ..controller.plan(*vm, &claims[at], totals[at], pools[at])
        });
        let plans = plans.collect();
        self.controllers = followed
            .into_iter()
            .map(|(vm, it)| (vm.report.id, it))
            .collect();
        plans
    }
}

/// What all resident pages and pools together may come to. The reserve bounds them however far off it
/// is, because guests can take gigabytes between two ticks.
fn capacity(host: &Host, reserve_pages: u64, held_pages: u64) -> u64 {
    let within_reach = held_pages.saturating_add(host.available_pages);
    (within_reach.saturating_sub(reserve_pages)).min(host.ram_pages.unwrap_or(u64::MAX))
}

/// It does not depend on what is available, or it would shrink with every page that a cache takes.
fn floor_pages(host: &Host, vms: usize) -> u64 {
    let whole = host.total_pages.min(host.ram_pages.unwrap_or(u64::MAX));
    (whole / vms.max(1) as u64 / FLOOR_SHARE).max(MIN_FLOOR_PAGES)
}
