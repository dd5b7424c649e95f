//! How much a VM may keep resident: its grant from the budget, when eviction runs, and when faults
//! wait for it.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Fault, Pace, PageMap, Pager};
use crate::budget::{Activity, Grant, PendingGrant, Plan, Qos, Report};
use crate::tables::bitmap::Bitmap;
use crate::watermarks::{HEADROOM_DIVISOR, Watermarks};
use crate::{Class, Page, Tier, Time, VmId};

/// What a guest may keep beside its pinned pages, even if those alone fill its limit.
const UNPINNED_PAGES: u64 = 512;

/// What a VM may use while it waits for others to give up the RAM that it has been granted.
const STARTING_PAGES: u64 = 256;

/// A fault that is served with no room brings one page for the CPU time of several. On a crowded host
/// the evictor may take this long to get a core and the disk, so a best-effort fault waits for it.
const BEST_EFFORT_PAUSE: Duration = Duration::from_millis(6);

/// After so many pages have come in at once, or a fault has found no room, a VM has its whole headroom
/// for this long.
const BURST_PAGES: usize = 256;
const WIDE_FOR: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub struct Limits {
    marks: Watermarks,
    /// The class that it is treated as.
    class: Class,
    grant: Grant,
    /// Whether that is one that it has to keep to.
    has_grant: bool,
    min_pages: u64,
    /// The size of its pool when it got its grant, if the host has a budget.
    pool_pages_at_grant: Option<u64>,
    /// What the operator still wants evicted.
    reclaim_pages: u64,
    /// Whether the budget keeps it below its limit, because others want the RAM.
    is_squeezed: bool,
    pub is_host_short: bool,
    pub is_host_tight: bool,
    is_dense: bool,
    stall_bound: f64,
    last_burst: Time,
    /// The faults that have waited for a record.
    waits: u64,
    /// The resident pages that the guest has waited for a device for.
    waited_for: Bitmap,
    is_held: bool,
    is_write_blocked: bool,
    /// Faults that found no room, and when the last of them was served regardless.
    paced: VecDeque<Fault>,
    last_forced: Time,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            marks: Watermarks::default(),
            class: Class::BestEffort,
            grant: Grant {
                resident_pages: 0,
                pool_pages: 0,
                hdd_share: 1.0,
                stall_ratio: 0.0,
            },
            has_grant: false,
            min_pages: 0,
            pool_pages_at_grant: None,
            reclaim_pages: 0,
            is_squeezed: false,
            is_host_short: false,
            is_host_tight: false,
            is_dense: false,
            stall_bound: 1.0,
            last_burst: Time::default(),
            waits: 0,
            waited_for: Bitmap::default(),
            is_held: false,
            is_write_blocked: false,
            paced: VecDeque::new(),
            last_forced: Time::default(),
        }
    }
}

impl Limits {
    pub fn pace(&mut self, fault: Fault, now: Time) {
        if self.paced.is_empty() {
            self.last_forced = now;
        }
        self.paced.push_back(fault);
        self.handle_arrivals(BURST_PAGES, now);
    }

    /// So many pages are about to come in at once.
    pub fn handle_arrivals(&mut self, pages: usize, now: Time) {
        if pages >= BURST_PAGES {
            self.last_burst = now;
            self.marks.set_narrow(false);
        }
    }

    pub fn count_wait(&mut self, page: Page, tier: Tier) {
        self.waits += u64::from(tier != Tier::Filled);
        if tier > Tier::Pool {
            self.waited_for.insert(page);
        }
    }

    pub fn has_waited_for(&self, page: Page) -> bool {
        self.waited_for.contains(page)
    }

    pub fn forget_wait(&mut self, page: Page) {
        self.waited_for.remove(page);
    }

    pub fn reset(&mut self) {
        self.paced.clear();
        self.is_write_blocked = false;
    }
}

impl<M: PageMap> Pager<M> {
    /// What the budget needs to know of the VM.
    pub fn report(&self, id: VmId, qos: Qos, size_pages: u64, now: Time) -> Report {
        Report {
            id,
            qos: self.qos_for_migration(qos, size_pages),
            held: self.is_held(),
            size_pages,
            resident_pages: self.resident_pages(),
            pool_pages: self.map().pool_pages(),
            hdd_pages: self.evicted_pages().hdd,
            cold_pages: self.replacement.cold_pages(now),
            stalled: Duration::from_nanos(self.counts.stalled_ns),
        }
    }

    /// What else it should know. `pool_age` is that of the VM's oldest record in the pool.
    pub fn activity(&self, pool_age: Duration, now: Time) -> Activity {
        Activity {
            transient_pages: self.scans.transient_pages(),
            returning_pages: self.warming_pages(),
            gives_cold_pages: self.is_idle_reclaim_due(now),
            refaults: self.limits.waits,
            pool_age,
            is_resting: self.run_state.is_resting(),
        }
    }

