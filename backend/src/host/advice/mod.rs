//! Says what VMs need, how many more fit, and what to change.

mod changes;
mod equal_pages;
mod history;
mod room;

use std::sync::Arc;

use ebb_policy::cost::Sizing;
use ebb_protocol::control::VmStatus;
use ebb_protocol::plugin::Attach;
use ebb_protocol::{Advice, Basis, Qos, VmAdvice, VmDetails};

pub use self::history::History;
use self::history::Kind;
use self::room::{Demand, Room};
use super::balance::PAGE;
use super::{Daemon, Error};
use crate::config::Peer;
use crate::engine::vm::Vm;
use crate::format::map_file::MAX_PAGES;

/// A running VM, with what it needs.
pub struct Tenant {
    pub vm: Arc<Vm>,
    pub status: VmStatus,
    pub details: VmDetails,
    sizing: Option<Sizing>,
    stall: f64,
}

impl Tenant {
    /// Its resident and stored memory.
    fn used_bytes(&self) -> u64 {
        let stored = self.status.stored_bytes;
        self.status.resident_bytes + stored.total() - stored.zero
    }

    /// The part of that which it could do without.
    fn cold_bytes(&self) -> Option<u64> {
        let (need, status) = (self.details.needed_bytes?, &self.status);
        let kept = match status.idle {
            true => need.min(status.working_set_bytes),
            false => need,
        };
        Some(self.used_bytes().saturating_sub(kept))
    }

    /// What it takes of the host while it works.
    fn demand(&self) -> Demand {
        let (status, details) = (&self.status, &self.details);
        let (need, used_bytes) = match (details.needed_bytes, details.need_basis) {
            (Some(need), Some(Basis::Idle)) => {
                (need.max(status.working_set_bytes), self.used_bytes())
            }
            (Some(need), _) => (need, self.used_bytes()),
            (None, _) => (status.size_bytes, status.size_bytes),
        };
        let kept = status
            .reason
            .as_ref()
            .map_or(status.min_bytes, |_| self.used_bytes());
        Demand {
            ram_bytes: need.min(status.limit_bytes).max(kept),
            used_bytes,
            overhead_bytes: details.overhead_bytes(),
        }
    }

    fn advice(&self) -> VmAdvice {
        let mut advice = VmAdvice::new(self.status.name.clone(), self.stall);
        advice.size_bytes = self.status.size_bytes;
        advice.ram_bytes = self.status.resident_bytes + self.status.pool_bytes;
        advice.needed_bytes = self.details.needed_bytes;
        advice.basis = self.details.need_basis;
        advice.watched_seconds = self.sizing.as_ref().map_or(0, |it| it.watched().as_secs());
        advice.overhead_bytes = self.details.overhead_bytes();
        advice
    }
}

impl Daemon {
    /// The running VMs, each sized for `stall`, or else for its own bound.
    pub fn tenants(&self, stall: Option<f64>) -> Vec<Tenant> {
        self.tenants_with(&self.known_sizings(), stall)
    }

    fn tenants_with(&self, known: &[(Kind, Sizing)], stall: Option<f64>) -> Vec<Tenant> {
        let config = self.config();
        let tenant = |vm: Arc<Vm>| {
            let status = vm.status();
            let stall = stall
                .or(status.max_stall_ratio)
                .unwrap_or(Advice::USUAL_STALL);
            let inherited = || self.inherit(known, &Kind::of(&vm.record(), &config), stall);
            let sizing = vm.sizing().or_else(inherited);
            let mut details = vm.details();
            let need = sizing.as_ref().map(|it| self.need_bytes(it, stall));
            details.needed_bytes = need.map(|bytes| bytes.min(status.size_bytes));
            details.need_basis = sizing.as_ref().map(Sizing::basis);
            details.balloon = self.balloon_mode(&vm);
            details.lacks.extend(vm.balloon_lack(details.balloon));
            Tenant {
                vm,
                status,
                details,
                sizing,
                stall,
            }
        };
        self.running_vms().into_iter().map(tenant).collect()
    }

    /// Advises on the VMs that are `chosen`. All count towards the host's room.
    pub fn advise(&self, stall: Option<f64>, chosen: impl Fn(&Vm) -> bool) -> Advice {
        let tenants = self.tenants(stall);
        let room = Room::of(self, &tenants);
        let shown = Vec::from_iter(tenants.iter().filter(|it| chosen(&it.vm)));
        let known = shown
            .iter()
            .filter(|it| it.details.needed_bytes.is_some() && it.status.disk_socket.is_none());
        let mut advice = Advice::default();
        advice.vms = shown.iter().map(|it| it.advice()).collect();
        advice.room_bytes = room.room_bytes();
        advice.needed_bytes = room.needed_bytes();
        advice.spare_bytes = advice.room_bytes.saturating_sub(advice.needed_bytes);
        advice.fit = Demand::mean(known.map(|it| it.demand())).map(|usual| room.fit(usual));
        advice.changes = changes::find(self, &room, &shown);
        advice
    }

