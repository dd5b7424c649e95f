//! Divides the host's RAM among its VMs.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use ebb_policy::PAGE_BYTES;
use ebb_policy::budget::{self, Budget, Host, Plan, Report};
use ebb_policy::watermarks::most_headroom_pages;
use ebb_protocol::format_bytes;

use super::enclosures::Survey;
use super::{Daemon, Error, shortages};
use crate::config::Config;
use crate::engine::vm::Vm;
use crate::problems::Finding;
use crate::sys::clock::now;
use crate::sys::host_memory::HostMemory;

pub(super) const PAGE: u64 = PAGE_BYTES as u64;

/// What the pool leaves free on its file system, beside the page maps' room, for new VMs' records.
const STATE_SLACK_BYTES: u64 = 1 << 20;

const BUSY_TICK: Duration = Duration::from_millis(100);
const IDLE_TICK: Duration = Duration::from_millis(500);

/// The budget's thread. It never returns.
pub fn run(daemon: &Daemon) {
    loop {
        daemon.check_helpers();
        let (activity, latest) = (daemon.activity(), now() + IDLE_TICK);
        daemon.rebalance();
        thread::sleep(BUSY_TICK);
        // A guest that wakes waits for this loop to find it RAM.
        while daemon.activity() == activity && now() < latest {
            thread::sleep(BUSY_TICK);
        }
    }
}

impl Daemon {
    /// Divides the host's RAM anew.
    pub fn rebalance(&self) {
        let (mut budget, config) = (self.budget.lock(), self.config());
        budget.set_reserve_pages(self.safeguards().reserve_bytes.map(|bytes| bytes / PAGE));
        let (vms, memory) = (
            self.running_vms(),
            HostMemory::read().unwrap_or(HostMemory::UNKNOWN),
        );
        let estimates = Vec::from_iter(vms.iter().map(|vm| vm.estimate(self.costs())));
        let headroom_pages = vms.iter().map(|vm| vm.headroom_pages()).sum();
        let reports: Vec<Report> = vms.iter().map(|vm| vm.report()).collect();
        let reserve_bytes = budget.reserve_pages(memory.total_bytes / PAGE) * PAGE;
        let survey = Survey::take(&vms, memory, reserve_bytes);
        budget.set_enclosures(survey.enclosures.clone());
        let ram_bytes = config
            .ram_bytes
            .into_iter()
            .chain(survey.budget_bytes(&reports))
            .min();
        let pool_bytes = self.room_for_pool(&config, &vms, &reports);
        let host = Host {
            // Each VM's headroom lies above its grant.
            ram_pages: ram_bytes.map(|ram| ram / PAGE - most_headroom_pages(ram / PAGE, vms.len())),
            pool_pages: pool_bytes.min(survey.pool_bytes(&reports)) / PAGE,
            total_pages: memory.total_bytes / PAGE,
            available_pages: (memory.available_bytes / PAGE).saturating_sub(headroom_pages),
            priority: config.tuning.priority,
        };
        self.tiers.pool_frames.set_quota(host.pool_pages);
        let activities = Vec::from_iter(vms.iter().map(|vm| vm.activity()));
        let plans = budget.plan(now(), &host, &reports, &activities, &estimates);
        apply_plans(
            &vms,
            &reports,
            &plans,
            budget.capacity_pages(),
            config.ram_bytes.is_some(),
        );
        bound_shared_pools(&vms, &plans);
        vms.iter()
            .for_each(|vm| vm.steer_balloon(self.balloon_mode(vm)));
        for session in vms.iter().filter_map(|vm| vm.session()) {
            session.set_crowded_nodes(survey.crowded);
        }
        let grants = Vec::from_iter(plans.iter().map(|plan| plan.grant));
        shortages::findings(&config, memory, &budget, &reports)
            .chain(survey.findings(&budget, &reports, &grants))
            .for_each(Finding::raise);
    }

    /// A sum that changes whenever any VM's memory does.
    fn activity(&self) -> u64 {
        let counts = self.vms().into_iter().map(|vm| vm.counts());
        counts
            .map(|counts| counts.faults + counts.evicted_pages)
            .sum()
    }

    /// Not during a tick, which may have seen the VM before its pages were known.
    pub fn keep_resident_pages_of(&self, vm: &Vm) {
        let _tick = self.budget.lock();
        vm.keep_resident_pages();
    }

