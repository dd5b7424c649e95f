//! Which pages a stream fetches next.

use super::window::FIRST_BATCH_PAGES;
use super::{LONG_STRIDE_PAGES, PrefetchStream};
use crate::locality::history::{MAX_DEPTH_PAGES, MIN_DEPTH_PAGES, PageHistory};
use crate::locality::journal::Journal;
use crate::locality::path::Path;
use crate::locality::{Fault, Prefetch, SEEK_PAGES, Stored};
use crate::{Page, Tier};

/// How many pages are searched for each page wanted.
const SEARCH_FACTOR: i64 = 8;
/// The trigger rotates over this many places, so that a guest that skips pages misses some.
const TRIGGER_PLACES: usize = 3;
/// A guest kernel hands out memory in aligned blocks, and this is the size of a huge page.
const BLOCK_PAGES: i64 = 512;

/// A stream vouches for pages up to this many times as deep as the guest has come.
const TRUSTED_REACH: u32 = 4;

/// A head is still recognised if noise has changed the record of one page in this many.
const PAGES_PER_MISMATCH: u32 = 8;

impl PrefetchStream {
    /// Fetches the next batch, if the guest has come to the trigger.
    pub fn refill(
        &mut self,
        fault: Fault,
        lifetime_ticks: i64,
        journal: &mut Journal,
        stored: &impl Stored,
        out: &mut Prefetch,
    ) {
        if self.reached < self.trigger || !self.window.is_open() {
            return;
        }
        if self.path.position(self.frontier.1, journal) != Some(self.frontier.0) {
            self.frontier = (self.reached, fault.page);
        }
        // Pages more than half a lifetime away risk eviction before use.
        let reach = self
            .window
            .pages_in(lifetime_ticks / 2)
            .max(2 * FIRST_BATCH_PAGES);
        let limit = i64::try_from(fault.room_pages)
            .unwrap_or(i64::MAX)
            .min(reach / 2);
        if self.batches == 0 && self.heads_for_hdd(reach, journal, stored) {
            self.window.grant(limit);
        } else if self.meets_hdd(journal, stored) {
            self.window.grant(SEEK_PAGES.into());
        }
        let is_bold = fault.uses_hdd || self.was_long(journal);
        let earned = self.ramp.earned_pages(self.reached, is_bold);
        let batch = self.window.batch_pages(earned, limit);
        let last = self
            .block_end()
            .unwrap_or(i64::MAX)
            .min(self.reached + reach);
        self.fetch(
            batch,
            last,
            journal,
            &|page| stored(page).filter(|_| page != fault.page),
            out,
        );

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
        journal: &mut Journal,
        stored: &impl Stored,
        out: &mut Prefetch,
    ) {
        let (mut cursor, mut wanted) = (self.frontier, batch);
        for _ in 0..batch * SEARCH_FACTOR {
            let next = self.path.after(cursor, journal);
            let Some((at, page)) = next.filter(|&(at, _)| at <= last && wanted > 0) else {
                break;
            };
            cursor = (at, page);
            if at > self.horizon
                && self.path == Path::Journal
                && self
                    .ramp
                    .restarts_at(at, journal.history[page].confidence())
            {
                break;
            }
            if stored(page).is_some() {
                self.mark(at, &mut journal.history[page]);
                out.pages.push(page);
                self.frontier = cursor;
                wanted -= 1;
            }
        }
        self.horizon = self.horizon.max(cursor.0);
    }

    /// Whether the next page was deep in a sequence when it last came in.
    fn was_long(&self, journal: &Journal) -> bool {
        (self.path.after(self.frontier, journal)).is_some_and(|(_, page)| {
            journal.history[page].depth_pages() >= Some(MAX_DEPTH_PAGES / 4)
        })
    }

    /// The position at which a short run of adjacent pages is likely to end.
    fn block_end(&self) -> Option<i64> {
        let offset = i64::from(self.path.stride_page(self.reached)?.0) % BLOCK_PAGES;
        match self.path {
            _ if self.reached >= LONG_STRIDE_PAGES || self.window.has_grant() => None,
            Path::Stride { step: 1, .. } => Some(self.reached + BLOCK_PAGES - 1 - offset),
            Path::Stride { step: -1, .. } => Some(self.reached + offset),
            _ => None,
        }
    }

    /// Records that the page at position `at` is being fetched as part of this stream.
    fn mark(&self, at: i64, record: &mut PageHistory) {
        let depth_pages = self.depth_pages(at);
        // A grant reaches further than the guest has confirmed, and must not vouch for itself.
        let trusted_pages = self.depth_pages(self.reached).saturating_mul(TRUSTED_REACH);
        if depth_pages > trusted_pages.max(MIN_DEPTH_PAGES) {
            return;
        }
        // A page that has faulted elsewhere may be a stride's overshoot, so it is no tail.
        record.came_in_sequence(if self.orders(*record) { depth_pages } else { 0 });
    }

    /// Whether a page with this record is laid out on disk in the order of this stream's path.
    fn orders(&self, record: PageHistory) -> bool {
        (self.path == Path::Journal) == record.slot().is_some()
    }

    /// Whether the pages ahead follow each other on hard disk.
    fn meets_hdd(&self, journal: &Journal, stored: &impl Stored) -> bool {
        self.path
            .after(self.frontier, journal)
            .is_some_and(|(_, page)| {
                stored(page) == Some(Tier::Hdd) && self.orders(journal.history[page])
            })
    }

    /// Whether this is the head of a known sequence whose tail, within `pages`, needs a seek.
    fn heads_for_hdd(&self, pages: i64, journal: &Journal, stored: &impl Stored) -> bool {
        let last = self.frontier.0 + pages.min((MAX_DEPTH_PAGES + SEEK_PAGES).into());
        let next = |&cursor: &(i64, Page)| self.path.after(cursor, journal);
        let ahead = std::iter::successors(next(&self.frontier), next);
        let mut mismatches = 0;
        for (at, page) in ahead.take_while(|&(at, _)| at <= last) {
            let depth_pages = self.depth_pages(at);
            let record = journal.history[page];
            if !(record.recurs_near(depth_pages) && self.orders(record)) {
                mismatches += 1;
            } else if depth_pages >= MIN_DEPTH_PAGES && stored(page) == Some(Tier::Hdd) {
                return true;
            }
            if mismatches > depth_pages / PAGES_PER_MISMATCH + 1 {
                break;
            }
        }
        false
    }
}