    /// Checks that a new VM fits beside the others while all work.
    pub(super) fn check_fit(
        &self,
        peer: Peer,
        attach: &Attach,
        size_bytes: u64,
    ) -> Result<(), Error> {
        let (known, config) = (self.known_sizings(), self.config());
        let tenants = self.tenants_with(&known, None);
        let size_bytes = size_bytes.min(u64::from(MAX_PAGES) * PAGE);
        let ruled = config
            .rules
            .qos_for(&attach.name, peer.has_priority(&config));
        let qos = ruled.updated(attach.qos);
        let stall = qos.stall_bound().unwrap_or(Advice::USUAL_STALL);
        let kind = Kind::new(peer.uid, &attach.name, size_bytes, &config);
        let sizing = self.inherit(&known, &kind, stall);
        let need = sizing
            .as_ref()
            .map_or(size_bytes, |it| self.need_bytes(it, stall));
        let min_bytes = qos.min.map_or(0, |min| min.bytes_of(size_bytes));
        let usual = Demand::mean(tenants.iter().map(Tenant::demand));
        let demand = Demand {
            ram_bytes: need
                .max(min_bytes)
                .min(qos.limit_bytes(size_bytes).unwrap_or(size_bytes)),
            used_bytes: sizing
                .as_ref()
                .map_or(size_bytes, |it| it.used_pages() * PAGE),
            overhead_bytes: usual.map_or(0, |it| it.overhead_bytes),
        };
        Room::of(self, &tenants).check(demand, sizing.is_some())
    }

    /// With no tier behind the pool, all of a VM stays in RAM in one form or the other.
    fn need_bytes(&self, sizing: &Sizing, stall: f64) -> u64 {
        let most_pool_pages = self.config().pool_bytes / PAGE;
        let pages = match self.tiers.is_empty() {
            false => sizing.need_pages(stall, most_pool_pages),
            true => sizing.whole_pages(stall, most_pool_pages),
        };
        (pages * PAGE).max(Qos::SMALLEST_LIMIT_BYTES)
    }

    /// Those of VMs that have ended, and then those of running ones.
    fn known_sizings(&self) -> Vec<(Kind, Sizing)> {
        let (vms, config) = (self.running_vms(), self.config());
        let own = |vm: &Arc<Vm>| Some((Kind::of(&vm.record(), &config), vm.sizing()?));
        self.history
            .all()
            .into_iter()
            .chain(vms.iter().filter_map(own))
            .collect()
    }

    /// The neediest of the last few of this kind.
    fn inherit(&self, known: &[(Kind, Sizing)], kind: &Kind, stall: f64) -> Option<Sizing> {
        let alike = known.iter().rev().filter(|(other, _)| other == kind);
        let alike = alike.map(|(_, sizing)| sizing).take(history::MOST_ALIKE);
        let neediest = alike.max_by_key(|sizing| self.need_bytes(sizing, stall));
        neediest.cloned().map(Sizing::inherited)
    }

    /// Logs what an ended VM took and lost, and keeps its need for the next of its kind.
    pub(super) fn remember(&self, vm: &Vm) {
        let (record, life) = (vm.record(), vm.life());
        let stall = vm.report().qos.max_stall.unwrap_or(Advice::USUAL_STALL);
        let sizing = vm.sizing();
        tracing::info!(
            vm = record.name.as_str(),
            seconds = life.time.as_secs(),
            peak_bytes = life.peak_pages * PAGE,
            needed_bytes = sizing
                .as_ref()
                .map(|it| self.need_bytes(it, stall).min(record.size_bytes)),
            stall_ratio = (life.stall_ratio * 1e4).round() / 1e4,
            "gone"
        );
        // What a short job has done is over before any survey, and an idle VM's need is not a job's.
        let sizing = sizing.filter(|it| it.basis() != Basis::Idle);
        let of_peak = || Sizing::of_peak(record.size_bytes / PAGE, life.peak_pages);
        if life.peak_pages > 0 {
            self.history.add(
                Kind::of(&record, &self.config()),
                sizing.unwrap_or_else(of_peak),
            );
        }
    }
}
