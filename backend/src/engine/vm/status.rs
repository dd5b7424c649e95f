//! What a VM tells the operator.

use std::ops::Add;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ebb_frontend::Pins;
use ebb_policy::PAGE_BYTES;
use ebb_policy::cost::Sizing;
use ebb_policy::pager::PageMap;
use ebb_protocol::control::{ByTier, Counts, VmState, VmStatus};
use ebb_protocol::plugin::PLUGIN_FILE;
use ebb_protocol::{CurvePoint, HostWideCalls, Savings, VmDetails};

use super::Vm;
use crate::engine::{Error, Pager};
use crate::sys::clock::now;
use crate::sys::own_memory::OwnMemory;

const PAGE: u64 = PAGE_BYTES as u64;

/// What a VM has taken and lost under this daemon.
pub struct Life {
    pub time: Duration,
    /// The most resident pages and pool that it had.
    pub peak_pages: u64,
    pub stall_ratio: f64,
}

impl Vm {
    pub fn counts(&self) -> Counts {
        self.pager().counts()
    }

    pub fn evicted_pages(&self) -> u64 {
        self.pager().evicted_pages().total()
    }

    /// What is left of [`Self::set_reclaim`].
    pub fn reclaim_pages(&self) -> u64 {
        self.pager().reclaim_pages()
    }

    /// What is left of [`Self::warm`].
    pub fn warming_pages(&self) -> u64 {
        self.pager().warming_pages()
    }

    /// Whether it would lose nothing without the daemon.
    pub fn is_whole(&self) -> bool {
        self.pager().is_whole()
    }

    /// Why pages that should leave do not.
    pub fn eviction_blocker(&self) -> Option<Error> {
        // An evictor that waits for a disk cannot say so itself.
        let stall = self.tiers.shared.disks().find_map(|disk| disk.stall());
        let pager = self.pager();
        let stall = stall
            .map(Error::Store)
            .or(pager.is_stalled(now()).then_some(Error::Stalled));
        self.monitor()
            .write_error()
            .or(stall.filter(|_| pager.excess() > 0))
    }

    /// What it needs while it works, once that is known.
    pub fn sizing(&self) -> Option<Sizing> {
        // Pages that are never unmapped all look used.
        let is_blind = self.session().is_some_and(|it| it.is_blind());
        self.pager().sizing().filter(|_| !is_blind).cloned()
    }

    pub fn life(&self) -> Life {
        let (report, time) = (self.report(), now() - self.opened);
        Life {
            time,
            peak_pages: self.peak_pages.load(Ordering::Relaxed),
            stall_ratio: report.stalled.div_duration_f64(time).min(1.0),
        }
    }

    /// All but what the host works out. The curve is that of `sizing`, if it is the VM's own.
    pub fn details(&self) -> VmDetails {
        let session = self.session();
        let memory = self.own_memory(session.as_ref().and_then(|it| it.agent_pid));
        let mut details = VmDetails::default();
        details.lacks = session.map_or_else(Vec::new, |it| it.lacks());
        details.host_wide_calls = self.host_wide_calls();
        details.vmm_bytes = memory.private_bytes
            + self
                .plugin_bytes
                .get_or_init(|| self.process.memfd_bytes(PLUGIN_FILE).unwrap_or(0));
        details.page_table_bytes = memory.kernel_bytes + self.guest_table_bytes();
        details.page_map_bytes = self.dir.map_bytes();
        details.balloon_bytes = self
            .balloon()
            .filter(|it| it.is_present)
            .map(|it| it.held_bytes);
        details
    }

    /// Its stall at each size: while it works if that is known, and else in the last few seconds.
    pub fn curve(&self, most_pool_pages: u64) -> Vec<CurvePoint> {
        let sizing = self.sizing();
        let latest = self.pager().last_estimate();
        let estimate = sizing.as_ref().map(Sizing::estimate).or(latest.as_deref());
        let points = estimate
            .into_iter()
            .flat_map(|it| it.stall_curve(most_pool_pages));
        Vec::from_iter(points.map(|(pages, stall)| CurvePoint::new(pages * PAGE, stall)))
    }

