//! How pages leave a huge page, or a piece of one: after it has been split, or all together.
//!
//! A "block" in these methods is the most that the kernel may have joined. That is a whole block, or any
//! aligned power of two within one. No punch begins or ends inside of it.

use std::collections::BTreeMap;

use super::{Action, BlockState, Guard, PageMap, PageState, Pager, Victims};
use crate::{Page, PageRange, Time};

/// How many pages a batch may gain, so that its blocks are whole.
const MAX_ADDED_PAGES: usize = 1024;

impl<M: PageMap> Pager<M> {
    /// What the kernel has made of the block that holds `page`.
    pub fn block_state(&self, page: Page) -> BlockState {
        self.pages.blocks[page].state()
    }

    /// Says, before [`Self::handle_restart`], that the VMM may have been told to collapse blocks.
    pub fn set_may_have_huge_pages(&mut self, may_have: bool) {
        self.may_have_huge_pages = may_have;
    }

    /// Says, after [`Self::handle_restart`], that nothing is known of the pages that were `present`. Even
    /// one beside a hole may be in a piece, since from Linux 6.15 on a punch cuts a huge page into halves,
    /// quarters and so on.
    pub fn doubt_pages(&mut self, present: &[PageRange]) {
        for page in present.iter().flat_map(|range| range.pages()) {
            if self.state(page).is_settled() && self.has(Guard::DoubtPiecesAfterRestart) {
                self.pages.blocks.doubt(page);
            }
        }
    }

    /// Takes victims that are about to be protected, and gives the blocks to split first. Each goes to
    /// [`Self::handle_split`], and the victims then go to [`Self::complete_blocks`].
    ///
    /// If the pin check `sees_huge_pages`, a block is not split whose other pages would follow anyway.
    pub fn begin_splits(&mut self, victims: &Victims, sees_huge_pages: bool) -> Vec<PageRange> {
        let mut spare = self.excess().saturating_sub(victims.pages.len() as u64);
        let mut blocks = Vec::new();
        for (first, chosen) in self.huge_blocks_of(&victims.pages) {
            let block = self.pages.blocks.piece(first);
            let others = u64::from(block.count()).saturating_sub(chosen.len() as u64);
            let is_alike = |page| {
                self.state(page) == PageState::Victim
                    || !self.replacement.is_hotter(page, chosen[0])
                        && self.is_kept_for_waking(page) == self.is_kept_for_waking(chosen[0])
                        && self.erasures.contains(page) == self.erasures.contains(chosen[0])
            };
            let is_huge = self.block_state(first) == BlockState::Huge;
            if sees_huge_pages && is_huge && others <= spare && block.pages().all(is_alike) {
                spare -= others;
            } else {
                self.set_state_unless_small(first, BlockState::Splitting);
                blocks.push(block);
            }
        }
        blocks
    }

    /// Takes the kernel's answer to whether each page of `block` is a page of its own. Where only some
    /// pairs were proved so, pass those first.
    pub fn handle_split(&mut self, block: PageRange, is_small: bool) {
        if is_small || !self.has(Guard::ProveSplits) {
            let proved = match self.has(Guard::ProveEachPair) {
                true => block,
                false => self.pages.blocks.range(block.start),
            };
            proved
                .pages()
                .for_each(|page| self.pages.blocks.clear_doubt(page));
        } else if self.block_state(block.start) == BlockState::Splitting {
            self.pages
                .blocks
                .set_state(block.start, BlockState::Unknown);
        }
    }

    /// Adds the other pages of the victims' blocks that are not small. Where those cannot all go, the
    /// block's victims stay.
    pub fn complete_blocks(&mut self, victims: &mut Victims, now: Time) {
        let (most, had_victims) = (self.unreserved_pages(), !victims.is_empty());
        let mut room = usize::try_from(most).unwrap_or(usize::MAX);
        room = room
            .saturating_sub(victims.pages.len())
            .min(MAX_ADDED_PAGES);
        let blocks = self.huge_blocks_of(&victims.pages);
        victims
            .pages
            .retain(|page| self.pages.blocks.is_small(*page));
        for (first, chosen) in blocks {
            let block = self.pages.blocks.piece(first);
            let others = (block.count() as usize).saturating_sub(chosen.len());
            if others > room || !block.pages().all(|page| self.state(page).is_settled()) {
                self.spare(chosen, now);
                continue;
            }
            room -= others;
            victims.wanted += others;
            for page in block.pages() {
                self.pages.choose(page);
                self.replacement.take(page);
                self.pinned.remove(page);
                victims.pages.push(page);
            }
        }
        // What is left above the minimum is less than the least that could leave.
        if had_victims && victims.is_empty() && most < self.pages.blocks.size.into() {
            self.set_reclaim(0);
        }
    }

    /// Takes out of `free` the pages of huge pages of which another page must stay. Such a block may
    /// have been split behind the pager's back, so the next try asks the kernel.
    pub(super) fn drop_incomplete_blocks(&mut self, free: &mut Vec<Page>) -> Vec<Page> {
        let mut staying = Vec::new();
        for (first, pages) in self.huge_blocks_of(free) {
            let size = self.pages.blocks.piece(first).count() as usize;
            if pages.len() < size && self.has(Guard::PunchWholeBlocks) {
                self.set_state_unless_small(first, BlockState::Unknown);
                staying.extend(pages);
            }
        }
        staying.sort_unstable();
        free.retain(|page| staying.binary_search(page).is_err());
        staying
    }