    pub fn reserve_bytes(&self) -> u64 {
        let memory = HostMemory::read().unwrap_or(HostMemory::UNKNOWN);
        let usual = || Budget::default().reserve_pages(memory.total_bytes / PAGE) * PAGE;
        self.safeguards().reserve_bytes.unwrap_or_else(usual)
    }

    /// Checks that the host could take all of a VM's pages back, if the others gave up what they can.
    pub fn check_room_for_all_of(&self, vm: &Vm) -> Result<(), Error> {
        let needed_bytes = vm.evicted_pages() * PAGE;
        let spare_pages = self.vms().into_iter().map(|other| match other.report() {
            own if own.id == vm.id() => own.pool_pages,
            other if other.held => 0,
            other => other.resident_pages.saturating_sub(other.qos.min_pages),
        });
        let memory = HostMemory::read().unwrap_or(HostMemory::UNKNOWN);
        let spare_bytes = (memory.available_bytes + spare_pages.sum::<u64>() * PAGE)
            .saturating_sub(self.reserve_bytes());
        (needed_bytes <= spare_bytes)
            .then_some(())
            .ok_or(Error::NoRoom {
                needed_bytes,
                spare_bytes,
            })
    }

    /// The pool shares a file system with the page maps, without which nothing can be evicted at all.
    fn room_for_pool(&self, config: &Config, vms: &[Arc<Vm>], reports: &[Report]) -> u64 {
        let Some(space) = self.state.space() else {
            return config.pool_bytes;
        };
        let used = reports.iter().map(|vm| vm.pool_pages * PAGE).sum::<u64>();
        // Sparse guests may never need what their sizes suggest.
        let for_maps = vms
            .iter()
            .map(|vm| vm.map_growth_bytes())
            .sum::<u64>()
            .min(space.total_bytes / 2);
        let room = (used + space.free_bytes).saturating_sub(for_maps + STATE_SLACK_BYTES);
        let (folder, free) = (self.state.path(), format_bytes(space.free_bytes));
        let remedy =
            "enlarge that file system, as with `mount -o remount,size=...`, or free some of it";
        if space.free_bytes < STATE_SLACK_BYTES / 4 {
            let cause = format!(
                "the file system of the state folder {folder:?} is full, with {free} free, so page maps cannot grow"
            );
            Finding::error("state_full", cause, remedy).raise();
        } else if room < config.pool_bytes && used > room / 4 * 3 {
            let cause = format!(
                "the pool is kept to {}, since the file system of {folder:?} has only {free} free",
                format_bytes(room)
            );
            Finding::warning("pool_cramped", cause, format!("{remedy}, or lower --pool")).raise();
        }
        // A pool whose file is lost is safer on a disk, and leaves room for the copies.
        if self.is_state_lost.load(Ordering::Relaxed) {
            0
        } else {
            room.min(config.pool_bytes)
        }
    }
}

/// A shared pool may fill the grants of all its members, and is dense if any of theirs is.
fn bound_shared_pools(vms: &[Arc<Vm>], plans: &[Plan]) {
    let mut shared = HashMap::new();
    for (vm, plan) in vms.iter().zip(plans) {
        for store in vm.shared_stores() {
            let (_, quota, is_dense) = shared
                .entry(store.space().owner.id)
                .or_insert((store, 0, false));
            *quota += plan.grant.pool_pages;
            *is_dense |= plan.is_dense;
        }
    }
    for (store, quota, is_dense) in shared.into_values() {
        store.space().pool.set_quota(quota);
        store.set_dense(is_dense);
    }
}

/// Lowers grants first, and raises the others only by what that has really freed.
fn apply_plans(
    vms: &[Arc<Vm>],
    reports: &[Report],
    plans: &[Plan],
    capacity_pages: u64,
    has_budget: bool,
) {
    let each = || vms.iter().zip(reports).zip(plans);
    let pending =
        Vec::from_iter(each().map(|((vm, report), plan)| vm.take_plan(report, plan, has_budget)));
    // Floors may overdraw the budget. What a pool has yet to spill is not free.
    let granted = each().fold(0_u64, |sum, ((_, report), plan)| {
        let unspilled = report.pool_pages.saturating_sub(plan.grant.pool_pages);
        sum.saturating_add(plan.grant.resident_pages.saturating_sub(unspilled))
    });
    let gains = budget::distribute_free_pages(capacity_pages.max(granted), &pending);
    for (((vm, report), _), gain) in each().zip(gains) {
        vm.raise_grant(report, gain);
    }
}
