//! The order in which the guest wanted its pages.
//!
//! Each page has at most one entry. Prefetching along the journal leaves it as it is, so a sequence
//! outlives the faults that taught it.

use super::history::{Confidence, History, MAX_SLOTS};
use crate::Page;
use crate::tables::bitmap::Bitmap;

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

/// A page's place in the journal at some moment.
#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    pub position: i64,
    slot: u32,
    confidence: Confidence,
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
    /// The pages that have got their entry since they were last written.
    moved: Bitmap,
}

impl Journal {
    /// Where `page` stands in the order.
    pub fn position(&self, page: Page) -> Option<i64> {
        let (chunk, offset) = split(self.history[page].slot()?);
        Some(self.chunk(chunk).position + i64::from(offset))
    }

    /// The entry of `page`, if it is sure enough to count as evidence.
    pub fn trusted_entry(&self, page: Page) -> Option<Entry> {
        let record = self.history[page];
        let entry = Entry {
            slot: record.slot()?,
            position: self.position(page)?,
            confidence: record.confidence(),
        };
        (entry.confidence != Confidence::NONE).then_some(entry)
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

    /// Whether `page` stands beside one of its neighbours by address.
    pub fn is_in_address_order(&self, page: Page) -> bool {
        let neighbours = [page.0.checked_sub(1), page.0.checked_add(1)];
        let positions = (neighbours.into_iter()).filter_map(|other| self.position(Page(other?)));
        let mut gaps = positions.filter_map(|other| Some(other - self.position(page)?));
        gaps.any(|gap| gap.abs() == 1)
    }

    /// Whether `page` has changed its place since it was last written.
    pub fn has_moved(&self, page: Page) -> bool {
        self.moved.contains(page)
    }

    /// `page` is being written in the order of its entry.
    pub fn settle(&mut self, page: Page) {
        self.moved.remove(page);
    }

    /// The guest wanted `page` now, which is not when the journal said it would.
    pub fn note(&mut self, page: Page) {
        if let Some(confidence) = self.history[page].confidence().strayed() {
            self.history[page].set_confidence(confidence);
        } else {
            self.forget(page);
            self.append(page);
        }
    }

    /// The same for a page that was read along with a fault, and so may not have been wanted.
    pub fn note_unseen(&mut self, page: Page) {
        self.note(page);
        if self.history[page].confidence() == Confidence::New {
            self.history[page].set_confidence(Confidence::NONE);
        }
    }

    /// Gives `page` its `entry` back, as its fault was in order after all.
    pub fn restore(&mut self, page: Page, entry: Entry) {
        if self.history[page].slot() != Some(entry.slot) {
            self.forget(page);
        }
        let (number, offset) = split(entry.slot);
        let chunk = self.chunk_mut(number);
        if chunk.live != 0 && chunk.position + i64::from(offset) == entry.position {
            chunk.live |= 1 << offset;
            self.history[page].set_slot(Some(entry.slot));
            self.history[page].set_confidence(entry.confidence);
        } else {
            self.guess(page);
        }
    }

    /// The guest probably wants `page` now. A guess displaces nothing that is known.
    pub fn guess(&mut self, page: Page) {
        if self.history[page].slot().is_none() {
            self.append(page);
            self.history[page].set_confidence(Confidence::NONE);
        }
    }

    /// The guest did want `page`, which may have been guessed at position `since` or later.
    pub fn confirm(&mut self, page: Page, since: i64) {
        if self.position(page).is_some_and(|at| at >= since) {
            self.history[page].set_confidence(Confidence::New);
        } else {
            self.note(page);
        }
    }

    /// A stream has followed the journal over `page`.
    pub fn reinforce(&mut self, page: Page) {
        let record = &mut self.history[page];
        if record.slot().is_some() {
            record.set_confidence(record.confidence().followed());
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
        self.moved.insert(page);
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
        self.chunk_mut(number).live = 0;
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

#[cfg(test)]
mod tests {
    use super::*;

    fn order_from(journal: &Journal, first: u32) -> Vec<u32> {
        let next = |&page: &u32| journal.after(Page(page)).map(|(_, next)| next.0);
        std::iter::successors(Some(first), next).collect()
    }

    #[test]
    fn a_restored_page_is_back_in_its_place() {
        let mut journal = Journal::default();
        [7, 3, 9]
            .into_iter()
            .for_each(|page| journal.note(Page(page)));
        let entry = journal.trusted_entry(Page(3)).unwrap();
        journal.note(Page(3));
        assert_eq!(order_from(&journal, 7), [7, 9, 3]);
        journal.restore(Page(3), entry);
        assert_eq!(order_from(&journal, 7), [7, 3, 9]);
    }

    #[test]
    fn endless_random_faults_take_under_five_bytes_of_journal_a_page() {
        const PAGES: u32 = 16_384;
        let (mut journal, mut rng) = (Journal::default(), fastrand::Rng::with_seed(1));
        (0..50 * PAGES).for_each(|_| journal.note(Page(rng.u32(..PAGES))));
        assert!(size_of_val(journal.chunks.as_slice()) < 5 * PAGES as usize);
    }
}
