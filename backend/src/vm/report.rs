//! What a VM tells the host's budget and the operator, and what it takes from the budget.

use std::sync::atomic::Ordering;
use std::time::Duration;

use ebb_frontend::Pins;
use ebb_policy::budget::{self, Grant, Handover, Report};
use ebb_policy::{Class, PAGE_BYTES};
use ebb_protocol::control::{ByTier, VmState, VmStatus};
use ebb_protocol::{self as wire, Percent};

use super::Vm;
use super::books::Books;
use crate::state::VmRecord;
use crate::sys::clock::now;

const PAGE: u64 = PAGE_BYTES as u64;
const DEFAULT_WEIGHT: u32 = 100;

/// What a guest may keep beside its pinned pages, even if those alone fill its limit.
const UNPINNED_PAGES: u64 = 512;

/// What a VM may use while it waits for others to give up the RAM that it has been granted.
const STARTING_PAGES: u64 = 256;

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

    /// Takes the budget's answer to `report`, all but a rise in its resident pages.
    pub fn take_grant(&self, report: &Report, grant: Grant, has_budget: bool) -> Handover {
        let costs = self.tiers.disks().into_iter().map(|disk| disk.write_cost());
        let write_cost = costs
            .reduce(f64::min)
            .filter(|_| self.config.tuning.prefer_clean)
            .unwrap_or(0.0);
        let mut books = self.books.lock();
        let certain = if report.held {
            u64::MAX
        } else {
            report.qos.min_pages.max(STARTING_PAGES)
        };
        let kept = grant
            .resident_pages
            .min(books.grant.resident_pages.max(certain));
        books.grant = Grant {
            resident_pages: kept,
            ..grant
        };
        books.pool_pages_at_grant = has_budget.then_some(report.pool_pages);
        books.class = if self.config.tuning.priority {
            report.qos.class
        } else {
            Class::BestEffort
        };
        books.min_pages = report.qos.min_pages;
        books.replacement.set_write_cost(write_cost);
        aim(&mut books, report);
        // Nobody should wait for RAM that will not be given up.
        let is_stuck =
            report.held || books.store_trouble.is_some() || books.marks.is_out_of_patience(now());
        let reach = books.marks.reach_pages().saturating_sub(books.pinned_pages);
        Handover {
            class: books.class,
            taken_pages: if is_stuck { kept } else { kept.max(reach) },
            owed_pages: grant.resident_pages - kept,
        }
    }

    /// Adds to what [`Self::take_grant`] gave it.
    pub fn raise_grant(&self, report: &Report, pages: u64) {
        let mut books = self.books.lock();
        books.grant.resident_pages += pages;
        aim(&mut books, report);
        let has_work =
            books.excess() > 0 || books.wants_room || report.pool_pages > books.grant.pool_pages;
        drop(books);
        if has_work {
            self.stir();
        }
    }

    /// Lets a VM that has resumed keep what it has until the budget's next tick, which would cost the
    /// square of their number if each had one of its own.
    pub fn keep_what_it_has(&self) {
        let report = self.report();
        let mut books = self.books.lock();
        books.grant.resident_pages = report
            .resident_pages
            .max(wire::Qos::SMALLEST_LIMIT_BYTES / PAGE);
        books.grant.pool_pages = books.grant.pool_pages.max(2 * report.pool_pages);
        let grant = books.grant;
        drop(books);
        self.take_grant(&report, grant, false);
    }

    /// Why pages that should leave do not.
    pub fn eviction_blocker(&self) -> Option<String> {
        // An evictor that waits for a disk cannot say so itself.
        let stall = self.tiers.disks().into_iter().find_map(|disk| disk.stall());
        let books = self.books.lock();
        let stuck = books.marks.is_out_of_patience(now()).then(|| {
            "eviction gets no further; see whether its VMM is stopped, or the host is out of CPU".into()
        });
        books
            .store_trouble
            .clone()
            .or(stall.or(stuck).filter(|_| books.excess() > 0))
    }

    pub fn status(&self) -> VmStatus {
        let (record, is_connected) = (self.record(), self.session().is_some());
        let qos = record.resolved_qos();
        let blocker = self.eviction_blocker();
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
            trouble: books.load_trouble.clone().or(blocker),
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

/// Sets the watermarks by the grant that is in the books.
fn aim(books: &mut Books, report: &Report) {
    let qos = &report.qos;
    // A limit that the whole guest fits under needs no headroom.
    let limit = qos.limit_pages.filter(|limit| *limit < report.size_pages);
    let least = match books.pinned_pages {
        0 => qos.min_pages,
        pinned => qos.min_pages.max(pinned + UNPINNED_PAGES),
    };
    let (granted, charged) = (books.grant.resident_pages, books.charged_pages());
    books.marks.set_hdd_pages(report.hdd_pages);
    books.marks.aim(granted, limit, least, charged);
}
