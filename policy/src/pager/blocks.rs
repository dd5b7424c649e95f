//! Aligned blocks of the size of a huge page.

use crate::{Page, PageRange};

/// The pages that one huge page can hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Block(u32);

impl Block {
    /// How many there are.
    pub const PAGES: u32 = 512;

    /// The block that holds `page`.
    pub const fn of(page: Page) -> Self {
        Self(page.0 / Self::PAGES)
    }

    /// Its pages.
    pub const fn range(self) -> PageRange {
        PageRange::new(Page(self.0 * Self::PAGES), Self::PAGES)
    }
}
