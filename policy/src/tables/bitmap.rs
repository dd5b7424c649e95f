//! A set of pages, at one bit for each page near its members.

use crate::{Page, PageTable};

#[derive(Debug, Default)]
pub(crate) struct Bitmap {
    words: PageTable<u64>,
    count: u64,
}

impl Bitmap {
    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn contains(&self, page: Page) -> bool {
        let (word, bit) = split(page);
        self.words[word] & bit != 0
    }

    pub fn insert(&mut self, page: Page) {
        let (word, bit) = split(page);
        self.insert_bits(word, bit);
    }

    pub fn remove(&mut self, page: Page) {
        // Writing to the table would allocate.
        if self.contains(page) {
            let (word, bit) = split(page);
            self.words[word] &= !bit;
            self.count -= 1;
        }
    }

    pub fn insert_all(&mut self, other: &Self) {
        for word in other.words.written().flat_map(|words| words.pages()) {
            self.insert_bits(word, other.words[word]);
        }
    }

    fn insert_bits(&mut self, word: Page, bits: u64) {
        let word = &mut self.words[word];
        self.count += u64::from((bits & !*word).count_ones());
        *word |= bits;
    }
}

fn split(page: Page) -> (Page, u64) {
    (Page(page.0 / u64::BITS), 1 << (page.0 % u64::BITS))
}
