//! The read-ahead window of one stream of faults.
//!
//! Pages are fetched in batches. Each holds back one page near its start, the trigger, whose fault
//! asks for the next batch. So the guest has a whole batch to work on while the next is read.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::detector::{Clue, MAX_JOURNAL_GAP, Run};
use super::journal::Journal;
use super::lifetime::Lifetime;
use super::path::Path;
use super::{Fault, Prefetch, Stored};
use crate::{Page, Tier, Time};

const FIRST_BATCH_PAGES: i64 = 8;
/// A window that has shrunk below this ends its stream.
const MIN_WINDOW_PAGES: i64 = 3;
/// Worth reading once a seek has been paid for.
const MIN_HDD_BATCH_PAGES: i64 = 256;
/// How many positions are searched for each page wanted.
const SEARCH_FACTOR: i64 = 8;
/// The trigger rotates over this many places, so that a guest that skips pages misses some.
const TRIGGER_PLACES: usize = 3;
/// A stream has paid its way once the guest has gone this far beyond the proof.
const USEFUL_PAGES: i64 = 8;
/// A stride this long needs no journal: finding it again costs next to nothing.
const LONG_STRIDE_PAGES: i64 = 2048;

/// How a fault relates to a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fit {
    /// On a prefetched page that the stream has already passed.
    Late,
    /// Beyond the pages fetched.
    Overrun,
    /// Among the pages fetched, on one that has been evicted since.
    Evicted,
    /// On a trigger, or on a page in flight.
    Hit,
}

/// What a fault showed of the guest's advance along a stream.
pub(super) struct Progress {
    pub pages: i64,
    pub elapsed: Duration,
    /// The clue that started the stream, at the moment when it proves right.
    pub proved: Option<Clue>,
}

#[derive(Debug)]
pub(super) struct Stream {
    path: Path,
    unproved: Option<Clue>,
    /// Positions: of the first fault, the proof, and the furthest fault.
    start: i64,
    proof: i64,
    reached: i64,
    /// The position of the newest trigger.
    trigger: i64,
    /// The last page fetched, and its position.
    frontier: (i64, Page),
    /// The furthest position searched.
    horizon: i64,
    window_pages: i64,
    batches: usize,
    /// Where the journal ended when the stream began.
    journal_start: i64,
    /// The stream's recent advance, and the VM's whole demand meanwhile.
    own_ticks: i64,
    all_ticks: i64,
    seen_tick: i64,
    seen_time: Time,
}

impl Stream {
    /// The stream that `fault`, the last of `run`, has proved.
    pub fn new(
        path: Path,
        run: Run,
        clue: Clue,
        fault: Fault,
        journal: &Journal,
        tick: i64,
    ) -> Option<Self> {
        let at = path.position(fault.page, journal)?;
        let faults = i64::from(run.faults);
        Some(Self {
            path,
            unproved: Some(clue),
            start: if path == Path::Journal {
                at - faults
            } else {
                0
            },
            proof: at,
            reached: at,
            trigger: at,
            frontier: (at, fault.page),
            horizon: at,
            window_pages: FIRST_BATCH_PAGES,
            batches: 0,
            journal_start: journal.end() - faults,
            own_ticks: faults,
            all_ticks: (tick - run.began).max(faults),
            seen_tick: tick,
            seen_time: fault.time,
        })
    }

    /// The demand clock at its last fault.
    pub fn seen_tick(&self) -> i64 {
        self.seen_tick
    }

    /// False once its pages go unused, or have had time to be evicted again.
    pub fn is_alive(&self, lifetime: &Lifetime) -> bool {
        self.window_pages >= MIN_WINDOW_PAGES
            && lifetime.now() - self.seen_tick <= lifetime.average_ticks()
    }

    /// Whether `fault` belongs to this stream, and at which position.
    pub fn fit(&self, fault: Fault, journal: &Journal) -> Option<(Fit, i64)> {
        let at = self.path.position(fault.page, journal)?;
        let fit = if at < self.start || at > self.horizon + MAX_JOURNAL_GAP {
            return None;
        } else if at > self.frontier.0 {
            Fit::Overrun
        } else {
            match (at > self.reached, fault.tier) {
                (true, None) => Fit::Hit,
                (true, Some(_)) => Fit::Evicted,
                (false, None) => Fit::Late,
                (false, Some(_)) => return None,
            }
        };
        Some((fit, at))
    }

    /// Moves the stream on to a fault that fits it.
    pub fn advance(&mut self, fit: Fit, at: i64, fault: Fault, lifetime: &Lifetime) -> Progress {
        match fit {
            Fit::Hit | Fit::Late => self.window_pages = self.window_pages.saturating_mul(2),
            // The guest went by the trigger without touching it, so it skips other pages too.
            Fit::Overrun if self.trigger > self.reached => {
                self.window_pages = self.window_pages * 2 / 3
            }
            Fit::Overrun | Fit::Evicted => {}
        }
        // Journal entries just passed over may belong to a stream that is interleaved with this.
        let keeps_frontier = self.path == Path::Journal && at - self.frontier.0 <= MAX_JOURNAL_GAP;
        if fit == Fit::Evicted || (fit == Fit::Overrun && !keeps_frontier) {
            self.frontier = (at, fault.page);
            self.trigger = at;
        }
        let pages = (at - self.reached).max(0);
        self.reached += pages;
        self.measure_share(pages, lifetime);
        let useful = matches!(fit, Fit::Hit | Fit::Late);
        Progress {
            pages,
            elapsed: fault.time - std::mem::replace(&mut self.seen_time, fault.time),
            proved: self
                .unproved
                .take_if(|_| useful && self.reached - self.proof >= USEFUL_PAGES),
        }
    }

