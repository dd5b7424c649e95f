//! Resident pages that the VMM has discarded by writing zeros, as it does for a balloon.
//!
//! The guest may have written to them since, so they leave as any victim does. Those that were still zero
//! are untouched from then on.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{PageMap, Pager};
use crate::tables::bitmap::Bitmap;
use crate::{Page, PageRange, Time};

/// A block waits until the VMM has moved on. An erasure holds its page for a moment, which would keep a huge
/// page from being split, and a block that is erased whole needs no split.
const SETTLING_TIME: Duration = Duration::from_millis(100);

/// Pages that have not left are tried again after this time, and so many times in all.
const RETRY_AFTER: Duration = Duration::from_secs(1);
const TRIES: u8 = 3;

#[derive(Debug, Default)]
pub struct Erasures {
    pages: Bitmap,
    /// By their first pages.
    blocks: BTreeMap<Page, Waiting>,
    /// The sum of their `new_pages`.
    new_pages: u64,
}

#[derive(Debug, Default)]
struct Waiting {
    due: Time,
    tries: u8,
    /// Those that have not been tried yet.
    new_pages: u64,
}

impl Erasures {
    pub fn contains(&self, page: Page) -> bool {
        self.pages.contains(page)
    }

    /// The guest has written to the page, or it has been discarded in the usual way.
    pub fn forget(&mut self, page: Page) {
        self.pages.remove(page);
    }
}

impl<M: PageMap> Pager<M> {
    /// Whether more erased pages could leave.
    pub fn takes_erasures(&self) -> bool {
        let leaving = self.scans.zero_pages() + self.erasures.new_pages;
        !self.is_held() && self.unreserved_pages() > leaving
    }

    /// The VMM has erased these pages. The driver must call [`Self::poll_zero_check`] from time to time.
    pub fn handle_erased(&mut self, pages: PageRange, now: Time) {
        self.counts.discarded_pages += u64::from(pages.count());
        // The others have left since, or are leaving.
        for page in pages.pages() {
            if self.state(page).is_settled() {
                let first = self.pages.blocks.range(page).start;
                let block = self.erasures.blocks.entry(first).or_default();
                (block.due, block.tries) = (now + SETTLING_TIME, 0);
                block.new_pages += 1;
                self.erasures.new_pages += 1;
                self.erasures.pages.insert(page);
            }
        }
    }

    /// Has the erased pages leave whose blocks are due. A retry waits for the earlier ones to be gone.
    pub(super) fn queue_erased(&mut self, now: Time) {
        let is_caught_up = self.scans.zero_pages() == 0;
        let is_due = |it: &Waiting| it.due <= now && (it.tries == 0 || is_caught_up);
        let blocks = self.erasures.blocks.iter().filter(|(_, it)| is_due(it));
        for first in Vec::from_iter(blocks.map(|(first, _)| *first)) {
            let Waiting {
                tries, new_pages, ..
            } = self.erasures.blocks.remove(&first).unwrap_or_default();
            self.erasures.new_pages -= new_pages;
            let block = self.pages.blocks.range(first).pages();
            let mut left = Vec::from_iter(block.filter(|page| self.erasures.pages.contains(*page)));
            if tries == TRIES {
                left.drain(..)
                    .for_each(|page| self.erasures.pages.remove(page));
            }
            if !left.is_empty() {
                self.handle_zeros(&left, now);
                let retry = Waiting {
                    due: now + RETRY_AFTER,
                    tries: tries + 1,
                    new_pages: 0,
                };
                self.erasures.blocks.insert(first, retry);
            }
        }
    }

    /// These pages have been evicted.
    pub(super) fn forget_erased(&mut self, pages: &[Page]) {
        for &page in pages {
            if self.erasures.pages.contains(page) {
                self.erasures.pages.remove(page);
                if self.map().is_zero(page) {
                    self.pages.drop_entry(page);
                    self.meter.forget(page);
                }
            }
        }
    }
}
