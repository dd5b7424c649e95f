//! Starts over from what guest memory and the page map hold.

use std::ops::DerefMut;

use super::{Action, BlockState, Guard, HoleCheck, PageMap, Pager, Pinned, Promotion};
use crate::replacement::{Arrival, Replacement};
use crate::{Page, PageRange, Time};

/// How many pages are dealt with between two pauses.
const STEP_PAGES: u32 = 4096;

impl<M: PageMap> Pager<M> {
    /// Starts over from the pages that are `present` in guest memory, which win over their entries.
    /// Entries outside `regions` are dropped. No step may be under way.
    ///
    /// The action wakes every thread that was left waiting, so that it faults again.
    pub fn handle_restart(
        mut self: &mut Self,
        present: &[PageRange],
        regions: &[PageRange],
        now: Time,
    ) -> Option<Action> {
        Self::restart_with_pauses(&mut self, present, regions, now, |_| {})
    }

    /// The same behind a lock, which `pause` may lend to threads that change no page.
    #[doc(hidden)]
    pub fn restart_with_pauses<P: DerefMut<Target = Self>>(
        pager: &mut P,
        present: &[PageRange],
        regions: &[PageRange],
        now: Time,
        mut pause: impl FnMut(&mut P),
    ) -> Option<Action> {
        pager.forget_steps();
        for pages in pager.pages.known() {
            pager.pages.make_absent(pages);
            pause(pager);
        }
        pager.pages.reset(regions);
        for pages in present.iter().flat_map(|range| range.blocks(STEP_PAGES)) {
            pager.adopt(pages, now);
            pause(pager);
        }
        pager.limits.reset();
        pager.scans.reset();
        pager.idle.reset();
        pager.survey.abandon();
        let all = PageRange::new(Page(0), u32::MAX);
        (pager.has(Guard::WakeAfterRestart)).then_some(Action::ClearProtection(all))
    }

    fn forget_steps(&mut self) {
        self.replacement = Replacement::new(self.options.replacement);
        self.promotion = Promotion::default();
        self.hole_check = HoleCheck::None;
        self.punch_waiters.clear();
        self.pinned = Pinned::default();
    }

    fn adopt(&mut self, pages: PageRange, now: Time) {
        let doubts = self.may_have_huge_pages && self.has(Guard::DoubtBlocksAfterRestart);
        for page in pages.pages() {
            self.pages.begin_load(page);
            self.finish_load(page, Arrival::FirstTouch, None, now);
            if doubts && self.pages.blocks.is_whole(page) {
                self.pages.blocks.set_state(page, BlockState::Unknown);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pager::tests::pager_with;

    #[test]
    fn no_step_of_a_restart_grows_with_the_vm() {
        let (mut pager, all) = (pager_with(0), [PageRange::new(Page(0), 100_000)]);
        let mut counts = vec![0];
        for _ in 0..2 {
            Pager::restart_with_pauses(&mut &mut pager, &all, &all, Time(0), |it| {
                counts.push(it.resident_pages())
            });
        }
        assert!(counts.is_sorted_by(|a, b| a.abs_diff(*b) <= STEP_PAGES.into()));
        assert_eq!(counts.last(), Some(&100_000));
    }
}
