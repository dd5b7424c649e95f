//! What a VM tells the host's budget and the operator, and what it takes from the budget.

use std::sync::atomic::Ordering;
use std::time::Duration;

use ebb_frontend::Pins;
use ebb_policy::budget::{self, Grant, Report};
use ebb_policy::{Class, PAGE_BYTES};
use ebb_protocol::control::{ByTier, VmState, VmStatus};
use ebb_protocol::{self as wire, Percent};

use super::Vm;
use crate::state::VmRecord;
use crate::sys::clock::now;

const PAGE: u64 = PAGE_BYTES as u64;
const DEFAULT_WEIGHT: u32 = 100;

/// What a guest may keep beside its pinned pages, even if those alone fill its limit.
const UNPINNED_PAGES: u64 = 512;

impl VmRecord {
    /// The QoS, with its defaults filled in and its shares worked out.
    fn resolved_qos(&self) -> budget::Qos {
        let (qos, size) = (self.ruled.updated(self.qos), self.size_bytes);
        // A rule is written for many guests, so its limit may be one that this guest cannot have.
        let own_min = self.qos.min.map_or(0, |min| min.bytes_of(size));
        let least = own_min.max(wire::Qos::SMALLEST_LIMIT_BYTES);
        let limit = qos.limit_bytes(size).map(|limit| limit.max(least));
        budget::Qos {
            class: match qos.class.unwrap_or_default() {
                wire::Class::Lc => Class::LatencyCritical,
                wire::Class::Be => Class::BestEffort,
            },
            limit_pages: limit.map(|bytes| bytes / PAGE),
            min_pages: qos
                .min
                .map_or(0, |min| min.bytes_of(size))
                .min(limit.unwrap_or(size))
                / PAGE,
            weight: qos.weight.unwrap_or(DEFAULT_WEIGHT),
            max_stall: qos
                .max_stall
                .filter(|bound| *bound != Percent::ALL)
                .map(Percent::ratio),
        }
    }
}

impl Vm {
    pub fn report(&self) -> Report {
        let (record, is_connected) = (self.record(), self.session().is_some());
        let books = self.books.lock();
        Report {
            id: self.id(),
            qos: record.resolved_qos(),
            held: books.holds.any() || !is_connected,
            size_pages: record.size_bytes / PAGE,
            resident_pages: books.ledger.resident_pages(),
            pool_pages: books.ledger.packer.used_frames(),
            hdd_pages: books.ledger.evicted_pages().hdd,
            cold_pages: books.replacement.cold_pages(now()),
            stalled: Duration::from_nanos(books.counts.stalled_ns),
        }
    }

    /// Takes the budget's answer to `report`.
    pub fn grant(&self, report: &Report, grant: Grant) {
        let costs = self.tiers.disks().into_iter().map(|disk| disk.write_cost());
        let write_cost = costs
            .reduce(f64::min)
            .filter(|_| self.config.tuning.prefer_clean)
            .unwrap_or(0.0);
        let mut books = self.books.lock();
        let (qos, resident) = (&report.qos, books.ledger.resident_pages());
        // A limit that the whole guest fits under needs no headroom.
        let limit = qos.limit_pages.filter(|limit| *limit < report.size_pages);
        books.marks.set_hdd_pages(report.hdd_pages);
        let least = match books.pinned_pages {
            0 => qos.min_pages,
            pinned => qos.min_pages.max(pinned + UNPINNED_PAGES),
        };
        books
            .marks
            .aim(grant.resident_pages, limit, least, resident);
        books.class = if self.config.tuning.priority {
            qos.class
        } else {
            Class::BestEffort
        };
        books.min_pages = qos.min_pages;
        books.grant = grant;
        books.replacement.set_write_cost(write_cost);
        let has_work =
            books.excess() > 0 || books.wants_room || report.pool_pages > grant.pool_pages;
        drop(books);
        if has_work {
            self.stir();
        }
    }

    pub fn status(&self) -> VmStatus {
        let (record, is_connected) = (self.record(), self.session().is_some());
        let qos = record.resolved_qos();
        // An evictor that waits for a disk cannot say so itself.
        let stall = self.tiers.disks().into_iter().find_map(|disk| disk.stall());
        let charged_bytes = Pins::charged_bytes(&self.process.folder());
        let mut books = self.books.lock();
        let resident_bytes = books.ledger.resident_pages() * PAGE;
        let absence = (!is_connected).then_some("waiting for its VMM to reconnect");
        let reason = absence.or(books.holds.reason()).map(str::to_owned);
        let evicted = books.ledger.evicted_pages();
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
            trouble: books
                .load_trouble
                .clone()
                .or_else(|| books.store_trouble.clone())
                .or_else(|| stall.filter(|_| books.excess() > 0)),
            size_bytes: record.size_bytes,
            limit_bytes: qos
                .limit_pages
                .map_or(record.size_bytes, |pages| pages * PAGE),
            min_bytes: qos.min_pages * PAGE,
            weight: qos.weight,
            max_stall_ratio: qos.max_stall,
            granted_bytes: books
                .grant
                .resident_pages
                .saturating_mul(PAGE)
                .min(record.size_bytes),
            resident_bytes,
            pinned_bytes: charged_bytes
                .max(books.pinned_pages * PAGE)
                .min(resident_bytes),
            unpaged_bytes: self.unpaged_bytes.load(Ordering::Relaxed),
            pool_bytes: books.ledger.packer.used_frames() * PAGE,
            stall_ratio: books.grant.stall_ratio,
            fault_p99_ns: books.latencies.recent_p99_ns(now()),
            stored_bytes: ByTier {
                zero: evicted.zero * PAGE,
                pool: evicted.pool * PAGE,
                ssd: evicted.ssd * PAGE,
                hdd: evicted.hdd * PAGE,
                remote: evicted.remote * PAGE,
            },
            counts: books.counts,
        }
    }
}
