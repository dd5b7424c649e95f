//! How many more resident pages would have kept an evicted page in RAM.
//!
//! That is the number of pages that left after it and are still out. Pages that left at about the same
//! time form a generation, and one page in four stands for the others.

use crate::{Page, PageTable};

/// How many pages each watched one stands for.
pub const SUBSET: u32 = 4;

const MAX_GENERATIONS: usize = 96;
/// The watched pages in a new generation.
const GENERATION_PAGES: u64 = 16;

#[derive(Clone, Copy, Debug)]
struct Generation {
    first_stamp: u32,
    /// Its watched pages that are still evicted.
    pages: u64,
}

#[derive(Debug, Default)]
pub struct Ghosts {
    /// For each watched page that is evicted, the generation that it joined. Zero for the others.
    stamps: PageTable<u32>,
    /// The oldest comes first.
    generations: Vec<Generation>,
}

/// Where a watched page's stamp is. A hash picks it, so that no stride escapes.
fn slot_of(page: Page) -> Option<Page> {
    let group = page.0 / SUBSET;
    (page.0 % SUBSET == (group.wrapping_mul(0x9e37_79b9) >> 16) % SUBSET).then_some(Page(group))
}

impl Ghosts {
    pub fn watches(page: Page) -> bool {
        slot_of(page).is_some()
    }

    pub fn insert(&mut self, page: Page) {
        let Some(slot) = slot_of(page) else { return };
        self.remove(page);
        let newest = self.generations.last().copied();
        if newest.is_none_or(|it| it.pages >= GENERATION_PAGES) {
            self.make_room();
            self.generations.push(Generation {
                first_stamp: newest.map_or(1, |it| it.first_stamp.saturating_add(1)),
                pages: 0,
            });
        }
        if let Some(newest) = self.generations.last_mut() {
            newest.pages += 1;
            self.stamps[slot] = newest.first_stamp;
        }
    }

    /// Returns how many of the evicted pages left after `page`, if it is on record.
    pub fn remove(&mut self, page: Page) -> Option<u64> {
        let slot = slot_of(page).filter(|slot| self.stamps[*slot] != 0)?;
        let stamp = std::mem::take(&mut self.stamps[slot]);
        let newer = self
            .generations
            .partition_point(|it| it.first_stamp <= stamp);
        let own = &mut self.generations[newer - 1].pages;
        *own = own.saturating_sub(1);
        let beside = *own / 2;
        let after: u64 = self.generations[newer..].iter().map(|it| it.pages).sum();
        Some((beside + after) * u64::from(SUBSET))
    }

    /// Merges the two neighbours that are smallest for their depth, so that the error stays a small part of it.
    fn make_room(&mut self) {
        if self.generations.len() < MAX_GENERATIONS {
            return;
        }
        let mut depth = GENERATION_PAGES;
        let pairs = self.generations.windows(2).enumerate().rev();
        let errors = pairs.map(|(at, pair)| {
            depth += pair[1].pages;
            (at, (pair[0].pages + pair[1].pages) as f64 / depth as f64)
        });
        if let Some((at, _)) = errors.min_by(|a, b| a.1.total_cmp(&b.1)) {
            self.generations[at].pages += self.generations.remove(at + 1).pages;
        }
    }
}
