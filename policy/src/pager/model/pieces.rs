//! A block of four pages, which the kernel may hold in pieces of one, two or four: every order of
//! collapses, cuts, evictions, discards and restarts.
//!
//! A punch of a part of a piece always fails here, as it does if another page of the piece is pinned.
//! Each operation is one step, since the model of a block covers their interleavings.

use super::{Content, Model, Pager, Step, fingerprint, only_if};
use crate::pager::{Action, Discard, Eviction, Loaded, PageMap, PageState, Verdict, Victims};
use crate::{Page, PageRange, Time};

const BLOCK: PageRange = PageRange::new(Page(0), 4);
const PAIRS: [PageRange; 2] = [PageRange::new(Page(0), 2), PageRange::new(Page(2), 2)];
const NOW: Time = Time(0);

/// Every page that is not zero holds this.
const DATA: Content = 1;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct World {
    truth: [Content; 4],
    memfd: [Option<Content>; 4],
    /// Of the piece that each page is in.
    pub sizes: [u32; 4],
    /// A proof may fail for any pair.
    is_provable: [bool; 2],
    has_failed_punch: bool,
}

impl Default for World {
    fn default() -> Self {
        Self {
            truth: [0; 4],
            memfd: [None; 4],
            sizes: [1; 4],
            is_provable: [false; 2],
            has_failed_punch: false,
        }
    }
}

impl Model for World {
    const PAGES: PageRange = BLOCK;
    const BLOCK_PAGES: u32 = 4;
    const STEPS: &[Step<Self>] = &[
        World::write_all,
        World::collapse,
        |world, _| world.cut(Page(0)),
        |world, _| world.cut(Page(2)),
        |world, _| world.is_provable.first_mut().map(|it| *it ^= true),
        |world, _| world.is_provable.last_mut().map(|it| *it ^= true),
        |world, pager| world.evict(pager, &[0]),
        |world, pager| world.evict(pager, &[3]),
        |world, pager| world.evict(pager, &[1, 2]),
        |world, pager| world.discard(pager, PageRange::new(Page(0), 1)),
        |world, pager| world.discard(pager, PageRange::new(Page(1), 2)),
        |world, pager| world.discard(pager, PageRange::new(Page(1), 3)),
        |world, pager| world.discard(pager, PageRange::new(Page(0), 3)),
        World::restart,
        |world, pager| world.punch_while_detached(pager, Page(0)),
        |world, pager| world.punch_while_detached(pager, Page(3)),
    ];

    fn flaw(&self, pager: &Pager) -> Option<&'static str> {
        let seen = |page: Page| self.memfd[page.index()].or(pager.map().entry(page));
        let is_wrong = |page: Page| seen(page).unwrap_or(0) != self.truth[page.index()];
        let wrong = BLOCK.pages().any(is_wrong).then_some("a wrong byte");
        wrong.or(self.has_failed_punch.then_some("a punch that left no hole"))
    }
}

/// The guest, its VMM and the kernel.
impl World {
    fn piece(&self, page: Page) -> PageRange {
        let size = self.sizes[page.index()];
        PageRange::new(Page(page.0 - page.0 % size), size)
    }

    /// Halves the piece that holds `page`, as a swap-in or a split may.
    fn cut(&mut self, page: Page) -> Option<()> {
        let piece = self.piece(page);
        only_if(piece.count() > 1)?;
        piece.pages().for_each(|it| self.sizes[it.index()] /= 2);
        Some(())
    }

    fn punch(&mut self, pages: PageRange) {
        let is_covered = |piece: PageRange| piece.intersect(pages) == Some(piece);
        for (page, piece) in Vec::from_iter(pages.pages().map(|it| (it, self.piece(it)))) {
            let at = page.index();
            match is_covered(piece) {
                true => (self.memfd[at], self.sizes[at]) = (None, 1),
                false => (self.memfd[at], self.has_failed_punch) = (Some(0), true),
            }
        }
    }

