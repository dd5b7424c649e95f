//! The state of each aligned block of the size of a huge page. `docs/internals/huge-pages.md` draws them.

use std::ops::{Index, IndexMut};

use crate::{Page, PageRange, PageTable};

/// How many pages a huge page holds.
pub const BLOCK_PAGES: u32 = 512;

/// What the kernel has made of a block.
///
/// Punching a part of a huge page may zero that part and leave no hole. So a block that is not small
/// leaves whole or not at all. The same goes for each piece of a huge page that a small block may hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum BlockState {
    /// It is known not to be one huge page.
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
    /// Whether it is huge, and the VMM is not known to map it in small pages.
    is_mapped_huge: bool,
    /// A bit for each resident page that is not known to be a page of its own.
    doubts: [u64; (BLOCK_PAGES / u64::BITS) as usize],
}

impl Block {
    pub fn state(&self) -> BlockState {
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
        aligned(page, self.size)
    }

    pub fn is_whole(&self, page: Page) -> bool {
        u32::from(self[page].resident_pages) == self.size
    }

    /// Whether it is a page of its own, which may be punched alone.
    pub fn is_small(&self, page: Page) -> bool {
        !self.are_doubted(aligned(page, 2))
    }

    /// The most that the kernel may have joined `page` with. It joins only aligned powers of two, so
    /// one page that is a hole, or proved separate, bounds the pieces all around it.
    pub fn piece(&self, page: Page) -> PageRange {
        let mut size = 1;
        while size < self.size && self.are_doubted(aligned(page, size * 2)) {
            size *= 2;
        }
        aligned(page, size)
    }

    /// The kernel may have joined this resident page with others.
    pub fn doubt(&mut self, page: Page) {
        let (word, bit) = self.bit_of(page);
        self[page].doubts[word] |= bit;
    }

    /// The page is a hole, or a page of its own, so its block is no huge page. One that is collapsing
    /// waits for the VMM's answer.
    pub fn clear_doubt(&mut self, page: Page) {
        let (word, bit) = self.bit_of(page);
        self[page].doubts[word] &= !bit;
        if self[page].state != BlockState::Collapsing {
            self.set_state(page, BlockState::Small);
        }
    }

    pub fn huge_pages(&self) -> u64 {
        self.huge_count * u64::from(self.size)
    }

    /// Any state but the small one casts doubt on every page of the block.
    pub fn set_state(&mut self, page: Page, state: BlockState) {
        self.set_mapped_huge(page, state == BlockState::Huge);
        self[page].state = state;
        if state != BlockState::Small {
            self[page].doubts.fill(u64::MAX);
        }
    }

    pub fn note_small_mapping(&mut self, page: Page) {
        self.set_mapped_huge(page, false);
    }

    fn set_mapped_huge(&mut self, page: Page, is_mapped_huge: bool) {
        self.huge_count -= u64::from(self[page].is_mapped_huge);
        self.huge_count += u64::from(is_mapped_huge);
        self[page].is_mapped_huge = is_mapped_huge;
    }

    pub fn reset(&mut self) {
        (self.table, self.huge_count) = (PageTable::default(), 0);
    }

    /// Takes an aligned power of two, within a block.
    pub(super) fn are_doubted(&self, pages: PageRange) -> bool {
        let (word, bit) = self.bit_of(pages.start);
        let mask = bit * (u64::MAX >> u64::BITS.saturating_sub(pages.count()));
        let words = &self[pages.start].doubts[word..][..pages.count().div_ceil(u64::BITS) as usize];
        words.iter().all(|word| word & mask == mask)
    }

    fn bit_of(&self, page: Page) -> (usize, u64) {
        let index = page.0 % self.size;
        ((index / u64::BITS) as usize, 1 << (index % u64::BITS))
    }
}

fn aligned(page: Page, size: u32) -> PageRange {
    PageRange::new(Page(page.0 - page.0 % size), size)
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
