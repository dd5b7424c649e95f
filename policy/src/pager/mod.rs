//! One VM's pager: the state of each page, and the steps of a fault, an eviction and a discard.
//!
//! The daemon, the simulator and the model checker all drive this code. A driver reports an event,
//! gets the next step, carries that out, and reports again.
//!
//! Two threads may share a pager behind a lock: one serves faults and discards, and one evicts. The
//! pager takes a page into a state that belongs to one of them before it asks for a system call, so
//! the call needs no lock. The other thread leaves such a page alone.

mod balloon;
mod blocks;
mod costs;
mod demote;
mod erasures;
mod evict;
mod fault;
mod fingerprints;
mod holes;
mod idle;
mod limits;
mod migration;
#[cfg(test)]
mod model;
mod pages;
mod pinned;
mod promote;
mod refill;
mod restart;
mod scans;
mod survey;
#[cfg(test)]
mod tests;
mod working_set;
mod zeroed;

use std::time::Duration;

use ebb_protocol::control::{ByTier, Counts};

use self::balloon::Ballooning;
pub use self::blocks::{BLOCK_PAGES, BlockState};
pub use self::demote::Discard;
use self::erasures::Erasures;
pub use self::evict::{Eviction, Verdict, Victims};
pub use self::fault::{
    Access, Action, Fault, Load, Loaded, MAX_ZERO_PAGES, Pace, Response, TRIGGER_TIMEOUT,
};
pub use self::fingerprints::Fingerprint;
use self::holes::HoleCheck;
use self::idle::Idle;
use self::limits::Limits;
use self::migration::Migration;
use self::pages::Pages;
pub(crate) use self::pages::count_in;
pub use self::pages::{PageMap, PageState};
pub use self::pinned::MAX_RETRY_PAGES;
use self::pinned::Pinned;
use self::promote::Promotion;
pub use self::promote::Watch;
use self::refill::Refill;
use self::scans::Scans;
use self::survey::Survey;
use self::working_set::WorkingSet;
use self::zeroed::ZeroSearch;
use crate::cost::{Meter, RunState};
#[expect(deprecated, reason = "their old path")]
pub use crate::deprecated::{Install, UnprotectAhead};
use crate::locality::{Locality, Prefetch, Techniques};
use crate::replacement::{Arrival, Kind, Replacement, Warmth};
use crate::{Page, PageRange, Tier, Time};

/// Which techniques a pager uses.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// How victims are chosen.
    pub replacement: Kind,
    /// Prefetch and placement.
    pub locality: Techniques,
    /// Whether an LC VM is treated better than a BE one.
    pub priority: bool,
}

/// A step without which a guest would see a wrong byte or hang. The model checker takes each out in
/// turn, to prove that it would notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Guard {
    ProtectVictims,
    CompareContent,
    PinCheck,
    CancelLoads,
    WakeAfterPunch,
    WakeAfterDiscard,
    WakeAfterRestart,
    CollapseWholeBlocks,
    KeepCollapsingBlocks,
    ProveSplits,
    PunchWholeBlocks,
    EraseInHugePages,
    DoubtBlocksAfterRestart,
    DoubtPiecesAfterRestart,
    ProveEachPair,
    IgnoreStaleHoles,
}

/// Decides what happens to each page of one VM.
#[derive(Debug)]
pub struct Pager<M> {
    options: Options,
    pages: Pages<M>,
    replacement: Replacement,
    locality: Locality,
    prefetch: Prefetch,
    streaming_until: Time,
    limits: Limits,
    pinned: Pinned,
    promotion: Promotion,
    scans: Scans,
    zero_search: ZeroSearch,
    refill: Refill,
    erasures: Erasures,
    migration: Option<Migration>,
    working_set: WorkingSet,
    idle: Idle,
    meter: Meter,
    survey: Survey,
    ballooning: Ballooning,
    run_state: RunState,
    last_estimated: Option<Time>,
    may_have_huge_pages: bool,
    hole_check: HoleCheck,
    /// Pages that faulted while they were being punched.
    punch_waiters: Vec<Page>,
    counts: Counts,
    #[cfg(test)]
    missing_guard: Option<Guard>,
}

impl<M: PageMap> Pager<M> {
    /// Every page starts as absent.
    pub fn new(map: M, options: Options) -> Self {
        Self {
            options,
            pages: Pages::new(map),
            replacement: Replacement::new(options.replacement),
            locality: Locality::new(options.locality),
            prefetch: Prefetch::default(),
            streaming_until: Time::default(),
            limits: Limits::default(),
            pinned: Pinned::default(),
            promotion: Promotion::default(),
            scans: Scans::default(),
            zero_search: ZeroSearch::default(),
            refill: Refill::default(),
            erasures: Erasures::default(),
            migration: None,
            working_set: WorkingSet::default(),
            idle: Idle::default(),
            meter: Meter::default(),
            survey: Survey::default(),
            ballooning: Ballooning::default(),
            run_state: RunState::default(),
            last_estimated: None,
            may_have_huge_pages: false,
            hole_check: HoleCheck::None,
            punch_waiters: Vec::new(),
            counts: Counts::default(),
            #[cfg(test)]
            missing_guard: None,
        }
    }

    /// A copy of the record at `old` has been written to `new`. Returns whether that is now the
    /// page's entry. If the entry has changed meanwhile, or is being read, the copy is freed instead.
    pub fn handle_moved(&mut self, page: Page, old: M::Entry, new: M::Entry) -> bool {
        let has_moved = self.map().entry(page) == Some(old)
            && self.state(page) != PageState::Loading
            && self.edit_entry(page, |map| map.insert(page, new));
        if !has_moved {
            self.pages.map.free(page, new);
        }
        has_moved
    }

