//! Measures the parts of the host's RAM that some VMs cannot go beyond: cgroups and NUMA nodes.
//!
//! The kernel cannot keep a VM within either. It has nowhere to put a guest's pages, and slows no copy that
//! the daemon makes, so all that it could do is kill the VMM.

use std::collections::BTreeMap;
use std::process;
use std::sync::Arc;
use std::time::Duration;

use ebb_policy::VmId;
use ebb_policy::budget::{Budget, Enclosure, Grant, Report};
use ebb_protocol::format_bytes;

use super::balance::PAGE;
use super::vm_checks::MOST_STALL;
use crate::engine::vm::Vm;
use crate::problems::Finding;
use crate::sabotage::is_taken_out;
use crate::sys::cgroup::Cgroup;
use crate::sys::host_memory::{HostMemory, Usage};
use crate::sys::numa::Nodes;

/// This part of a cgroup's mark stays free, for what its VMMs take between two ticks, and for their caches.
const CGROUP_RESERVE_DIVISOR: u64 = 16;
const CGROUP_RESERVE_BYTES: (u64, u64) = (4 << 20, 256 << 20);

/// A mark that was just lowered, or a burst of faults, may take this long.
const GRACE: Duration = Duration::from_secs(10);

/// The enclosures at one tick.
#[derive(Default)]
pub struct Survey {
    pub enclosures: Vec<Enclosure>,
    /// The cgroups around the daemon, to which the pool is charged.
    around_daemon: Vec<Enclosure>,
    /// The nodes that have little left for the VMs that are bound to them.
    pub crowded: Nodes,
}

impl Survey {
    /// Nodes keep their shares of the host's `reserve_bytes`.
    pub fn take(vms: &[Arc<Vm>], memory: HostMemory, reserve_bytes: u64) -> Self {
        let mut survey = Self::default();
        if vms.is_empty() || is_taken_out!("enclosures") {
            return survey;
        }
        let own = Cgroup::marked_around(process::id());
        let mut by_cgroup = BTreeMap::from_iter(own.iter().map(|it| (it.clone(), Vec::new())));
        let mut by_nodes = BTreeMap::<Nodes, Vec<VmId>>::new();
        for session in vms.iter().filter_map(|vm| vm.session()) {
            let (id, confines) = (session.vm.id(), session.placement.confines());
            for cgroup in confines.cgroups {
                by_cgroup.entry(cgroup).or_default().push(id);
            }
            for nodes in confines.bindings {
                by_nodes.entry(nodes).or_default().push(id);
            }
        }
        for (cgroup, members) in by_cgroup {
            let Some(usage) = cgroup.usage() else {
                continue;
            };
            let (least, most) = CGROUP_RESERVE_BYTES;
            let reserve_bytes = (usage.total_bytes / CGROUP_RESERVE_DIVISOR).clamp(least, most);
            let enclosure = enclosure(cgroup.to_string(), members, usage, reserve_bytes);
            (survey.around_daemon).extend(own.contains(&cgroup).then(|| enclosure.clone()));
            survey.enclosures.push(enclosure);
        }
        for &nodes in by_nodes.keys() {
            let within = by_nodes
                .iter()
                .filter(|(it, _)| it.without(nodes).is_empty());
            let members = within.flat_map(|(_, members)| members).copied().collect();
            let usage = memory.usage_on(nodes);
            let reserve_bytes = memory.share(reserve_bytes, usage);
            let enclosure = enclosure(nodes.to_string(), members, usage, reserve_bytes);
            if enclosure.capacity_pages(0) < enclosure.reserve_pages {
                survey.crowded = survey.crowded.or(nodes);
            }
            survey.enclosures.push(enclosure);
        }
        survey
    }

    /// The most for resident pages and pools together, if a cgroup holds the daemon and all of `vms`.
    pub fn budget_bytes(&self, vms: &[Report]) -> Option<u64> {
        let held_pages = vms.iter().map(|vm| vm.resident_pages + vm.pool_pages).sum();
        let around_all = self
            .around_daemon
            .iter()
            .filter(|it| it.members.len() == vms.len());
        around_all
            .map(|it| it.capacity_pages(held_pages) * PAGE)
            .min()
    }

    /// The most for the pools, by the other cgroups around the daemon. Any VMs there keep half.
    pub fn pool_bytes(&self, vms: &[Report]) -> u64 {
        let room = |cgroup: &Enclosure| {
            let is_member = |vm: &Report| cgroup.members.contains(&vm.id);
            let held =
                |vm: &Report| vm.pool_pages + if is_member(vm) { vm.resident_pages } else { 0 };
            let bytes = cgroup.capacity_pages(vms.iter().map(held).sum()) * PAGE;
            if cgroup.members.is_empty() {
                bytes
            } else {
                bytes / 2
            }
        };
        let others = self
            .around_daemon
            .iter()
            .filter(|it| it.members.len() < vms.len());
        others.map(room).min().unwrap_or(u64::MAX)
    }

