//! Orders victims by learned reuse, after iSwap.
//!
//! A page waits out a grace period, then sits in the inactive list if its worth is under a threshold and
//! in the active list if not. Worth changes with every sample and lists cannot be kept sorted, so
//! a hand moves along the active list and each page is judged again as it leaves the inactive one.

use std::collections::VecDeque;

use super::Arrival;
use super::forecast::{Forecast, Threshold};
use super::page_use::{PageUse, PageUses};
use super::queue::Queue;
use crate::Page;

/// One resident page in this many is under the threshold.
const CANDIDATE_SHARE: usize = 16;
/// One resident page in this many is too new to be evicted.
const GRACE_SHARE: usize = 64;
/// Prefetched pages, which the guest needs longer to reach, come on top of those, up to this share.
const PREFETCH_GRACE_SHARE: usize = 4;
/// How far the hand moves for each victim: enough to outrun eviction.
const HAND_STEPS: usize = 2 * CANDIDATE_SHARE;
/// How many pages a pick may pass over, for each victim and in any case, before it raises the threshold.
const SKIPS_PER_VICTIM: usize = 16;
const BASE_SKIPS: usize = 4096;

#[derive(Debug, Default)]
pub struct Reuse {
    threshold: Threshold,
    grace: Queue,
    inactive: Queue,
    active: Queue,
    /// Whether each page in `grace` was prefetched, and how many were.
    are_prefetched: VecDeque<bool>,
    prefetched_pages: usize,
}

impl Reuse {
    pub fn push(&mut self, page: Page, arrival: Arrival, uses: &PageUses) {
        self.grace.push(page);
        self.are_prefetched.push_back(arrival == Arrival::Prefetch);
        self.prefetched_pages += usize::from(arrival == Arrival::Prefetch);
        let resident = uses.resident_pages();
        let most = resident / GRACE_SHARE + self.prefetched_pages;
        // Two for one, so that the list can shrink.
        let excess = (self.grace.len()).saturating_sub(most.min(resident / PREFETCH_GRACE_SHARE));
        self.end_grace(excess.min(2));
    }

    /// Sorts `steps` pages ahead of need, so that the first pick after a quiet spell finds good victims.
    pub fn presort(&mut self, steps: usize, forecast: &Forecast, uses: &PageUses) {
        self.threshold = self.usual_threshold(1, forecast, uses);
        self.end_grace(steps.div_ceil(GRACE_SHARE));
        for _ in 0..steps {
            match self.inactive.front() {
                Some(page) if !self.is_candidate(page, forecast, uses) => {
                    self.inactive.pop();
                    self.active.push(page);
                }
                _ => self.move_hand(forecast, uses),
            }
        }
    }

    /// `count` must not exceed the resident pages.
    pub fn pick(
        &mut self,
        count: usize,
        forecast: &Forecast,
        uses: &mut PageUses,
        out: &mut Vec<Page>,
    ) {
        let goal = out.len() + count;
        let resident = uses.resident_pages();
        self.threshold = self.usual_threshold(count, forecast, uses);
        for _ in 0..(count * HAND_STEPS).min(self.active.len()) {
            self.move_hand(forecast, uses);
        }
        let skips_left = (BASE_SKIPS + count * SKIPS_PER_VICTIM).min(resident);
        self.take(goal, skips_left, forecast, uses, out);
        let usual = resident / CANDIDATE_SHARE;
        for pages in [usual, usual + self.grace.len(), resident / 2] {
            let least = pages + count;
            self.threshold = forecast.threshold(least, least, uses);
            self.take(goal, skips_left, forecast, uses, out);
        }
        self.threshold = Threshold::ANY;
        self.take(goal, usize::MAX, forecast, uses, out);
    }

    /// Pages in grace count towards any threshold, but cannot be taken. Prefetched ones are not allowed
    /// for, since they may be in use, and the threshold would then pass that of other pages in use.
    fn usual_threshold(&self, count: usize, forecast: &Forecast, uses: &PageUses) -> Threshold {
        let least = count + self.grace.len().min(uses.resident_pages() / GRACE_SHARE);
        let most = uses.resident_pages() / CANDIDATE_SHARE;
        forecast.threshold(least, most, uses)
    }

    /// Takes victims until `out` holds `goal`, or `skips_left` pages were passed over.
    fn take(
        &mut self,
        goal: usize,
        mut skips_left: usize,
        forecast: &Forecast,
        uses: &mut PageUses,
        out: &mut Vec<Page>,
    ) {
        while out.len() < goal && skips_left > 0 {
            let next = (self.inactive.pop())
                .or_else(|| self.active.pop())
                .or_else(|| self.pop_grace());
            let Some(page) = next else { return };
            if self.is_candidate(page, forecast, uses) {
                out.extend(uses.get(page).is_resident().then_some(page));
                uses.update(page, PageUse::leave);
            } else {
                skips_left -= 1;
                self.active.push(page);
            }
        }
    }

    /// The entry of a removed page counts too, which carries it to where it is dropped.
    fn is_candidate(&self, page: Page, forecast: &Forecast, uses: &PageUses) -> bool {
        let page_use = uses.get(page);
        !page_use.is_resident() || forecast.is_under(page_use.group(), self.threshold)
    }

    fn move_hand(&mut self, forecast: &Forecast, uses: &PageUses) {
        match self.active.pop() {
            Some(page) if self.is_candidate(page, forecast, uses) => self.inactive.push(page),
            Some(page) => self.active.push(page),
            None => {}
        }
    }

    fn pop_grace(&mut self) -> Option<Page> {
        self.prefetched_pages -= usize::from(self.are_prefetched.pop_front()?);
        self.grace.pop()
    }

    fn end_grace(&mut self, count: usize) {
        for _ in 0..count {
            let Some(page) = self.pop_grace() else { return };
            self.inactive.push(page);
        }
    }
}
