//! Parts of the host's RAM that some VMs cannot go beyond, such as a cgroup or a NUMA node.
//!
//! Each is divided among its members by a budget of its own, as if it were a host. What a VM gets there
//! is its *room*: the most that the host's budget may grant it.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;

use super::{Activity, Budget, Host, MIN_FLOOR_PAGES, PendingGrant, Report, distribute_free_pages};
use crate::cost::Estimate;
use crate::watermarks::{HEADROOM_DIVISOR, HEADROOM_PAGES};
use crate::{Time, VmId};

/// Some RAM, and the VMs whose resident pages must fit in it. Their pools need not.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Enclosure {
    /// Tells it from the others, from tick to tick.
    pub name: String,
    /// Its VMs.
    pub members: Vec<VmId>,
    /// How much it can hold.
    pub total_pages: u64,
    /// What it holds and cannot drop, the members' pages included. That may be more.
    pub used_pages: u64,
    /// What must stay free.
    pub reserve_pages: u64,
}

impl Enclosure {
    /// What pages that take `held_pages` of it now may come to.
    pub fn capacity_pages(&self, held_pages: u64) -> u64 {
        (self.total_pages + held_pages).saturating_sub(self.used_pages + self.reserve_pages)
    }
}

#[derive(Debug, Default)]
pub(super) struct Enclosures {
    /// Those with fewer members first, so that what a VM cannot use goes to the others around it.
    list: Vec<Enclosure>,
    budgets: BTreeMap<String, Budget>,
}

impl Enclosures {
    pub fn set(&mut self, mut list: Vec<Enclosure>) {
        list.sort_by_key(|enclosure| enclosure.members.len());
        self.list = list;
    }

    pub fn is_short(&self, name: &str) -> bool {
        self.budgets.get(name).is_some_and(Budget::is_short)
    }

    /// The room of each of `vms`.
    pub fn rooms(
        &mut self,
        now: Time,
        priority: bool,
        vms: &[Report],
        activities: &[Activity],
        estimates: &[Arc<Estimate>],
    ) -> Vec<u64> {
        let (mut rooms, mut known) = (vec![u64::MAX; vms.len()], mem::take(&mut self.budgets));
        for enclosure in &self.list {
            let is_member = |at: &usize| enclosure.members.contains(&vms[*at].id);
            let members = Vec::from_iter((0..vms.len()).filter(is_member));
            let reports = Vec::from_iter(members.iter().map(|&at| enclosed(vms[at], rooms[at])));
            let activities = Vec::from_iter(members.iter().map(|&at| activities[at]));
            let estimates = Vec::from_iter(members.iter().map(|&at| Arc::clone(&estimates[at])));

            let capacity = capacity(enclosure, &reports);
            let host = Host {
                ram_pages: Some(capacity),
                pool_pages: 0,
                total_pages: capacity,
                available_pages: u64::MAX,
                priority,
            };
            let mut budget = known.remove(&enclosure.name).unwrap_or_default();
            let plans = budget.plan(now, &host, &reports, &activities, &estimates);
            let grants = Vec::from_iter(plans.iter().map(|plan| plan.grant.resident_pages));
            for (at, room) in members
                .into_iter()
                .zip(hand_over(capacity, &reports, &grants))
            {
                rooms[at] = rooms[at].min(room);
            }
            self.budgets.insert(enclosure.name.clone(), budget);
        }
        rooms
    }
}

/// A VM as an enclosure sees it.
fn enclosed(mut vm: Report, room_pages: u64) -> Report {
    if room_pages < vm.qos.limit_pages.unwrap_or(vm.size_pages) {
        vm.qos.limit_pages = Some(room_pages);
    }
    Report {
        pool_pages: 0,
        ..vm
    }
}

/// What the members' grants may come to. Each VM's headroom lies above its grant.
fn capacity(enclosure: &Enclosure, members: &[Report]) -> u64 {
    let pages = enclosure.capacity_pages(members.iter().map(|vm| vm.resident_pages).sum());
    pages - (pages / HEADROOM_DIVISOR).min(members.len() as u64 * HEADROOM_PAGES.1)
}

/// A member gets more than it has only as the others give it up.
fn hand_over(capacity: u64, members: &[Report], grants: &[u64]) -> Vec<u64> {
    let each = || members.iter().zip(grants);
    let pending = Vec::from_iter(each().map(|(vm, &grant)| {
        let (resident, headroom) = (vm.resident_pages, vm.resident_pages / HEADROOM_DIVISOR);
        PendingGrant {
            class: vm.qos.class,
            taken_pages: resident.min(grant).max(resident - headroom),
            owed_pages: grant.saturating_sub(resident),
        }
    }));
    let gains = distribute_free_pages(capacity, &pending);
    let room = |((vm, &grant), gain): ((&Report, &u64), u64)| {
        (vm.resident_pages.min(grant) + gain).max(vm.qos.min_pages.max(MIN_FLOOR_PAGES))
    };
    each().zip(gains).map(room).collect()
}