    /// The enclosures that are about to overflow, or in which a VM stalls for want of RAM.
    pub fn findings(&self, budget: &Budget, vms: &[Report], grants: &[Grant]) -> Vec<Finding> {
        let finding = |it: &Enclosure| {
            let mut members = vms
                .iter()
                .zip(grants)
                .filter(|(vm, _)| it.members.contains(&vm.id));
            let stalls = |(vm, grant): (&Report, &Grant)| {
                grant.stall_ratio > vm.qos.max_stall.unwrap_or(MOST_STALL)
            };
            let is_overdrawn = it.used_pages + it.reserve_pages / 4 > it.total_pages;
            let is_short = budget.is_short_in(it) && (is_overdrawn || members.any(stalls));
            is_short.then(|| {
                let [used, total] =
                    [it.used_pages, it.total_pages].map(|it| format_bytes(it * PAGE));
                let cause = format!(
                    "{} is too small for its VMs, with {used} of {total} in use",
                    it.name
                );
                let remedy = "give them more room there, release a held one or lower a minimum";
                let finding = Finding::warning("confined", cause, remedy);
                finding.about(&it.name).after(GRACE)
            })
        };
        self.enclosures.iter().filter_map(finding).collect()
    }
}

fn enclosure(name: String, members: Vec<VmId>, usage: Usage, reserve_bytes: u64) -> Enclosure {
    let mut enclosure = Enclosure::default();
    (enclosure.name, enclosure.members) = (name, members);
    enclosure.total_pages = usage.total_bytes / PAGE;
    enclosure.used_pages = usage.used_bytes / PAGE;
    enclosure.reserve_pages = reserve_bytes / PAGE;
    enclosure
}

#[cfg(test)]
mod tests {
    use ebb_policy::Time;
    use ebb_policy::budget::{Host, Qos};

    use super::*;

    const MIB: u64 = 1 << 20;

    /// It has 40 MiB resident, and 10 in the pool.
    fn vm(id: u32) -> Report {
        Report {
            id: VmId(id),
            qos: Qos::default(),
            held: true,
            size_pages: 1024 * MIB / PAGE,
            resident_pages: 40 * MIB / PAGE,
            pool_pages: 10 * MIB / PAGE,
            hdd_pages: 0,
            cold_pages: 0,
            stalled: Duration::ZERO,
        }
    }

    /// A cgroup of 100 MiB around the daemon, of which 4 stay free.
    fn survey(members: &[u32], used_mib: u64) -> Survey {
        let usage = Usage {
            total_bytes: 100 * MIB,
            used_bytes: used_mib * MIB,
        };
        let members = members.iter().copied().map(VmId).collect();
        let cgroup = enclosure("the cgroup".into(), members, usage, 4 * MIB);
        Survey {
            enclosures: vec![cgroup.clone()],
            around_daemon: vec![cgroup],
            ..Survey::default()
        }
    }

    #[test]
    fn the_daemons_cgroup_is_the_budget_if_it_holds_every_vm_and_else_bounds_the_pool() {
        let bounds =
            |survey: Survey, vms: &[Report]| (survey.budget_bytes(vms), survey.pool_bytes(vms));
        assert_eq!(
            bounds(survey(&[0], 56), &[vm(0)]),
            (Some(90 * MIB), u64::MAX)
        );
        assert_eq!(bounds(survey(&[], 16), &[vm(0)]), (None, 90 * MIB));
        assert_eq!(bounds(survey(&[0], 66), &[vm(0), vm(1)]), (None, 45 * MIB));
    }

    #[test]
    fn a_cgroup_that_a_held_vm_overfills_is_a_problem() {
        let host = Host {
            ram_pages: None,
            pool_pages: 0,
            total_pages: 1 << 20,
            available_pages: 1 << 20,
            priority: true,
        };
        for (used_mib, count) in [(60, 0), (105, 1)] {
            let (survey, mut budget) = (survey(&[0], used_mib), Budget::default());
            budget.set_enclosures(survey.enclosures.clone());
            let grants = budget.handle_tick(Time(0), &host, &[vm(0)]);
            assert_eq!(survey.findings(&budget, &[vm(0)], &grants).len(), count);
        }
    }
}
