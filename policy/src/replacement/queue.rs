//! A first-in, first-out list of pages, in chunks.
//!
//! One ring buffer would keep the size of its longest moment, and copy itself under the fault
//! path's lock as it grew.

use std::collections::VecDeque;

use crate::Page;

const CHUNK_PAGES: usize = 1024;

#[derive(Debug, Default)]
pub struct Queue {
    chunks: VecDeque<Vec<Page>>,
    /// How much of the first chunk has been taken.
    taken: usize,
    len: usize,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn front(&self) -> Option<Page> {
        self.chunks.front()?.get(self.taken).copied()
    }

    pub fn push(&mut self, page: Page) {
        match self.chunks.back_mut() {
            Some(chunk) if chunk.len() < CHUNK_PAGES => chunk.push(page),
            _ => {
                let mut chunk = Vec::with_capacity(CHUNK_PAGES);
                chunk.push(page);
                self.chunks.push_back(chunk);
            }
        }
        self.len += 1;
    }

    pub fn pop(&mut self) -> Option<Page> {
        let page = self.front()?;
        self.len -= 1;
        self.taken += 1;
        if self.taken == CHUNK_PAGES {
            self.chunks.pop_front();
            self.taken = 0;
        }
        Some(page)
    }
}
