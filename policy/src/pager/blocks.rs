//! The state of each aligned block of the size of a huge page. `docs/internals/huge-pages.md` draws them.

use std::ops::{Index, IndexMut};

use crate::{Page, PageRange, PageTable};

/// How many pages a huge page holds.
pub const BLOCK_PAGES: u32 = 512;

/// What the kernel has made of a block.
///
/// Punching a part of a huge page may zero that part and leave no hole. So only a small block loses
/// single pages, and any other leaves whole or not at all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum BlockState {
    /// Its pages are known to be separate.
    #[default]
    Small,
    /// The VMM has been told to make it a huge page. That would fill any hole, so no page may leave.
    Collapsing,
    /// It is one huge page.
    Huge,
    /// It is being split, and that is not proved yet.
    Splitting,
    /// It may be a huge page: a step has failed, or an earlier daemon had it.
    Unknown,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Block {
    state: BlockState,
    pub resident_pages: u16,
    /// Whether it waits for its turn to be collapsed.
    pub is_queued: bool,
}

impl Block {
    pub fn state(self) -> BlockState {
        self.state
    }
}

/// Indexed by any page of the block.
#[derive(Debug)]
pub struct Blocks {
    /// Only the model checker has smaller ones.
    pub(super) size: u32,
    table: PageTable<Block>,
    huge_count: u64,
}

impl Default for Blocks {
    fn default() -> Self {
        Self {
            size: BLOCK_PAGES,
            table: PageTable::default(),
            huge_count: 0,
        }
    }
}

impl Blocks {
    /// The pages of the block that holds `page`.
    pub fn range(&self, page: Page) -> PageRange {
        PageRange::new(Page(page.0 - page.0 % self.size), self.size)
    }

    pub fn is_whole(&self, page: Page) -> bool {
        u32::from(self[page].resident_pages) == self.size
    }

    pub fn is_small(&self, page: Page) -> bool {
        self[page].state == BlockState::Small
    }

    pub fn huge_pages(&self) -> u64 {
        self.huge_count * u64::from(self.size)
    }

    pub fn set_state(&mut self, page: Page, state: BlockState) {
        self.huge_count -= u64::from(self[page].state == BlockState::Huge);
        self.huge_count += u64::from(state == BlockState::Huge);
        self[page].state = state;
    }

    /// A block with a hole is no huge page. One that is collapsing waits for the VMM's answer.
    pub fn handle_hole(&mut self, page: Page) {
        if self[page].state != BlockState::Collapsing {
            self.set_state(page, BlockState::Small);
        }
    }

    pub fn reset(&mut self) {
        (self.table, self.huge_count) = (PageTable::default(), 0);
    }
}

impl Index<Page> for Blocks {
    type Output = Block;

    fn index(&self, page: Page) -> &Block {
        &self.table[Page(page.0 / self.size)]
    }
}

impl IndexMut<Page> for Blocks {
    fn index_mut(&mut self, page: Page) -> &mut Block {
        &mut self.table[Page(page.0 / self.size)]
    }
}
