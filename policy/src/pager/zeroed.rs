//! Finds memory that the guest has used and then zeroed, as Windows does with what it frees.
//!
//! Nothing tells of that, so the resident blocks are searched while RAM is scarce. Zeros cost no space and
//! come back with no read, so they leave before any data, in any class.

use std::time::Duration;

use super::{BLOCK_PAGES, PageMap, Pager};
use crate::{Page, Time};

/// The pause between two searches, for each block of the VM and at least.
const PAUSES: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(500));

/// Fewer zeros than this part of a block are not worth the huge page that they would split.
const LEAST_DIVISOR: usize = 4;

#[derive(Debug, Default)]
pub struct ZeroSearch {
    /// The next block of the search that is under way.
    cursor: Option<Page>,
    next: Time,
    /// When the last one began. A guest that has rested since has zeroed nothing more.
    began: Option<Time>,
    count: usize,
}

impl<M: PageMap> Pager<M> {
    /// Whether [`Self::poll_zero_search`] has work.
    pub fn is_zero_search_due(&self, now: Time) -> bool {
        let search = &self.zero_search;
        let is_wanted = self.limits.is_host_tight || self.pressure() > 0;
        let has_worked =
            (self.run_state.resting_since()).is_none_or(|since| Some(since) > search.began);
        let is_due = search.cursor.is_some() || is_wanted && has_worked && now >= search.next;
        is_due && self.scans.is_on && !self.is_held()
    }

    /// The pages of the next block that could leave, starting at another one each time. If the first and
    /// the middle one are zero, pass all that are to [`Self::handle_zeroed`].
    pub fn poll_zero_search(&mut self, now: Time) -> Option<Vec<Page>> {
        if !self.is_zero_search_due(now) {
            return None;
        }
        let search = &mut self.zero_search;
        if search.cursor.is_none() {
            search.began = Some(now);
            search.count += 1;
        }
        let block = self.pages.blocks.range(search.cursor.unwrap_or_default());
        search.cursor = Some(block.end).filter(|next| *next < self.pages.end());
        search.next = now + PAUSES.1.max(PAUSES.0 * (block.end.0 / BLOCK_PAGES));
        if self.pages.blocks[block.start].resident_pages == 0 {
            return Some(Vec::new());
        }
        let mut pages = Vec::from_iter(block.pages().filter(|it| self.replacement.contains(*it)));
        let first = self.zero_search.count % pages.len().max(1);
        pages.rotate_left(first);
        Some(pages)
    }

    /// Has these pages of one block leave, but for those that were found zero before, and so are in use.
    pub fn handle_zeroed(&mut self, mut pages: Vec<Page>, now: Time) {
        pages.sort_unstable();
        pages.retain(|page| !self.scans.is_repeat(*page, now));
        let Some(&first) = pages.first() else { return };
        if pages.len() >= usize::from(self.pages.blocks[first].resident_pages) / LEAST_DIVISOR {
            self.handle_zeros(&pages, now);
        }
    }
}
