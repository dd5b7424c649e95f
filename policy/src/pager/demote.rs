//! How pages leave a block that may be a huge page: after it has been split, or all together.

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

    /// Takes victims that are about to be protected, and gives the blocks to split first. Each goes to
    /// [`Self::handle_split`], and the victims then go to [`Self::complete_blocks`].
    ///
    /// If the pin check `sees_huge_pages`, a block is not split whose other pages would follow anyway.
    pub fn begin_splits(&mut self, victims: &Victims, sees_huge_pages: bool) -> Vec<PageRange> {
        let mut spare = self.excess().saturating_sub(victims.pages.len() as u64);
        let mut blocks = Vec::new();
        for (first, chosen) in self.huge_blocks_of(&victims.pages) {
            let block = self.pages.blocks.range(first);
            let others = u64::from(block.count()).saturating_sub(chosen.len() as u64);
            let is_alike = |page| {
                self.state(page) == PageState::Victim
                    || !self.replacement.is_hotter(page, chosen[0])
                        && self.is_kept_for_waking(page) == self.is_kept_for_waking(chosen[0])
            };
            let is_huge = self.block_state(first) == BlockState::Huge;
            if sees_huge_pages && is_huge && others <= spare && block.pages().all(is_alike) {
                spare -= others;
            } else {
                self.pages.blocks.set_state(first, BlockState::Splitting);
                blocks.push(block);
            }
        }
        blocks
    }

    /// Takes the kernel's answer to whether the pages of `block` are separate.
    pub fn handle_split(&mut self, block: PageRange, is_small: bool) {
        let state = match self.block_state(block.start) {
            // The VMM may collapse it yet.
            BlockState::Collapsing => return,
            _ if is_small || !self.has(Guard::ProveSplits) => BlockState::Small,
            BlockState::Splitting => BlockState::Unknown,
            state => state,
        };
        self.pages.blocks.set_state(block.start, state);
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
            let block = self.pages.blocks.range(first);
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
        let (size, mut staying) = (self.pages.blocks.size as usize, Vec::new());
        for (first, pages) in self.huge_blocks_of(free) {
            if pages.len() < size && self.has(Guard::PunchWholeBlocks) {
                self.pages.blocks.set_state(first, BlockState::Unknown);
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
        let mut blocks = Vec::from_iter(waiting.map(|page| self.pages.blocks.range(*page)));
        blocks.sort_unstable_by_key(|block| block.start);
        blocks.dedup();
        blocks.retain(|block| block.pages().all(|page| self.pages.is_stored(page)));
        for page in blocks.iter().flat_map(|block| block.pages()) {
            self.pages.begin_punch(page);
        }
        blocks
    }

    /// Takes a discard within one block. Gives that block if it should be split first, after which the
    /// kernel's answer goes to [`Self::handle_discard_in_block`].
    pub fn block_in_the_way(&self, pages: PageRange) -> Option<PageRange> {
        let (blocks, first) = (&self.pages.blocks, pages.start);
        let block = blocks.range(first);
        let stays_whole = blocks.is_whole(first) && self.state(first) != PageState::Punching;
        (pages != block && !blocks.is_small(first) && stays_whole).then_some(block)
    }

    /// Begins a discard within one block that has just been found small, or not.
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
    pub(super) fn widen_punch(&self, pages: PageRange) -> PageRange {
        let block = self.pages.blocks.range(pages.start);
        let is_leaving = !self.pages.blocks.is_small(pages.start)
            && self.state(pages.start) == PageState::Punching;
        match is_leaving && pages.end <= block.end {
            true => block,
            false => pages,
        }
    }

    /// The victims in each block that is not small, by its first page.
    fn huge_blocks_of(&self, victims: &[Page]) -> BTreeMap<Page, Vec<Page>> {
        let (blocks, mut found) = (&self.pages.blocks, BTreeMap::<Page, Vec<Page>>::new());
        let is_in_huge_page =
            |page: &&Page| !blocks.is_small(**page) && self.state(**page) == PageState::Victim;
        for &page in victims.iter().filter(is_in_huge_page) {
            found
                .entry(blocks.range(page).start)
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