    /// Drops the stored copy of a resident page, which may be out of date and so is not worth moving.
    /// Returns whether it did.
    pub fn drop_copy(&mut self, page: Page) -> bool {
        let is_clean = self.state(page) == PageState::Clean;
        if is_clean {
            self.pages.drop_copy(page);
            self.replacement.handle_write(page);
        }
        is_clean
    }

    /// Drops up to `count` such copies, to make room for victims. Returns how many.
    pub fn drop_copies(&mut self, count: usize) -> usize {
        let mut pages = Vec::from_iter(self.pages.with_copies().take(count));
        pages.retain(|page| self.drop_copy(*page));
        pages.len()
    }

    /// Changes which tier serves `page`, as when it gains or loses a replica.
    pub fn edit_entry<T>(&mut self, page: Page, edit: impl FnOnce(&mut M) -> T) -> T {
        self.pages.edit_entry(page, edit)
    }

    /// Where the stored copies are.
    pub fn map(&self) -> &M {
        &self.pages.map
    }

    /// For upkeep that changes no entry. [`Self::edit_entry`] is for the rest.
    pub fn map_mut(&mut self) -> &mut M {
        &mut self.pages.map
    }

    /// Where a page is in its life.
    pub fn state(&self, page: Page) -> PageState {
        self.pages.state(page)
    }

    /// The tier that a fault on the page would read.
    pub fn evicted_to(&self, page: Page) -> Option<Tier> {
        self.pages.evicted_to(page)
    }

    /// Whether the page is a hole that reads as zeros.
    pub fn is_untouched(&self, page: Page) -> bool {
        self.pages.is_untouched(page)
    }

    /// What the samples say of a resident page.
    pub fn warmth(&self, page: Page) -> Warmth {
        self.replacement.warmth(page)
    }

    /// Pages that are in guest memory, or on their way in.
    pub fn resident_pages(&self) -> u64 {
        self.pages.resident_count()
    }

    /// Absent pages that have stored copies, by the tier that serves them.
    pub fn evicted_pages(&self) -> ByTier {
        self.pages.evicted_counts()
    }

    /// Those of them whose copies may be other pages' too.
    pub fn shared_pages(&self) -> ByTier {
        self.pages.shared_counts()
    }

    /// Whether guest memory alone holds all of the guest's data, and will go on doing so.
    pub fn is_whole(&self) -> bool {
        self.pages.is_whole()
    }

    /// The running totals.
    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// A victim was stored as its changes alone.
    pub fn count_delta(&mut self) {
        self.counts.delta_evicted_pages += 1;
    }

    /// Adds to the cost of pin checks.
    pub fn count_pin_check(&mut self, pages: usize, took: Duration) {
        self.counts.pin_checked_pages += pages as u64;
        self.counts.pin_check_ns += u64::try_from(took.as_nanos()).unwrap_or(0);
    }

    /// The next range whose use should be sampled, if one is due.
    pub fn poll_sample(&mut self, now: Time) -> Option<PageRange> {
        self.follow_idleness(now);
        // The thread that samples is the one that makes room.
        let may_sample = !self.is_held() && !self.wants_room() && !self.logs_writes();
        may_sample.then(|| self.replacement.poll_sample(now))?
    }

    /// Whether the pages of a sample are to be unmapped. Those of a guest that only pauses are not.
    pub fn samples_unmap(&self) -> bool {
        self.replacement.samples_unmap()
    }

    /// Takes in which pages of a polled `range` were touched since they were last unmapped.
    pub fn handle_sample(&mut self, range: PageRange, touched: &[bool], now: Time) {
        self.survey_sample(range, touched, now);
        if self.samples_unmap() {
            self.weigh_sample(range, touched, now);
        }
        self.working_set.handle_sampled(range.count());
        for (page, touched) in range.pages().zip(touched) {
            // A page that has just come in is mapped whether or not it is used.
            if *touched && !self.replacement.is_fresh(page) {
                self.working_set.handle_use(page);
            }
        }
        self.replacement.handle_sample(range, touched, now);
    }

    fn finish_load(&mut self, page: Page, arrival: Arrival, copy: Option<Fingerprint>, now: Time) {
        self.pages.finish_load(page, copy);
        self.replacement.admit(page, arrival, copy.is_some(), now);
        match arrival == Arrival::FirstTouch && self.is_being_restored() {
            true => self.idle.note_restored(self.pages.blocks.range(page), now),
            false => self.queue_if_whole(page, now),
        }
        self.meter.forget(page);
        self.idle.displaced.remove(page);
        match arrival {
            _ if self.run_state.is_vmm_alone() => self.scans.handle_vmm_access(page, now),
            Arrival::FirstTouch => self.working_set.handle_first_touch(),
            // Only a later sample can tell whether the guest wanted it.
            Arrival::Prefetch if self.warming_pages() > 0 => self.idle.note_swept(page),
            _ if self.ballooning.is_inflating() => {}
            _ => self.working_set.handle_use(page),
        }
    }

    #[cfg(not(test))]
    fn has(&self, _: Guard) -> bool {
        true
    }

    #[cfg(test)]
    fn has(&self, guard: Guard) -> bool {
        self.missing_guard != Some(guard)
    }
}