    /// Writes the last `pages` of a stride into the journal, as most of them never faulted.
    pub fn journal_progress(&self, pages: i64, journal: &mut Journal) {
        let from = self.reached - pages + 1;
        if self.reached < LONG_STRIDE_PAGES {
            for page in self.stride_pages(from..=self.reached) {
                if journal
                    .position(page)
                    .is_none_or(|at| at < self.journal_start)
                {
                    journal.note(page);
                }
            }
        } else {
            let from = if from <= LONG_STRIDE_PAGES { 0 } else { from };
            self.stride_pages(from..=self.reached)
                .for_each(|page| journal.forget(page));
        }
    }

    /// Whether the pages that it fetches belong in the journal.
    pub fn is_short_stride(&self) -> bool {
        self.path != Path::Journal && self.reached < LONG_STRIDE_PAGES
    }

    /// Fetches the next batch, if the guest has come to the trigger.
    pub fn refill(
        &mut self,
        fault: Fault,
        lifetime: &Lifetime,
        journal: &mut Journal,
        stored: &impl Stored,
        out: &mut Prefetch,
    ) {
        if self.reached < self.trigger || self.window_pages < MIN_WINDOW_PAGES {
            return;
        }
        if self.path.position(self.frontier.1, journal) != Some(self.frontier.0) {
            self.frontier = (self.reached, fault.page);
        }
        let reach = self.reach_pages(lifetime);
        let limit = fault.room_pages.min(reach / 2);
        let batch = self.batch_pages(limit, fault, journal, stored);
        let last = (self.reached + reach).min(self.frontier.0 + batch * SEARCH_FACTOR);
        self.fetch(batch, last, fault.page, journal, stored, out);

        self.batches += 1;
        let place = (self.batches % TRIGGER_PLACES).min(out.pages.len() / 2);
        out.trigger = out.pages.get(place).copied();
        let trigger = out
            .trigger
            .and_then(|page| self.path.position(page, journal));
        self.trigger = trigger.unwrap_or(self.reached);
    }

    /// Collects up to `batch` stored pages, no further on than position `last`.
    fn fetch(
        &mut self,
        batch: i64,
        last: i64,
        faulting: Page,
        journal: &mut Journal,
        stored: &impl Stored,
        out: &mut Prefetch,
    ) {
        let (mut cursor, mut wanted) = (self.frontier, batch);
        while wanted > 0 {
            let Some((at, page)) = self.path.after(cursor, journal) else {
                break;
            };
            if at > last {
                break;
            }
            cursor = (at, page);
            if at > self.horizon && self.path == Path::Journal && self.unproved.is_none() {
                journal.uphold(page);
            }
            if page != faulting && stored(page).is_some() {
                journal.history[page].came_in_sequence(self.depth_pages(at));
                out.pages.push(page);
                self.frontier = cursor;
                wanted -= 1;
            }
        }
        self.horizon = self.horizon.max(cursor.0);
    }

    /// How many pages came before position `at`.
    pub fn depth_pages(&self, at: i64) -> u32 {
        u32::try_from(at - self.start).unwrap_or(u32::MAX)
    }

    /// Settles the window, and gives the size of the next batch.
    fn batch_pages(
        &mut self,
        limit: i64,
        fault: Fault,
        journal: &Journal,
        stored: &impl Stored,
    ) -> i64 {
        // Half the way come so far, so that the overshoot at the end is in proportion.
        let earned = ((self.reached - self.start) / 2).max(FIRST_BATCH_PAGES);
        self.window_pages = self
            .window_pages
            .min(earned)
            .min(limit.max(FIRST_BATCH_PAGES));
        if self.batches == 0 && self.heads_for_hdd(limit, journal, stored) {
            limit
        } else if fault.tier == Some(Tier::Hdd) {
            self.window_pages.max(MIN_HDD_BATCH_PAGES).min(limit)
        } else {
            self.window_pages.min(limit)
        }
    }

    /// Whether this is the head of a known sequence whose tail, within `pages`, needs a seek.
    fn heads_for_hdd(&self, pages: i64, journal: &Journal, stored: &impl Stored) -> bool {
        let next = |&cursor: &(i64, Page)| self.path.after(cursor, journal);
        let mut ahead = std::iter::successors(next(&self.frontier), next)
            .take_while(|&(at, _)| at <= self.frontier.0 + pages)
            .map(|(_, page)| (journal.history[page], page))
            .peekable();
        ahead
            .next_if(|(record, _)| record.recurs() && record.depth_pages() == Some(0))
            .is_some()
            && ahead
                .take_while(|(record, page)| {
                    record.depth_pages().is_some() || stored(*page).is_none()
                })
                .any(|(_, page)| stored(page) == Some(Tier::Hdd))
    }

    /// How far the stream gets in half a lifetime. Pages beyond that risk eviction before use.
    fn reach_pages(&self, lifetime: &Lifetime) -> i64 {
        (lifetime.average_ticks() / 2 * self.own_ticks / self.all_ticks).max(2 * FIRST_BATCH_PAGES)
    }

    fn measure_share(&mut self, pages: i64, lifetime: &Lifetime) {
        if self.all_ticks > lifetime.average_ticks() {
            self.own_ticks /= 2;
            self.all_ticks /= 2;
        }
        let tick = lifetime.now() + pages;
        self.own_ticks += pages;
        self.all_ticks += tick - self.seen_tick;
        self.seen_tick = tick;
    }

    fn stride_pages(&self, positions: RangeInclusive<i64>) -> impl Iterator<Item = Page> {
        positions.map_while(|at| self.path.stride_page(at))
    }
}
