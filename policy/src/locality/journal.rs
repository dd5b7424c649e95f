//! The order in which the guest wanted its pages.
//!
//! Each page has at most one entry. Prefetching along the journal leaves it as it is, so a sequence
//! outlives the faults that taught it.

use super::history::{History, MAX_SLOTS, Standing};
use crate::Page;

const CHUNK_SLOTS: u32 = u64::BITS;
/// A chunk that most pages have left held no lasting order. Recycling it bounds the journal's size.
const MIN_LIVE_SLOTS: u32 = 26;

#[derive(Debug)]
struct Chunk {
    /// The position of its first slot. Positions only grow, so they serve as fault times.
    position: i64,
    /// One bit for each slot whose page has not moved on.
    live: u64,
    older: Option<u32>,
    newer: Option<u32>,
    pages: [Page; CHUNK_SLOTS as usize],
}

/// The journal, with the records that point into it.
#[derive(Debug, Default)]
pub(super) struct Journal {
    pub history: History,
    chunks: Vec<Chunk>,
    /// Recycled chunks, linked through `newer`.
    free: Option<u32>,
    newest: Option<u32>,
    /// How many slots of the newest chunk are written.
    filled: u32,
}

impl Journal {
    /// Where `page` stands in the order.
    pub fn position(&self, page: Page) -> Option<i64> {
        let (chunk, offset) = split(self.history[page].slot()?);
        Some(self.chunk(chunk).position + i64::from(offset))
    }

    /// The position that the next entry will get.
    pub fn end(&self) -> i64 {
        self.newest.map_or(0, |newest| {
            self.chunk(newest).position + i64::from(self.filled)
        })
    }

    /// The entry that follows `page`, and its position.
    pub fn after(&self, page: Page) -> Option<(i64, Page)> {
        let (number, offset) = split(self.history[page].slot()?);
        let mut chunk = self.chunk(number);
        let mut later = chunk.live & (!1 << offset);
        while later == 0 {
            chunk = self.chunk(chunk.newer?);
            later = chunk.live;
        }
        let offset = later.trailing_zeros();
        Some((
            chunk.position + i64::from(offset),
            chunk.pages[offset as usize],
        ))
    }

    /// The guest wanted `page` now, which is not when the journal said it would.
    pub fn note(&mut self, page: Page) {
        if self.history[page].standing() == Standing::Firm {
            self.history[page].set_standing(Standing::Struck);
        } else {
            self.forget(page);
            self.append(page);
        }
    }

    /// The guest probably wants `page` now. A guess displaces nothing that is known.
    pub fn guess(&mut self, page: Page) {
        if self.history[page].slot().is_none() {
            self.append(page);
        }
    }

    /// A stream has followed the journal over `page`.
    pub fn uphold(&mut self, page: Page) {
        let record = &mut self.history[page];
        if record.slot().is_some() {
            record.set_standing(record.standing().followed());
        }
    }

    /// Takes `page` out of the order.
    pub fn forget(&mut self, page: Page) {
        let Some((number, offset)) = self.history[page].slot().map(split) else {
            return;
        };
        self.history[page].set_slot(None);
        self.chunk_mut(number).live &= !(1 << offset);
        self.recycle_if_sparse(number);
    }

    fn append(&mut self, page: Page) {
        let open = self.newest.filter(|_| self.filled < CHUNK_SLOTS);
        let Some(number) = open.or_else(|| self.open_chunk()) else {
            return;
        };
        let offset = self.filled;
        self.filled += 1;
        let chunk = self.chunk_mut(number);
        chunk.pages[offset as usize] = page;
        chunk.live |= 1 << offset;
        self.history[page].set_slot(Some(number * CHUNK_SLOTS + offset));
    }

    /// Fails when records could not name the new slots.
    fn open_chunk(&mut self) -> Option<u32> {
        let chunk = Chunk {
            position: self.end(),
            live: 0,
            older: self.newest,
            newer: None,
            pages: [Page(0); CHUNK_SLOTS as usize],
        };
        let number = if let Some(number) = self.free {
            self.free = std::mem::replace(self.chunk_mut(number), chunk).newer;
            number
        } else {
            let number = u32::try_from(self.chunks.len()).ok();
            let number = number.filter(|&number| number < MAX_SLOTS / CHUNK_SLOTS)?;
            self.chunks.push(chunk);
            number
        };
        self.filled = 0;
        if let Some(full) = self.newest.replace(number) {
            self.chunk_mut(full).newer = Some(number);
            self.recycle_if_sparse(full);
        }
        Some(number)
    }

    fn recycle_if_sparse(&mut self, number: u32) {
        let chunk = &self.chunks[number as usize];
        let (older, Some(newer)) = (chunk.older, chunk.newer) else {
            return;
        };
        if chunk.live.count_ones() >= MIN_LIVE_SLOTS {
            return;
        }
        for (offset, &page) in chunk.pages.iter().enumerate() {
            if chunk.live & (1 << offset) != 0 {
                self.history[page].set_slot(None);
            }
        }
        self.chunk_mut(newer).older = older;
        if let Some(older) = older {
            self.chunk_mut(older).newer = Some(newer);
        }
        self.chunk_mut(number).newer = self.free.replace(number);
    }

    fn chunk(&self, number: u32) -> &Chunk {
        &self.chunks[number as usize]
    }

    fn chunk_mut(&mut self, number: u32) -> &mut Chunk {
        &mut self.chunks[number as usize]
    }
}

fn split(slot: u32) -> (u32, u32) {
    (slot / CHUNK_SLOTS, slot % CHUNK_SLOTS)
}