    /// The kernel gives no figure for these: the memfd's index and KVM's tables each take a word for a small page.
    fn guest_table_bytes(&self) -> u64 {
        let tables = 1 + u64::from(self.run_clock.lock().has_vcpus());
        let pager = self.pager();
        tables * size_of::<u64>() as u64 * pager.resident_pages().saturating_sub(pager.huge_pages())
    }

    /// That of the VMM, its helpers, its agent and the agent's supervisor.
    fn own_memory(&self, agent_pid: Option<u32>) -> OwnMemory {
        let (agent, supervisor) = agent_pid.map(OwnMemory::with_parent).unwrap_or_default();
        let helpers = self.living_helpers().into_iter().map(|it| it.pid);
        let others = helpers.chain(supervisor).chain([self.process.id.pid]);
        others.map(OwnMemory::of).fold(agent, OwnMemory::add)
    }

    pub fn host_wide_calls(&self) -> HostWideCalls {
        let counts = self.session().map(|it| it.memory.calls.counts());
        counts.unwrap_or_default()
    }

    pub fn status(&self) -> VmStatus {
        let (record, is_connected) = (self.record(), self.session().is_some());
        let (qos, blocker) = (record.resolved_qos(), self.eviction_blocker());
        let trouble = self.monitor().read_error().or(blocker);
        let charged_bytes = Pins::charged_bytes(&self.process.folder());
        let absence = (!is_connected).then(|| "waiting for its VMM to reconnect".into());
        let reason = absence.or_else(|| self.hold_reason());
        let pager = self.pager();
        let (resident_bytes, evicted) = (pager.resident_pages() * PAGE, pager.evicted_pages());
        VmStatus {
            dedup: record.scope().group.map(String::from),
            name: record.name,
            pid: record.process.pid,
            disk_socket: record.disk_socket,
            class: record.qos.class.or(record.ruled.class).unwrap_or_default(),
            state: if reason.is_some() {
                VmState::Held
            } else {
                VmState::Paging
            },
            reason,
            trouble: trouble.as_ref().map(Error::explain),
            size_bytes: record.size_bytes,
            limit_bytes: qos
                .limit_pages
                .map_or(record.size_bytes, |pages| pages * PAGE),
            min_bytes: qos.min_pages * PAGE,
            weight: qos.weight,
            max_stall_ratio: qos.max_stall,
            granted_bytes: pager
                .grant()
                .resident_pages
                .saturating_mul(PAGE)
                .min(record.size_bytes),
            resident_bytes,
            pinned_bytes: charged_bytes
                .max(pager.pinned_pages() * PAGE)
                .min(resident_bytes),
            huge_bytes: pager.huge_pages() * PAGE,
            unpaged_bytes: self.unpaged_bytes.load(Ordering::Relaxed),
            pool_bytes: pager.map().pool_pages() * PAGE,
            stall_ratio: pager.grant().stall_ratio,
            fault_p99_ns: self.monitor().recent_p99_ns(now()),
            stored_bytes: ByTier {
                zero: evicted.zero * PAGE,
                pool: evicted.pool * PAGE,
                ssd: evicted.ssd * PAGE,
                hdd: evicted.hdd * PAGE,
                remote: evicted.remote * PAGE,
            },
            saved_bytes: savings(&pager),
            idle: pager.is_idle(),
            working_set_bytes: pager.working_set_pages() * PAGE,
            counts: pager.counts(),
        }
    }
}

/// Of a shared page, the VM's fair part of the record counts for the record's tier, and the rest for sharing.
fn savings(pager: &Pager) -> Savings {
    let (evicted, shared) = (pager.evicted_pages(), pager.shared_pages());
    let (entries, records) = pager.map().shares().entries_and_records();
    let mut sharing = 0;
    let mut unique = |of: fn(&ByTier) -> u64| {
        let saved = (of(&shared) * (entries - records))
            .checked_div(entries)
            .unwrap_or(0);
        sharing += saved * PAGE;
        (of(&evicted) - saved) * PAGE
    };
    Savings {
        zero: evicted.zero * PAGE,
        compression: unique(|it| it.pool).saturating_sub(pager.map().pool_pages() * PAGE),
        ssd: unique(|it| it.ssd),
        hdd: unique(|it| it.hdd),
        remote: unique(|it| it.remote),
        sharing,
    }
}