    /// Gives the blocks, of those that hold `pages`, that have been waiting for their last page to be
    /// stored. Punch each with one call, and pass its pages to [`Self::handle_punched`].
    pub fn poll_stored_blocks(&mut self, pages: &[Page]) -> Vec<PageRange> {
        let waiting = pages.iter().filter(|page| self.pages.is_stored(**page));
        let mut blocks = Vec::from_iter(waiting.map(|page| self.pages.blocks.piece(*page)));
        blocks.sort_unstable_by_key(|block| block.start);
        blocks.dedup();
        blocks.retain(|block| block.pages().all(|page| self.pages.is_stored(page)));
        for page in blocks.iter().flat_map(|block| block.pages()) {
            self.pages.begin_punch(page);
        }
        blocks
    }

    /// The start of a discard within one block, as far as that holds whole pieces only, or else lies
    /// within one. Pieces change, so pass it on under the same hold of the lock.
    pub fn next_part_of_discard(&self, pages: PageRange) -> PageRange {
        let [first, last] = self.pieces_at_ends(pages);
        let end = if first.start < pages.start {
            first.end.min(pages.end)
        } else if last.end > pages.end && last != first {
            last.start
        } else {
            pages.end
        };
        PageRange { end, ..pages }
    }

    /// The whole blocks that may be one huge page each.
    pub fn huge_blocks(&self) -> Vec<PageRange> {
        let all = PageRange::new(Page(0), self.pages.end().0).blocks(self.pages.blocks.size);
        all.filter(|block| self.block_state(block.start) != BlockState::Small)
            .collect()
    }

    /// The pieces of more than one page in the whole block that holds `page`, in order.
    pub fn pieces_around(&self, page: Page) -> Vec<PageRange> {
        let (block, mut pieces) = (self.pages.blocks.range(page), Vec::new());
        let mut next = block.start;
        while next < block.end {
            let piece = self.pages.blocks.piece(next);
            pieces.extend((piece.count() > 1).then_some(piece));
            next = piece.end;
        }
        pieces
    }

    /// Takes a [`Self::next_part_of_discard`]. Gives its block if that should be split first, after which
    /// the kernel's answer goes to [`Self::handle_discard_in_block`].
    pub fn block_in_the_way(&self, pages: PageRange) -> Option<PageRange> {
        let is_cut = |piece: &PageRange| piece.intersect(pages) != Some(*piece);
        let stays = |piece: &PageRange| self.state(piece.start) != PageState::Punching;
        let ends = self.pieces_at_ends(pages).into_iter();
        ends.filter(|piece| piece.count() > 1)
            .filter(is_cut)
            .find(stays)
    }

    /// Begins such a part of a discard, whose block has just been found small, or not.
    pub fn handle_discard_in_block(
        &mut self,
        pages: PageRange,
        is_small: bool,
        now: Time,
    ) -> Discard {
        let block = self.block_in_the_way(pages);
        block.inspect(|block| self.handle_split(*block, is_small));
        if is_small || block.is_none() || !self.has(Guard::EraseInHugePages) {
            return Discard::Punch(self.handle_discard(pages));
        }
        self.counts.discarded_pages += u64::from(pages.count());
        Discard::Erase(self.unprotect(pages, now))
    }

    /// What to punch for a discard. A huge page that the evictor is punching must not be cut up.
    pub(super) fn widen_punch(&self, mut pages: PageRange) -> PageRange {
        for piece in self.pieces_at_ends(pages) {
            if piece
                .pages()
                .all(|page| self.state(page) == PageState::Punching)
            {
                (pages.start, pages.end) = (pages.start.min(piece.start), pages.end.max(piece.end));
            }
        }
        pages
    }

    fn pieces_at_ends(&self, pages: PageRange) -> [PageRange; 2] {
        let last = pages.pages().next_back().unwrap_or(pages.start);
        [pages.start, last].map(|page| self.pages.blocks.piece(page))
    }

    fn set_state_unless_small(&mut self, page: Page, state: BlockState) {
        if self.block_state(page) != BlockState::Small {
            self.pages.blocks.set_state(page, state);
        }
    }

    /// The victims in each piece of more than one page, by its first page.
    fn huge_blocks_of(&self, victims: &[Page]) -> BTreeMap<Page, Vec<Page>> {
        let (blocks, mut found) = (&self.pages.blocks, BTreeMap::<Page, Vec<Page>>::new());
        let is_in_huge_page =
            |page: &&Page| !blocks.is_small(**page) && self.state(**page) == PageState::Victim;
        for &page in victims.iter().filter(is_in_huge_page) {
            found
                .entry(blocks.piece(page).start)
                .or_default()
                .push(page);
        }
        found
    }
}

/// How to carry a discard out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Discard {
    /// Take this action, and those that follow it.
    Punch(Action),
    /// The pages are in a huge page that cannot be split. Write zeros over them, and then do the same.
    Erase(Action),
}
