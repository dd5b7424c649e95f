//! All that a VM's threads share, behind one lock that is never held across device I/O.

use std::fmt::Write;

use ebb_policy::budget::Grant;
use ebb_policy::locality::Locality;
use ebb_policy::replacement::Replacement;
use ebb_policy::watermarks::{HEADROOM_DIVISOR, Watermarks};
use ebb_policy::{Class, Page, Time};
use ebb_protocol::control::Counts;

use super::ledger::Ledger;
use super::memory::Fault;
use crate::config::Tuning;
use crate::metrics::latency::Latencies;

/// A trace that nobody collects stops growing here.
const MAX_TRACE_BYTES: usize = 16 << 20;

/// The reasons for which a VM must stay resident.
#[derive(Debug, Default)]
pub struct Holds {
    /// Something else maps its memory. This never ends.
    pub shared: Option<String>,
    /// The VMM has a device or a lock that needs every page, or may have pins that cannot be found.
    pub pinned: Option<String>,
    /// What its front end gave as the obstacle to a barrier.
    pub front_end: Option<String>,
    /// It was handed its memory by a process that still maps it.
    pub inherited: Option<String>,
    /// A helper maps its memory, and has not reconnected.
    pub absent_helper: bool,
    /// `ebb hold`.
    pub operator: bool,
    /// `ebb detach`.
    pub detaching: bool,
}

impl Holds {
    pub fn reason(&self) -> Option<&str> {
        let helper = self
            .absent_helper
            .then_some("waiting for its helper to reconnect");
        let operator = self.operator.then_some("held by `ebb hold`");
        let detaching = self.detaching.then_some("it is being detached");
        self.shared
            .as_deref()
            .or(self.pinned.as_deref())
            .or(self.front_end.as_deref())
            .or(self.inherited.as_deref())
            .or(helper)
            .or(operator)
            .or(detaching)
    }

    pub fn any(&self) -> bool {
        self.reason().is_some()
    }
}

pub struct Books {
    pub ledger: Ledger,
    pub replacement: Replacement,
    pub locality: Locality,
    pub marks: Watermarks,
    pub holds: Holds,
    pub counts: Counts,
    pub latencies: Latencies,
    /// The class that it is treated as.
    pub class: Class,
    pub grant: Grant,
    pub min_pages: u64,
    /// Victims that stay because they are pinned.
    pub pinned_pages: u64,
    /// What `ebb reclaim` still wants evicted.
    pub reclaim_pages: u64,
    /// Pages that faulted while they were being punched. The evictor wakes them afterwards.
    pub punch_waiters: Vec<Page>,
    /// Whether faults wait for room, so that the evictor must ring when it has made some.
    pub wants_room: bool,
    /// Why victims cannot be stored.
    pub store_trouble: Option<String>,
    /// Why a page cannot be read.
    pub load_trouble: Option<String>,
    /// The fault on a stored page that has waited longest. Retries count from its first try.
    pub oldest_wait: Option<Fault>,
    /// When bringing every page back, which the VMM is waiting for, last got further.
    pub vmm_waits_since: Option<Time>,
    /// Set by the watchdog when it wakes threads whose faults were lost.
    pub explains_next_fault: bool,
    /// The size of its pool when it got its grant, if the host has a budget.
    pub pool_pages_at_grant: Option<u64>,
    /// Events since `ebb trace` last looked.
    pub trace: Option<String>,
}

impl Books {
    pub fn new(ledger: Ledger, tuning: &Tuning) -> Self {
        Self {
            ledger,
            replacement: Replacement::new(tuning.replacement),
            locality: Locality::new(tuning.locality),
            marks: Watermarks::default(),
            holds: Holds::default(),
            counts: Counts::default(),
            latencies: Latencies::default(),
            class: Class::BestEffort,
            grant: Grant {
                resident_pages: 0,
                pool_pages: 0,
                hdd_share: 1.0,
                stall_ratio: 0.0,
            },
            min_pages: 0,
            pinned_pages: 0,
            reclaim_pages: 0,
            punch_waiters: Vec::new(),
            wants_room: false,
            store_trouble: None,
            load_trouble: None,
            oldest_wait: None,
            vmm_waits_since: None,
            explains_next_fault: false,
            pool_pages_at_grant: None,
            trace: None,
        }
    }

    /// What counts against its grant. The budget learns of its pool's growth only at the next tick.
    pub fn charged_pages(&self) -> u64 {
        let (resident, pool) = (
            self.ledger.resident_pages(),
            self.ledger.packer.used_frames(),
        );
        let growth = self
            .pool_pages_at_grant
            .map_or(0, |before| pool.saturating_sub(before));
        resident + growth.min(resident.saturating_sub(self.min_pages) / 2)
    }

    /// How many pages the limit and the budget want out.
    pub fn pressure(&self) -> u64 {
        self.marks.excess(self.charged_pages())
    }

    /// How many pages should be evicted now.
    pub fn excess(&self) -> u64 {
        if self.holds.any() {
            return 0;
        }
        let spare = self.ledger.resident_pages().saturating_sub(self.min_pages);
        self.pressure().max(self.reclaim_pages.min(spare))
    }

    /// How far it could grow beyond a grant of its present size before its faults wait.
    pub fn headroom_pages(&self) -> u64 {
        (self.ledger.resident_pages() / HEADROOM_DIVISOR).min(self.marks.reserve_pages())
    }

    pub fn needs_evictor(&self) -> bool {
        self.excess() >= self.marks.batch_pages()
    }

    /// How many pages one fault may bring in.
    pub fn room(&mut self) -> u64 {
        let charged = self.charged_pages();
        if self.holds.any() || self.store_trouble.is_some() {
            self.marks.give_way(charged);
        }
        self.marks.room(charged)
    }

    /// The page that `fault` waited for is in. It must still have its entry.
    pub fn note_wait(&mut self, fault: &Fault, now: Time) {
        if let Some(tier) = self.ledger.tier(fault.page) {
            self.latencies.record(self.class, tier, fault.read_at, now);
        }
    }

    pub fn record(&mut self, page: Page, is_write: bool, now: Time) {
        if let Some(trace) = self
            .trace
            .as_mut()
            .filter(|trace| trace.len() < MAX_TRACE_BYTES)
        {
            // Writing to a string cannot fail.
            let _ = writeln!(
                trace,
                "{} {} {}",
                now.0,
                if is_write { 'w' } else { 'r' },
                page.0
            );
        }
    }
}
