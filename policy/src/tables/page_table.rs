//! A value for each page, at a cost that follows the memory a guest has touched.

use std::ops::{Index, IndexMut};

use crate::{Page, PageRange};

const CHUNK_PAGES: u32 = 512;

/// A table over all pages. Entries read as the default until they are written.
#[derive(Debug, Default)]
pub struct PageTable<T> {
    chunks: Vec<Option<Box<[T; CHUNK_PAGES as usize]>>>,
    default: T,
}

impl<T> PageTable<T> {
    /// From this page on, every entry is the default.
    pub fn end(&self) -> Page {
        Page(u32::try_from(self.chunks.len() * CHUNK_PAGES as usize).unwrap_or(u32::MAX))
    }

    /// The ranges, in order, outside which every entry is the default.
    pub fn written(&self) -> impl Iterator<Item = PageRange> {
        (0..)
            .zip(&self.chunks)
            .filter(|(_, chunk)| chunk.is_some())
            .map(|(number, _)| PageRange::new(Page(number * CHUNK_PAGES), CHUNK_PAGES))
    }
}

fn split(page: Page) -> (usize, usize) {
    (
        (page.0 / CHUNK_PAGES) as usize,
        (page.0 % CHUNK_PAGES) as usize,
    )
}

impl<T> Index<Page> for PageTable<T> {
    type Output = T;

    fn index(&self, page: Page) -> &T {
        let (chunk, entry) = split(page);
        match self.chunks.get(chunk) {
            Some(Some(entries)) => &entries[entry],
            _ => &self.default,
        }
    }
}

impl<T: Copy> IndexMut<Page> for PageTable<T> {
    fn index_mut(&mut self, page: Page) -> &mut T {
        let (chunk, entry) = split(page);
        if chunk >= self.chunks.len() {
            self.chunks.resize_with(chunk + 1, || None);
        }
        let blank = || Box::new([self.default; CHUNK_PAGES as usize]);
        &mut self.chunks[chunk].get_or_insert_with(blank)[entry]
    }
}
