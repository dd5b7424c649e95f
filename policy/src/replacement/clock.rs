//! The two-list clock of SSDRAM: one referenced bit, an active list and an inactive list.

use super::page_use::{PageUse, PageUses};
use super::queue::Queue;
use crate::Page;

/// How many pages a pick may pass over for each victim before it takes what comes.
const SKIPS_PER_VICTIM: usize = 64;
/// How far the hand moves along the active list for each page that leaves the inactive one.
const HAND_STEPS: usize = 4;
/// Dirty pages are skipped in stretches within a cycle of this many, which keeps runs whole.
const SKIP_CYCLE_PAGES: u32 = 256;

#[derive(Debug, Default)]
pub struct Clock {
    active: Queue,
    inactive: Queue,
    skip_phase: u32,
}

impl Clock {
    pub fn push(&mut self, page: Page) {
        self.inactive.push(page);
    }

    /// `count` must not exceed the resident pages.
    pub fn pick(
        &mut self,
        count: usize,
        dirty_premium: f64,
        uses: &mut PageUses,
        out: &mut Vec<Page>,
    ) {
        let goal = out.len() + count;
        let mut skips_left = count * SKIPS_PER_VICTIM;
        while out.len() < goal {
            self.refill(uses);
            let Some(page) = self.inactive.pop().or_else(|| self.active.pop()) else {
                return;
            };
            let page_use = uses.get(page);
            if !page_use.is_resident() {
                uses.update(page, PageUse::leave);
            } else if skips_left > 0 && page_use.is_referenced() {
                skips_left -= 1;
                uses.update(page, PageUse::clear_referenced);
                self.active.push(page);
            } else if skips_left > 0 && !page_use.is_clean() && self.skips_dirty(dirty_premium) {
                skips_left -= 1;
                self.inactive.push(page);
            } else {
                uses.update(page, PageUse::leave);
                out.push(page);
            }
        }
    }

    /// Keeps the inactive list at two thirds of the active one, as Linux does.
    fn refill(&mut self, uses: &mut PageUses) {
        for _ in 0..HAND_STEPS {
            if 3 * self.inactive.len() >= 2 * self.active.len() {
                return;
            }
            let Some(page) = self.active.pop() else {
                return;
            };
            if uses.get(page).is_referenced() {
                uses.update(page, PageUse::clear_referenced);
                self.active.push(page);
            } else {
                self.inactive.push(page);
            }
        }
    }

    fn skips_dirty(&mut self, dirty_premium: f64) -> bool {
        self.skip_phase = (self.skip_phase + 1) % SKIP_CYCLE_PAGES;
        let share = dirty_premium / (1.0 + dirty_premium);
        f64::from(self.skip_phase) < share * f64::from(SKIP_CYCLE_PAGES)
    }
}
