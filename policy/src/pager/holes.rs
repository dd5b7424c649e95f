//! Where guest memory differs from what the pager expects: a hole under a resident page, or no hole
//! after a punch.

use super::{Action, Guard, PageMap, PageState, Pager};
use crate::{Page, PageRange, Time};

/// The fault thread's look for a hole, which it takes without the lock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum HoleCheck {
    #[default]
    None,
    Begun(Page),
    /// A collapse has ended since it began. On Linux 6.1 the block's pages pass for holes during one.
    Stale,
}

impl HoleCheck {
    pub fn handle_collapse(&mut self, block: PageRange) {
        if matches!(*self, Self::Begun(page) if block.contains(page)) {
            *self = Self::Stale;
        }
    }
}

impl<M: PageMap> Pager<M> {
    /// Only the fault thread brings pages in, so a hole under a resident page is the VMM's own punch.
    ///
    /// An answer that a collapse may have spoiled is ignored. If the hole is real, the thread faults again.
    pub fn handle_hole(&mut self, page: Page) {
        let is_stale = self.hole_check == HoleCheck::Stale && self.has(Guard::IgnoreStaleHoles);
        if self.state(page).is_settled() && !self.is_collapsing(page) && !is_stale {
            self.pages.discard(page);
            self.replacement.remove(page);
        }
    }

    /// These pages are no holes after an [`Action::Punch`]. They are zero, as they should be, and count
    /// as resident again. What was known of their blocks is forgotten, since it was wrong.
    pub fn handle_failed_discard(&mut self, pages: PageRange, now: Time) {
        for page in pages.pages() {
            // The evictor answers for those that it is punching too.
            if self.is_untouched(page) {
                self.pages.step(page, PageState::Absent, PageState::Dirty);
                self.readmit(page, now);
            }
        }
        for part in pages.blocks(self.pages.blocks.size) {
            for page in self.pages.blocks.range(part.start).pages() {
                if self.state(page).is_settled() {
                    self.pages.blocks.doubt(page);
                }
            }
        }
    }

    pub(super) fn begin_hole_check(&mut self, page: Page) -> Action {
        self.hole_check = HoleCheck::Begun(page);
        Action::CheckHole(page)
    }

    pub(super) fn end_hole_check(&mut self, page: Page) -> Action {
        self.hole_check = HoleCheck::None;
        Action::Wake(PageRange::new(page, 1))
    }
}
