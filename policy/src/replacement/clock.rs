//! The two-list clock of SSDRAM: one referenced bit, an active list and an inactive list.

use super::queue::Queue;
use super::record::{Record, Records};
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
        records: &mut Records,
        out: &mut Vec<Page>,
    ) {
        let goal = out.len() + count;
        let mut skips_left = count * SKIPS_PER_VICTIM;
        while out.len() < goal {
            self.refill(records);
            let Some(page) = self.inactive.pop().or_else(|| self.active.pop()) else {
                return;
            };
            let record = records.get(page);
            if !record.is_resident() {
                records.update(page, Record::leave);
            } else if skips_left > 0 && record.is_referenced() {
                skips_left -= 1;
                records.update(page, Record::clear_referenced);
                self.active.push(page);
            } else if skips_left > 0 && !record.is_clean() && self.skips_dirty(dirty_premium) {
                skips_left -= 1;
                self.inactive.push(page);
            } else {
                records.update(page, Record::leave);
                out.push(page);
            }
        }
    }

    /// Keeps the inactive list at two thirds of the active one, as Linux does.
    fn refill(&mut self, records: &mut Records) {
        for _ in 0..HAND_STEPS {
            if 3 * self.inactive.len() >= 2 * self.active.len() {
                return;
            }
            let Some(page) = self.active.pop() else {
                return;
            };
            if records.get(page).is_referenced() {
                records.update(page, Record::clear_referenced);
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
