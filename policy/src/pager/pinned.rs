//! Victims that were pinned, and when to ask about them again.

use std::collections::BTreeSet;
use std::mem;
use std::time::Duration;

use crate::{Page, Time};

/// The most pinned pages that are tried again together. A pin check must be exact on this many.
pub const MAX_RETRY_PAGES: usize = 32;

/// The pause before they are tried again. It doubles for as long as they stay pinned.
const PAUSES: (Duration, Duration) = (Duration::from_millis(10), Duration::from_secs(1));

#[derive(Debug, Default)]
pub struct Pinned {
    /// One that the guest has written to since is a victim no more.
    pages: BTreeSet<Page>,
    /// Their number when no retry was under way.
    count: u64,
    /// Where the next retry starts, and when.
    retry_from: Page,
    retry_at: Time,
    pause: Duration,
    is_doubted: bool,
}

impl Pinned {
    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn next_retry(&self) -> Option<Time> {
        (!self.pages.is_empty()).then_some(self.retry_at)
    }

    /// Has them tried again at once, until a retry finds none that is free.
    pub fn doubt(&mut self) {
        (self.is_doubted, self.retry_at) = (!self.pages.is_empty(), Time::default());
    }

    pub fn are_in_doubt(&self) -> bool {
        self.is_doubted && !self.pages.is_empty()
    }

    /// Takes out the next few, if that is due.
    pub fn poll_retry(&mut self, now: Time) -> Option<Vec<Page>> {
        self.next_retry().filter(|due| *due <= now)?;
        let in_turn = self
            .pages
            .range(self.retry_from..)
            .chain(self.pages.range(..self.retry_from));
        let pages = Vec::from_iter(in_turn.copied().take(MAX_RETRY_PAGES));
        self.retry_from = Page(pages.last()?.0 + 1);
        pages.iter().for_each(|page| self.remove(*page));
        Some(pages)
    }

    /// Adds the pages that a check found pinned, among new victims or among `retried` old ones.
    pub fn set_aside(&mut self, pages: Vec<Page>, retried: Option<usize>, now: Time) {
        match retried {
            Some(count) if count == pages.len() => {
                self.pause = (self.pause * 2).clamp(PAUSES.0, PAUSES.1);
                (self.retry_at, self.is_doubted) = (now + self.pause, false);
            }
            Some(_) => self.pause = PAUSES.0,
            None if pages.is_empty() => {}
            None => (self.pause, self.retry_at) = (PAUSES.0, self.retry_at.min(now + PAUSES.0)),
        }
        self.pages.extend(pages);
        self.count = self.pages.len() as u64;
    }

    pub fn remove(&mut self, page: Page) {
        self.pages.remove(&page);
    }

    pub fn take_all(&mut self) -> BTreeSet<Page> {
        self.count = 0;
        mem::take(&mut self.pages)
    }
}
