//! Pages that came in only to be read once: zeros where the guest has never written, and what a long
//! stream has passed. `locality` follows the streams.
//!
//! A save, a migration or a backup reads all of a guest's memory. Such pages leave before any other and
//! count as no demand, so they push nothing out. Zeros leave even if RAM is plentiful.

use std::collections::{BTreeSet, VecDeque};
use std::mem;
use std::time::Duration;

use super::{Access, BLOCK_PAGES, BlockState, Fault, Load, Pace, PageMap, Pager, TRIGGER_TIMEOUT};
use crate::locality::Passed;
use crate::tables::bitmap::Bitmap;
use crate::{Page, PageRange, PageTable, Tier, Time};

/// A reader is done with pages after this long, or once a window of later ones has come in.
const DONE_AFTER: Duration = Duration::from_millis(500);
const WINDOW_DIVISOR: u64 = 32;
const WINDOW_PAGES: (u64, u64) = (64, 2048);

/// The VMM reads zeros faster than they can leave, so it waits while this many are resident. It asks again
/// after the first time, and goes on regardless after the second.
const MAX_BACKLOG_PAGES: u64 = 5 * WINDOW_PAGES.1 / 2;
const BACKLOG_WAITS: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(100));

/// A page that is wanted again within this time is in use.
const REPEAT_WITHIN: Duration = Duration::from_secs(60);

/// Pages that nothing has displaced this long after a scan are like any other.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(10);

/// Pages that were zero when they came in.
#[derive(Debug)]
struct Unchecked {
    pages: PageRange,
    since: Time,
    /// [`Scans::arrivals`] when the last of them had come.
    arrivals: u64,
}

#[derive(Debug, Default)]
pub struct Scans {
    pub(super) is_on: bool,
    unchecked: VecDeque<Unchecked>,
    /// The first pages of the whole blocks among those.
    unchecked_blocks: BTreeSet<Page>,
    arrivals: u64,
    /// Pages that should leave now, and those that should leave first.
    zeros: VecDeque<Page>,
    passed: VecDeque<Page>,
    last_passed: Time,
    /// The pages that have been on either list, and when that last happened in each block.
    listed: Bitmap,
    listed_at: PageTable<Time>,
    /// The VMM's reads of zeros that wait for earlier zeros to leave.
    zero_readers: VecDeque<Fault>,
    /// How many zeros have been victims.
    pub(super) taken_zeros: u64,
}

impl Scans {
    pub fn reset(&mut self) {
        *self = Self {
            is_on: self.is_on,
            taken_zeros: self.taken_zeros,
            ..Self::default()
        };
    }

    pub fn has_unchecked(&self) -> bool {
        !self.unchecked.is_empty()
    }

    pub fn zero_pages(&self) -> u64 {
        self.zeros.len() as u64
    }

    /// Resident pages that are no demand.
    pub fn transient_pages(&self) -> u64 {
        self.zero_pages() + self.passed.len() as u64
    }

    /// `pages` have been filled with zeros.
    ///
    /// KVM reports a guest's reads as writes. Those pages leave only if their whole block stays zero,
    /// since a guest clears a huge page long before it has used all of it.
    pub fn handle_zeros(&mut self, pages: PageRange, access: Access, now: Time) {
        for mut pages in pages.blocks(BLOCK_PAGES).filter(|_| self.is_on) {
            self.arrivals += u64::from(pages.count());
            if access != Access::Read {
                pages =
                    PageRange::new(Page(pages.start.0 / BLOCK_PAGES * BLOCK_PAGES), BLOCK_PAGES);
                if self.unchecked.back().is_some_and(|it| it.pages == pages) {
                    self.unchecked.pop_back();
                } else if !self.unchecked_blocks.insert(pages.start) {
                    continue;
                }
            }
            self.unchecked.push_back(Unchecked {
                pages,
                since: now,
                arrivals: self.arrivals,
            });
        }
    }

    /// The VMM has brought `page` in for its own ends.
    pub fn handle_vmm_access(&mut self, page: Page, now: Time) {
        if self.is_on {
            self.passed.push_back(page);
            self.last_passed = now;
        }
    }

    /// A scan has gone by these pages.
    fn handle_passed(&mut self, Passed { pages, is_read }: Passed, now: Time) {
        let mut filled = Vec::new();
        for (page, is_filled) in pages {
            match (is_filled, self.is_repeat(page, now)) {
                (true, true) if is_read => filled.push(page),
                (true, false) => filled.push(page),
                (false, false) => {
                    self.passed.push_back(page);
                    self.last_passed = now;
                }
                (_, true) => {}
            }
        }
        filled.sort_unstable();
        let access = if is_read { Access::Read } else { Access::Write };
        PageRange::runs(&filled).for_each(|run| self.handle_zeros(run, access, now));
    }

    /// Notes that `page` seems to be read once. Returns whether it seemed so a short while ago, too.
    pub(super) fn is_repeat(&mut self, page: Page, now: Time) -> bool {
        let block = Page(page.0 / BLOCK_PAGES);
        if now - mem::replace(&mut self.listed_at[block], now) > REPEAT_WITHIN {
            let pages = PageRange::new(Page(block.0 * BLOCK_PAGES), BLOCK_PAGES).pages();
            pages.for_each(|page| self.listed.remove(page));
        }
        let is_repeat = self.listed.contains(page);
        self.listed.insert(page);
        is_repeat
    }

