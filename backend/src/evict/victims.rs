//! Chooses victims, write-protects them, and keeps back those that are pinned.
//!
//! Protection stops the CPU and any new pin for writing, but not a device that has the page already.
//! So a victim may leave only if the kernel found it free after it was protected.

use std::collections::BTreeSet;
use std::io;
use std::time::Duration;

use ebb_policy::replacement::Arrival;
use ebb_policy::{Page, PageRange, Time};

use super::obstacles::Obstacles;
use super::spare;
use crate::pin_check::{EXACT_PAGES, Verdict};
use crate::sabotage::crash_point;
use crate::sys::clock::now;
use crate::vm::books::Books;
use crate::vm::ledger::PageState;
use crate::vm::session::Session;

/// How many are chosen under one hold of the lock.
const CHOOSE_STEP_PAGES: usize = 512;

/// The pause before pinned pages are tried again. It doubles for as long as they stay pinned.
const RETRY_PAUSES: (Duration, Duration) = (Duration::from_millis(10), Duration::from_secs(1));

#[derive(Default)]
pub struct Victims {
    obstacles: Obstacles,
    /// Victims that were pinned. One that the guest has written to since is a victim no more.
    pinned: BTreeSet<Page>,
    /// Where the next retry starts, and when.
    retry_from: Page,
    retry_at: Time,
    retry_pause: Duration,
    found_none: bool,
}

impl Victims {
    /// Up to `count` victims that are protected and free, in the order in which they were chosen.
    pub fn take(&mut self, session: &Session, count: usize) -> io::Result<Vec<Page>> {
        self.found_none = false;
        if !self.obstacles.allow_eviction(session)? {
            let pinned = std::mem::take(&mut self.pinned);
            self.settle(&mut session.vm.books.lock(), pinned);
            return Ok(Vec::new());
        }
        // Never both: a page that the retry found free could be written to, pinned and chosen again.
        let mut free = self.retry_pinned(session)?;
        if free.is_empty() {
            free = self.take_new(session, count)?;
        }
        let unwanted = free.split_off(count.min(free.len()));
        let mut books = session.vm.books.lock();
        self.settle(&mut books, unwanted);
        free.retain(|page| is_victim(&books, *page));
        Ok(free)
    }

    /// Whether the last search found no page to choose.
    pub fn is_exhausted(&self) -> bool {
        self.found_none
    }

    fn take_new(&mut self, session: &Session, count: usize) -> io::Result<Vec<Page>> {
        let chosen = self.choose(session, count)?;
        let pinned_before = self.pinned.len();
        let free = self.keep_free(session, chosen)?;
        if self.pinned.len() > pinned_before {
            self.retry_pause = RETRY_PAUSES.0;
            self.retry_at = self.retry_at.min(now() + self.retry_pause);
        }
        Ok(free)
    }

    fn choose(&mut self, session: &Session, count: usize) -> io::Result<Vec<Page>> {
        let _protecting = session.protecting.lock();
        let (mut chosen, mut dirty, mut picked) = (Vec::new(), Vec::new(), Vec::new());
        for done in (0..count).step_by(CHOOSE_STEP_PAGES) {
            let (mut books, now) = (session.vm.books.lock(), now());
            if books.holds.any() {
                break;
            }
            let step = (count - done).min(CHOOSE_STEP_PAGES);
            books.replacement.pick_victims(step, now, &mut picked);
            self.found_none = chosen.is_empty() && picked.is_empty();
            for page in picked.drain(..) {
                // A clean page has been protected ever since it came in.
                let is_clean = books.ledger.entry(page).is_some();
                if books.ledger.choose(page) {
                    self.pinned.remove(&page);
                    chosen.push(page);
                    dirty.extend((!is_clean).then_some(page));
                } else {
                    books
                        .replacement
                        .admit(page, Arrival::Rescued, is_clean, now);
                }
            }
        }
        dirty.sort_unstable();
        PageRange::runs(&dirty).try_for_each(|run| session.memory.protect(run))?;
        if !chosen.is_empty() {
            crash_point!("evict-protected");
        }
        Ok(chosen)
    }

    /// Checks the next few pinned pages, if that is due. Returns those that are free now.
    fn retry_pinned(&mut self, session: &Session) -> io::Result<Vec<Page>> {
        if self.next_retry().is_none_or(|due| now() < due) {
            return Ok(Vec::new());
        }
        let in_turn =
            (self.pinned.range(self.retry_from..)).chain(self.pinned.range(..self.retry_from));
        let mut pages: Vec<Page> = in_turn.copied().take(EXACT_PAGES).collect();
        self.retry_from = pages.last().map_or(Page(0), |last| Page(last.0 + 1));
        let (books, pinned_before) = (session.vm.books.lock(), self.pinned.len());
        pages.retain(|page| self.pinned.remove(page) && is_victim(&books, *page));
        drop(books);
        let free = self.keep_free(session, pages)?;
        if self.pinned.len() == pinned_before {
            self.retry_pause = (self.retry_pause * 2).clamp(RETRY_PAUSES.0, RETRY_PAUSES.1);
            self.retry_at = now() + self.retry_pause;
        } else {
            self.retry_pause = RETRY_PAUSES.0;
        }
        Ok(free)
    }

    /// When pinned pages are to be tried again.
    pub fn next_retry(&self) -> Option<Time> {
        (!self.pinned.is_empty()).then_some(self.retry_at)
    }

    /// Returns the free ones among protected victims. Pinned ones are set aside, and the rest stay.
    fn keep_free(&mut self, session: &Session, mut victims: Vec<Page>) -> io::Result<Vec<Page>> {
        if victims.is_empty() {
            return Ok(victims);
        }
        let mut sorted = victims.clone();
        sorted.sort_unstable();
        let verdicts = self.obstacles.judge(session, &sorted)?;
        let (mut kept, mut unknown) = (BTreeSet::new(), Vec::new());
        for (page, verdict) in sorted.into_iter().zip(verdicts) {
            match verdict {
                Verdict::Free => continue,
                Verdict::Pinned => drop(self.pinned.insert(page)),
                Verdict::Unknown => unknown.push(page),
            }
            kept.insert(page);
        }
        self.settle(&mut session.vm.books.lock(), unknown);
        victims.retain(|page| !kept.contains(page));
        Ok(victims)
    }

    /// Lets these pages stay, and says how many are pinned.
    fn settle(&self, books: &mut Books, pages: impl IntoIterator<Item = Page>) {
        let pages = pages.into_iter().filter(|page| is_victim(books, *page));
        let pages: Vec<Page> = pages.collect();
        spare(books, pages);
        books.pinned_pages = self.pinned.len() as u64;
    }
}

fn is_victim(books: &Books, page: Page) -> bool {
    books.ledger.state(page) == PageState::Victim
}