    /// From Linux 6.15 on, the kernel cuts no more than it must. The VM is then attached again.
    fn punch_while_detached(&mut self, pager: &mut Pager, page: Page) -> Option<()> {
        only_if(pager.is_whole())?;
        while self.cut(page).is_some() {}
        self.punch(PageRange::new(page, 1));
        self.truth[page.index()] = 0;
        self.restart(pager)
    }
}

/// The daemon.
impl World {
    fn write_all(&mut self, pager: &mut Pager) -> Option<()> {
        for page in BLOCK.pages() {
            if pager.state(page) == PageState::Absent {
                pager.pages.begin_load(page);
                let loaded = Loaded {
                    page,
                    is_awaited: true,
                    fingerprint: None,
                };
                pager.handle_loaded(loaded, NOW);
            }
        }
        (self.memfd, self.truth) = ([Some(DATA); 4], [DATA; 4]);
        Some(())
    }

    fn collapse(&mut self, pager: &mut Pager) -> Option<()> {
        pager.begin_collapse(BLOCK.start, NOW)?;
        self.sizes = [4; 4];
        pager.handle_collapsed(true, NOW);
        Some(())
    }

    fn restart(&mut self, pager: &mut Pager) -> Option<()> {
        let present = BLOCK.pages().filter(|it| self.memfd[it.index()].is_some());
        let present = Vec::from_iter(present.map(|page| PageRange::new(page, 1)));
        pager.handle_restart(&present, &[BLOCK], NOW);
        pager.doubt_pages(&present);
        Some(())
    }

    fn prove(&self, pager: &mut Pager, block: PageRange) {
        for (pair, is_provable) in PAIRS.into_iter().zip(self.is_provable) {
            if is_provable && block.contains(pair.start) && self.sizes[pair.start.index()] == 1 {
                pager.handle_split(pair, true);
            }
        }
        pager.handle_split(block, false);
    }

    fn discard(&mut self, pager: &mut Pager, pages: PageRange) -> Option<()> {
        let mut rest = pages;
        while rest.count() > 0 {
            if let Some(block) = pager.block_in_the_way(pager.next_part_of_discard(rest)) {
                self.prove(pager, block);
            }
            let part = pager.next_part_of_discard(rest);
            rest.start = part.end;
            let mut next = match pager.handle_discard_in_block(part, false, NOW) {
                Discard::Punch(action) => Some(action),
                Discard::Erase(action) => {
                    part.pages().for_each(|it| self.memfd[it.index()] = Some(0));
                    Some(action)
                }
            };
            while let Some(action) = next {
                if let Action::Punch(pages) = action {
                    self.punch(pages);
                }
                next = pager.handle_done(action, NOW);
            }
        }
        pages.pages().for_each(|it| self.truth[it.index()] = 0);
        Some(())
    }

    fn evict(&mut self, pager: &mut Pager, pages: &[u32]) -> Option<()> {
        let mut victims = Victims::default();
        for page in pages.iter().copied().map(Page) {
            only_if(pager.pages.choose(page))?;
            pager.replacement.take(page);
            victims.pages.push(page);
        }
        victims.wanted = pages.len();
        for block in pager.begin_splits(&victims, true) {
            self.prove(pager, block);
        }
        pager.complete_blocks(&mut victims, NOW);
        // The pages that were added may be pinned.
        let verdict = |page: Page| match pages.contains(&page.0) || !self.is_provable[0] {
            true => Verdict::Free,
            false => Verdict::Unknown,
        };
        let verdicts = Vec::from_iter(victims.ascending().into_iter().map(verdict));
        let Eviction::Store { clean, dirty } = pager.handle_verdicts(victims, &verdicts, None, NOW)
        else {
            return None;
        };
        let free = [clean, dirty].concat();
        for &page in &free {
            let content = self.memfd[page.index()]?;
            let new = (!pager.handle_content(page, fingerprint(content))).then_some(content);
            let leaving = match pager.handle_stored(page, new, NOW) {
                true => vec![PageRange::new(page, 1)],
                false => pager.poll_stored_blocks(&[page]),
            };
            for pages in leaving {
                self.punch(pages);
                pager.handle_punched(&Vec::from_iter(pages.pages()));
            }
        }
        pager.spare(free, NOW);
        Some(())
    }
}