    fn expire(&mut self, now: Time) {
        if now - self.last_passed > FORGOTTEN_AFTER {
            self.passed = VecDeque::new();
        }
    }
}

impl<M: PageMap> Pager<M> {
    /// Has zeros and pages that are read once leave first. The driver must then call
    /// [`Self::poll_zero_check`] from time to time.
    pub fn set_scan_resistance(&mut self, is_on: bool) {
        self.scans.is_on = is_on;
    }

    /// Resident pages, in order, that were zero when they came in. If they all still are, pass them to
    /// [`Self::handle_zeros`].
    pub fn poll_zero_check(&mut self, now: Time) -> Option<Vec<Page>> {
        self.locality.end_trails_older_than(TRIGGER_TIMEOUT, now);
        self.take_passed(now);
        self.scans.expire(now);
        self.queue_erased(now);
        let is_old = |it: &Unchecked| now - it.since >= DONE_AFTER;
        if !self.has_passed_zeros(1) && !self.scans.unchecked.front().is_some_and(is_old) {
            return None;
        }
        let mut pages = self.scans.unchecked.pop_front()?.pages;
        if pages.count() == BLOCK_PAGES {
            self.scans.unchecked_blocks.remove(&pages.start);
        } else if self.block_state(pages.start) != BlockState::Small {
            pages = self.pages.blocks.range(pages.start);
        }
        let may_leave = |page: &Page| !self.is_held() && self.state(*page).may_be_chosen();
        Some(pages.pages().filter(may_leave).collect())
    }

    /// Has these pages leave, whether or not their RAM is wanted, as far as the VM's minimum allows.
    pub fn handle_zeros(&mut self, pages: &[Page], now: Time) {
        let room = self
            .unreserved_pages()
            .saturating_sub(self.scans.zero_pages());
        for &page in pages.iter().take(room.try_into().unwrap_or(usize::MAX)) {
            self.scans.is_repeat(page, now);
            self.scans.zeros.push_back(page);
        }
    }

    /// Keeps a fault that would add to too many zeros, and returns whether it did.
    pub(super) fn defer_zero_reader(&mut self, fault: Fault) -> bool {
        let is_zero = || self.is_untouched(fault.page) || self.map().is_zero(fault.page);
        let must_wait = fault.access == Access::Read && self.has_zero_backlog() && is_zero();
        self.scans.zero_readers.extend(must_wait.then_some(fault));
        must_wait
    }

    pub(super) fn poll_zero_readers(&mut self, now: Time) -> Pace {
        let Some(&fault) = self.scans.zero_readers.front() else {
            return Pace::Idle;
        };
        if self.has_zero_backlog() && now - fault.read_at < BACKLOG_WAITS.1 {
            return Pace::Until(now + BACKLOG_WAITS.0);
        }
        self.scans.zero_readers.pop_front();
        Pace::Serve(fault)
    }

    fn has_zero_backlog(&self) -> bool {
        let oldest = self.scans.unchecked.front();
        let unchecked = oldest.map_or(0, |it| self.scans.arrivals - it.arrivals);
        let leaving = self.scans.zero_pages().min(self.excess());
        unchecked + leaving >= MAX_BACKLOG_PAGES && !self.is_write_blocked()
    }

    /// Whether this many windows of pages have come in after the oldest that awaits its check.
    pub(super) fn has_passed_zeros(&self, windows: u64) -> bool {
        let window = (self.resident_pages() / WINDOW_DIVISOR).clamp(WINDOW_PAGES.0, WINDOW_PAGES.1);
        let oldest = self.scans.unchecked.front();
        oldest.is_some_and(|it| self.scans.arrivals - it.arrivals >= windows * window)
    }

    /// A fault has begun `load`, which may be the next batch of a stream.
    pub(super) fn follow_scan(&mut self, load: &Load, access: Access, now: Time) {
        if self.scans.is_on && load.trigger.is_some() {
            let with_kind = |page: &Page| (*page, self.map().tier(*page) == Some(Tier::Filled));
            let batch = load.demand.iter().chain(&load.prefetch).map(with_kind);
            self.locality
                .extend_trail(batch.collect(), access == Access::Read, now);
        }
        self.take_passed(now);
    }

    fn take_passed(&mut self, now: Time) {
        for passed in self.locality.take_passed() {
            self.scans.handle_passed(passed, now);
        }
    }

    /// Picks up to `count` zeros. Returns how many it has looked at.
    pub(super) fn pick_zeros(&mut self, count: usize, out: &mut Vec<Page>) -> usize {
        let count = count.min(self.scans.zeros.len());
        let before = out.len();
        for page in Vec::from_iter(self.scans.zeros.drain(..count)) {
            self.pick_transient(page, out);
        }
        self.scans.taken_zeros += (out.len() - before) as u64;
        count
    }

    /// Picks pages that a scan has passed, until `out` has `goal`.
    pub(super) fn pick_passed(&mut self, goal: usize, out: &mut Vec<Page>) {
        while out.len() < goal
            && let Some(page) = self.scans.passed.pop_front()
        {
            self.pick_transient(page, out);
        }
    }

    /// Its one read leaves no trace in its history.
    fn pick_transient(&mut self, page: Page, out: &mut Vec<Page>) {
        if self.replacement.contains(page) {
            self.replacement.remove(page);
            self.working_set.forget(page);
            out.push(page);
        }
    }
}
