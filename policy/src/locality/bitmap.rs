//! A set of pages, at one bit for each page near its members.

use crate::{Page, PageTable};

#[derive(Debug, Default)]
pub(super) struct Bitmap {
    words: PageTable<u64>,
}

impl Bitmap {
    pub fn contains(&self, page: Page) -> bool {
        let (word, bit) = split(page);
        self.words[word] & bit != 0
    }

    pub fn insert(&mut self, page: Page) {
        let (word, bit) = split(page);
        self.words[word] |= bit;
    }

    pub fn remove(&mut self, page: Page) {
        // Writing to the table would allocate.
        if self.contains(page) {
            let (word, bit) = split(page);
            self.words[word] &= !bit;
        }
    }
}

fn split(page: Page) -> (Page, u64) {
    (Page(page.0 / u64::BITS), 1 << (page.0 % u64::BITS))
}