    /// Takes the part of a plan that is not its grant.
    pub fn follow_plan(&mut self, plan: &Plan) {
        self.limits.is_dense = plan.is_dense;
        self.limits.is_host_short = plan.is_host_short;
        self.limits.is_host_tight = plan.is_host_tight;
        self.refill.is_allowed = plan.may_refill;
        self.limits.stall_bound = plan.stall_bound;
    }

    /// The stall that it is promised, by its own bound or by its class.
    pub fn stall_bound(&self) -> f64 {
        self.limits.stall_bound
    }

    /// Whether new records in the pool should have the dense codec.
    pub fn wants_dense_codec(&self) -> bool {
        self.limits.is_dense
    }

    /// Takes the budget's answer to `report`, all but a rise in its resident pages.
    pub fn take_grant(
        &mut self,
        report: &Report,
        mut grant: Grant,
        has_budget: bool,
        now: Time,
    ) -> PendingGrant {
        let is_giving_way = self.is_idle_reclaim_due(now) && report.has_cold_pages();
        let (limits, granted) = (&mut self.limits, grant.resident_pages);
        let cap = report
            .qos
            .limit_pages
            .unwrap_or(u64::MAX)
            .min(report.size_pages);
        limits.is_squeezed = granted < cap && !is_giving_way;
        // Nobody has to give up what a VM holds already when it resumes.
        let had_no_grant = !std::mem::replace(&mut limits.has_grant, !report.held);
        if !report.held {
            let own = if had_no_grant {
                report.resident_pages
            } else {
                0
            };
            let certain = report.qos.min_pages.max(STARTING_PAGES).max(own);
            grant.resident_pages = granted.min(limits.grant.resident_pages.max(certain));
        }
        limits.grant = grant;
        let is_calm = now - limits.last_burst >= WIDE_FOR;
        limits.marks.set_narrow(is_calm && !is_giving_way);
        limits.pool_pages_at_grant =
            (has_budget || limits.is_squeezed).then_some(report.pool_pages);
        limits.min_pages = report.qos.min_pages;
        if self.options.priority {
            limits.class = report.qos.class;
        }
        self.set_watermarks(report);
        self.price_samples(report.qos.max_stall, now);
        // Nobody should wait for RAM that will not be given up.
        let is_stuck = report.held || self.limits.is_write_blocked || self.is_stalled(now);
        let reach = self
            .limits
            .marks
            .reach_pages()
            .saturating_sub(self.pinned_pages());
        let kept = grant.resident_pages;
        PendingGrant {
            class: self.class(),
            taken_pages: if is_stuck { kept } else { kept.max(reach) },
            owed_pages: granted - kept,
        }
    }

    /// Adds to what [`Self::take_grant`] gave it.
    pub fn raise_grant(&mut self, report: &Report, pages: u64) {
        self.limits.grant.resident_pages += pages;
        if let Some(migration) = &mut self.migration {
            migration.owed_pages = migration.owed_pages.saturating_sub(pages);
        }
        self.set_watermarks(report);
    }

    /// What it has been granted.
    pub fn grant(&self) -> Grant {
        self.limits.grant
    }

    /// The class that it is treated as.
    pub fn class(&self) -> Class {
        self.limits.class
    }

    /// Whether the budget keeps it below its limit, because others want the RAM.
    pub fn is_squeezed(&self) -> bool {
        self.limits.is_squeezed
    }

    /// Whether victims go to the pool before any other tier, as they do while its grant has room. A
    /// best-effort VM that the operator empties is wanted out of RAM altogether.
    pub fn prefers_pool(&self) -> bool {
        let is_emptied = self.class() == Class::BestEffort && self.reclaim_pages() > 0;
        !is_emptied && self.map().pool_pages() < self.limits.grant.pool_pages
    }

    /// Sets the cost of storing a page over the cost of faulting one in.
    pub fn set_write_cost(&mut self, ratio: f64) {
        self.replacement.set_write_cost(ratio);
    }

    /// No page of a held VM leaves, and none that comes in keeps its copy.
    pub fn set_held(&mut self, is_held: bool) {
        self.limits.is_held = is_held;
    }

    /// Whether it must stay resident.
    pub fn is_held(&self) -> bool {
        self.limits.is_held
    }

    /// While victims cannot be stored, faults do not wait for room.
    pub fn set_write_blocked(&mut self, is_blocked: bool) {
        self.limits.is_write_blocked = is_blocked;
    }

    pub(super) fn is_write_blocked(&self) -> bool {
        self.limits.is_write_blocked
    }

    /// Asks for this many pages to be evicted, whatever the limit and the grant.
    pub fn set_reclaim(&mut self, pages: u64) {
        self.limits.reclaim_pages = pages.min(self.resident_pages());
        if pages > 0 {
            self.pinned.doubt();
        }
    }

    /// What is left of [`Self::set_reclaim`].
    pub fn reclaim_pages(&self) -> u64 {
        self.limits.reclaim_pages
    }

