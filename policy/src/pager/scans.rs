//! Pages that came in only to be read once: zeros where the guest has never written, and what a long
//! stream has passed.
//!
//! A save, a migration or a backup reads all of a guest's memory. Such pages leave before any other and
//! count as no demand, so they push nothing out. Zeros leave even if RAM is plentiful.

use std::collections::{BTreeSet, VecDeque};
use std::mem;
use std::time::Duration;

use super::{Access, BLOCK_PAGES, BlockState, Load, PageMap, Pager};
use crate::tables::bitmap::Bitmap;
use crate::{Page, PageRange, PageTable, Tier, Time};

/// A reader is done with pages after this long, or once a window of later ones has come in.
const DONE_AFTER: Duration = Duration::from_millis(500);
const WINDOW_DIVISOR: u64 = 32;
const WINDOW_PAGES: (u64, u64) = (64, 2048);

/// A shorter stream is more likely an object than a scan.
const MIN_SCAN_PAGES: usize = 1024;
const MAX_STREAMS: usize = 32;
const MAX_GAP_PAGES: u32 = 64;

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

/// One batch of a stream, with whether each page is same-filled.
type Batch = Vec<(Page, bool)>;

/// The guest is somewhere in `previous` until it faults in `current`.
#[derive(Debug)]
struct Stream {
    previous: Batch,
    current: Batch,
    pages: usize,
    access: Access,
    seen: Time,
}

#[derive(Debug, Default)]
pub struct Scans {
    pub(super) is_on: bool,
    unchecked: VecDeque<Unchecked>,
    /// The first pages of the whole blocks among those.
    unchecked_blocks: BTreeSet<Page>,
    arrivals: u64,
    /// The one that advanced longest ago comes first.
    streams: VecDeque<Stream>,
    /// Pages that should leave now, and those that should leave first.
    zeros: VecDeque<Page>,
    passed: VecDeque<Page>,
    last_passed: Time,
    /// The pages that have been on either list, and when that last happened in each block.
    listed: Bitmap,
    listed_at: PageTable<Time>,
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

    /// A fault on `page` has asked for the next `batch` of a stream.
    fn handle_batch(&mut self, page: Page, batch: Batch, access: Access, now: Time) {
        // A stream that has had no room goes on page by page, and starts anew a little further on.
        let is_just_beyond =
            |(last, _): &(Page, bool)| page.0.wrapping_sub(last.0) <= MAX_GAP_PAGES;
        let is_in = |it: &Stream| {
            it.current.iter().any(|(other, _)| *other == page)
                || it.current.last().is_some_and(is_just_beyond)
        };
        let known = self.streams.iter().position(is_in);
        let known = known.and_then(|at| self.streams.remove(at));
        let mut stream = known.unwrap_or_else(|| Stream {
            previous: Vec::new(),
            current: Vec::new(),
            pages: 0,
            access,
            seen: now,
        });
        (stream.pages, stream.seen) = (stream.pages + batch.len(), now);
        self.advance(&mut stream, batch, now);
        self.streams.push_back(stream);
        if self.streams.len() > MAX_STREAMS {
            self.streams.pop_front();
        }
    }

    fn advance(&mut self, stream: &mut Stream, next: Batch, now: Time) {
        let current = mem::replace(&mut stream.current, next);
        if stream.pages < MIN_SCAN_PAGES {
            stream.previous.extend(current);
            return;
        }
        let passed = mem::replace(&mut stream.previous, current);
        let mut filled = Vec::new();
        for (page, is_filled) in passed {
            match (is_filled, self.is_repeat(page, now)) {
                (true, true) if stream.access == Access::Read => filled.push(page),
                (true, false) => filled.push(page),
                (false, false) => {
                    self.passed.push_back(page);
                    self.last_passed = now;
                }
                (_, true) => {}
            }
        }
        filled.sort_unstable();
        PageRange::runs(&filled).for_each(|run| self.handle_zeros(run, stream.access, now));
    }

    /// Notes that `page` seems to be read once. Returns whether it seemed so a short while ago, too.
    fn is_repeat(&mut self, page: Page, now: Time) -> bool {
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
        while let Some(mut stream) = self.streams.pop_front() {
            if now - stream.seen < super::TRIGGER_TIMEOUT {
                self.streams.push_front(stream);
                break;
            }
            self.advance(&mut stream, Vec::new(), now);
            self.advance(&mut stream, Vec::new(), now);
        }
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
        self.scans.expire(now);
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

    /// Whether this many windows of pages have come in after the oldest that awaits its check.
    pub(super) fn has_passed_zeros(&self, windows: u64) -> bool {
        let window = (self.resident_pages() / WINDOW_DIVISOR).clamp(WINDOW_PAGES.0, WINDOW_PAGES.1);
        let oldest = self.scans.unchecked.front();
        oldest.is_some_and(|it| self.scans.arrivals - it.arrivals >= windows * window)
    }

    /// A fault on `page` has begun `load`.
    pub(super) fn follow_scan(&mut self, page: Page, load: &Load, access: Access, now: Time) {
        if self.scans.is_on && load.trigger.is_some() {
            let with_kind = |page: &Page| (*page, self.map().tier(*page) == Some(Tier::Filled));
            let batch = load.demand.iter().chain(&load.prefetch).map(with_kind);
            self.scans.handle_batch(page, batch.collect(), access, now);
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
