//! All that the pager knows of a model's pages. The search goes back to one of these, since a pager
//! cannot be copied.

use super::{Content, Pager};
use crate::pager::{BlockState, Fingerprint, HoleCheck, PageMap, PageState, Pinned, Promotion};
use crate::replacement::{Arrival, Kind, Replacement};
use crate::{Page, PageRange, Tier, Time};

const FIRST: Page = Page(0);
const MAX_PAGES: usize = 4;

/// The pages' stored copies.
#[derive(Default)]
pub struct Stored([Option<Content>; MAX_PAGES]);

impl PageMap for Stored {
    type Entry = Content;

    fn entry(&self, page: Page) -> Option<Content> {
        *self.0.get(page.index())?
    }

    fn tier(&self, page: Page) -> Option<Tier> {
        self.entry(page).map(|_| Tier::Ssd)
    }

    fn insert(&mut self, page: Page, content: Content) -> bool {
        self.0[page.index()] = Some(content);
        true
    }

    fn remove(&mut self, page: Page) {
        self.0[page.index()] = None;
    }

    fn free(&mut self, _: Page, _: Content) {}

    fn pages_from(&self, first: Page) -> impl Iterator<Item = Page> {
        let pages = (first.0..)
            .map(Page)
            .take_while(|page| page.index() < MAX_PAGES);
        pages.filter(|page| self.entry(*page).is_some())
    }

    fn pool_pages(&self) -> u64 {
        0
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct PageSnapshot {
    pub state: PageState,
    entry: Option<Content>,
    fingerprint: Option<Fingerprint>,
    is_doubted: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Snapshot {
    pub pages: [PageSnapshot; MAX_PAGES],
    pub block: BlockState,
    hole_check: HoleCheck,
    /// These two are of the first page.
    has_punch_waiter: bool,
    is_pinned: bool,
}

impl Snapshot {
    pub fn take(pager: &Pager) -> Self {
        let of_page = |page| PageSnapshot {
            state: pager.state(page),
            entry: pager.map().entry(page),
            fingerprint: pager.pages.fingerprint(page),
            is_doubted: pager.pages.blocks.are_doubted(PageRange::new(page, 1)),
        };
        Self {
            pages: [0, 1, 2, 3].map(Page).map(of_page),
            hole_check: pager.hole_check,
            block: pager.block_state(FIRST),
            has_punch_waiter: pager.punch_waiters.contains(&FIRST),
            is_pinned: pager.next_retry().is_some(),
        }
    }

    pub fn restore(self, pager: &mut Pager, pages: PageRange) {
        use PageState::{Clean, Dirty, Unprotecting};
        pager.replacement = Replacement::new(Kind::Clock);
        for (page, saved) in pages.pages().zip(self.pages) {
            pager.pages.step(page, pager.state(page), saved.state);
            pager.edit_entry(page, |map| map.0[page.index()] = saved.entry);
            match saved.fingerprint {
                Some(fingerprint) => pager.pages.fingerprints.insert(page, fingerprint),
                None => pager.pages.fingerprints.remove(page),
            }
            if matches!(saved.state, Clean | Dirty | Unprotecting) {
                let is_clean = saved.state == Clean;
                pager
                    .replacement
                    .admit(page, Arrival::Fault, is_clean, Time(0));
            }
        }
        let blocks = &mut pager.pages.blocks;
        blocks.set_state(FIRST, self.block);
        for (page, saved) in blocks.range(FIRST).pages().zip(self.pages) {
            match saved.is_doubted {
                true => blocks.doubt(page),
                false => blocks.clear_doubt(page),
            }
        }
        pager.hole_check = self.hole_check;
        pager.promotion = Promotion::default();
        if self.block == BlockState::Collapsing {
            pager.promotion.set_collapsing(pages);
        }
        pager.punch_waiters = Vec::from_iter(self.has_punch_waiter.then_some(FIRST));
        pager.pinned = Pinned::default();
        let pinned = Vec::from_iter(self.is_pinned.then_some(FIRST));
        pager.pinned.set_aside(pinned, None, Time(0));
    }
}