    /// Victims that stay because they are pinned.
    pub fn pinned_pages(&self) -> u64 {
        self.pinned.count()
    }

    /// How many pages should be evicted now.
    pub fn excess(&self) -> u64 {
        if self.is_held() {
            return 0;
        }
        let unwanted = self.limits.reclaim_pages.max(self.scans.zero_pages());
        self.pressure().max(unwanted.min(self.unreserved_pages()))
    }

    pub(super) fn min_pages(&self) -> u64 {
        self.limits.min_pages
    }

    /// The resident pages above its minimum.
    pub(super) fn unreserved_pages(&self) -> u64 {
        self.resident_pages().saturating_sub(self.limits.min_pages)
    }

    /// How many pages to evict at a time.
    pub fn batch_pages(&self) -> u64 {
        self.limits.marks.batch_pages()
    }

    /// Whether a whole batch should be evicted.
    pub fn needs_evictor(&self) -> bool {
        self.excess() >= self.batch_pages()
    }

    /// How far it could grow beyond a grant of its present size before its faults wait.
    pub fn headroom_pages(&self) -> u64 {
        (self.resident_pages() / HEADROOM_DIVISOR).min(self.limits.marks.reserve_pages())
    }

    /// Whether the evictor should be woken: for a batch, or to look for zeros.
    pub fn has_work_for_evictor(&self) -> bool {
        self.needs_evictor() || self.has_passed_zeros(2)
    }

    /// Whether faults wait for room.
    pub fn wants_room(&self) -> bool {
        !self.limits.paced.is_empty()
    }

    /// Whether they have waited for so long, with nothing evicted, that they are let through.
    pub fn is_stalled(&self, now: Time) -> bool {
        self.limits.marks.has_throttle_expired(now)
    }

    /// The next of the faults that wait for room, once there is some or it has waited its turn.
    pub fn poll_paced(&mut self, now: Time) -> Pace {
        match self.poll_zero_readers(now) {
            Pace::Idle => self.poll_room(now),
            Pace::Until(due) => match self.poll_room(now) {
                Pace::Idle => Pace::Until(due),
                Pace::Until(other) => Pace::Until(due.min(other)),
                serve => serve,
            },
            serve => serve,
        }
    }

    fn poll_room(&mut self, now: Time) -> Pace {
        if self.wants_room() && self.room() == 0 {
            let charged = self.charged_pages();
            let mut pause = self.limits.marks.pause(charged, now);
            if self.class() == Class::BestEffort && !pause.is_zero() {
                pause = pause.max(BEST_EFFORT_PAUSE);
            }
            let due = self.limits.last_forced + pause;
            if now < due {
                return Pace::Until(due);
            }
            self.limits.last_forced = now;
        }
        self.limits
            .paced
            .pop_front()
            .map_or(Pace::Idle, Pace::Serve)
    }

    /// How many pages one fault may bring in.
    pub(super) fn room(&mut self) -> u64 {
        let charged = self.charged_pages();
        if self.is_held() || self.limits.is_write_blocked {
            self.limits.marks.raise_ceiling(charged);
        }
        self.limits.marks.room(charged)
    }

    /// How many pages may come in before any has to leave.
    pub fn spare_pages(&self) -> u64 {
        self.limits.marks.spare(self.charged_pages())
    }

    /// How many pages the limit and the budget want out.
    pub(super) fn pressure(&self) -> u64 {
        self.limits.marks.excess(self.charged_pages())
    }

    pub(super) fn count_evictions(&mut self, pages: u64) {
        let charged = self.charged_pages();
        self.counts.evicted_pages += pages;
        self.limits.reclaim_pages = self.limits.reclaim_pages.saturating_sub(pages);
        self.limits.marks.limit_refill(pages);
        self.limits.marks.handle_eviction(charged);
    }

    /// What counts against its grant. The budget learns of its pool's growth, and of what a migration
    /// lets it keep, only at the next tick.
    fn charged_pages(&self) -> u64 {
        let resident = self.resident_pages();
        let growth = self
            .limits
            .pool_pages_at_grant
            .map_or(0, |before| self.map().pool_pages().saturating_sub(before));
        let owed = self.migration.filter(|_| !self.limits.is_squeezed);
        let charged = resident + growth.min(resident.saturating_sub(self.limits.min_pages) / 2);
        charged.saturating_sub(owed.map_or(0, |it| it.owed_pages))
    }

    fn set_watermarks(&mut self, report: &Report) {
        let qos = &report.qos;
        // A limit that the whole guest fits under needs no headroom.
        let limit = qos.limit_pages.filter(|limit| *limit < report.size_pages);
        let least = match self.pinned_pages() {
            0 => qos.min_pages,
            pinned => qos.min_pages.max(pinned + UNPINNED_PAGES),
        };
        let (granted, charged) = (self.limits.grant.resident_pages, self.charged_pages());
        self.limits.marks.set_hdd_pages(report.hdd_pages);
        self.limits.marks.set_target(granted, limit, least, charged);
    }
}
