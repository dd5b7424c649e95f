//! What a VM tells the operator.

use std::sync::atomic::Ordering;

use ebb_frontend::Pins;
use ebb_policy::PAGE_BYTES;
use ebb_protocol::control::{ByTier, Counts, VmState, VmStatus};

use super::Vm;
use crate::engine::Error;
use crate::sys::clock::now;

const PAGE: u64 = PAGE_BYTES as u64;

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
            pool_bytes: self.tiers.pool.used_frames() * PAGE,
            stall_ratio: pager.grant().stall_ratio,
            fault_p99_ns: self.monitor().recent_p99_ns(now()),
            stored_bytes: ByTier {
                zero: evicted.zero * PAGE,
                pool: evicted.pool * PAGE,
                ssd: evicted.ssd * PAGE,
                hdd: evicted.hdd * PAGE,
                remote: evicted.remote * PAGE,
            },
            counts: pager.counts(),
        }
    }
}
