//! How many pages a stream fetches at a time.

use crate::locality::history::MAX_DEPTH_PAGES;

pub(super) const FIRST_BATCH_PAGES: i64 = 8;
/// A window that has shrunk below this ends its stream.
const MIN_PAGES: i64 = 3;

#[derive(Debug)]
pub(super) struct Window {
    pages: i64,
    /// What the stream may fetch however short it still is.
    granted_pages: i64,
    /// Once pages have gone unused, the stream has to earn all that it fetches.
    has_missed: bool,
    /// The stream's recent advance, and the VM's whole demand meanwhile.
    own_ticks: i64,
    all_ticks: i64,
}

impl Window {
    pub fn new(own_ticks: i64, all_ticks: i64) -> Self {
        Self {
            pages: FIRST_BATCH_PAGES.max(own_ticks / 2),
            granted_pages: FIRST_BATCH_PAGES,
            has_missed: false,
            own_ticks,
            all_ticks: all_ticks.max(own_ticks),
        }
    }

    pub fn is_open(&self) -> bool {
        self.pages >= MIN_PAGES
    }

    pub fn grow(&mut self) {
        self.pages = (self.pages * 2).min(MAX_DEPTH_PAGES.into());
    }

    pub fn grow_to(&mut self, pages: i64) {
        self.pages = self.pages.max(pages);
    }

    pub fn shrink(&mut self) {
        self.pages /= 2;
        self.granted_pages = FIRST_BATCH_PAGES;
        self.has_missed = true;
    }

    /// Opens to `pages` at once, as a hard disk must not be read in small pieces.
    pub fn grant(&mut self, pages: i64) {
        if pages > self.granted_pages && !self.has_missed {
            self.granted_pages = pages;
            self.grow_to(pages);
        }
    }

    pub fn has_grant(&self) -> bool {
        self.granted_pages > FIRST_BATCH_PAGES
    }

    /// The size of the next batch, for a stream whose length has earned it `earned_pages`.
    pub fn batch_pages(&mut self, earned_pages: i64, limit_pages: i64) -> i64 {
        let earned = earned_pages.max(self.granted_pages);
        self.pages = self
            .pages
            .min(earned)
            .min(limit_pages.max(FIRST_BATCH_PAGES));
        self.pages.min(limit_pages)
    }

    /// The stream advanced by `own_ticks` while the VM's demand did by `all_ticks`.
    pub fn measure_share(&mut self, own_ticks: i64, all_ticks: i64, lifetime_ticks: i64) {
        if self.all_ticks > lifetime_ticks {
            self.own_ticks /= 2;
            self.all_ticks /= 2;
        }
        self.own_ticks += own_ticks;
        self.all_ticks += all_ticks;
    }

    /// How far the stream gets while the VM's demand advances by `ticks`.
    pub fn pages_in(&self, ticks: i64) -> i64 {
        ticks * self.own_ticks / self.all_ticks
    }
}
