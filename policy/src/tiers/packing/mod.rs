//! Where compressed pages go in one VM's pool, a sparse file in RAM.
//!
//! The file is cut into slabs of eight frames, and no record crosses a slab's edge. A frame holds
//! RAM only from the first record that touches it until it is released.
//!
//! Size classes follow the micro-pages of "Fine-Grained Data Management for DRAM/SSD Hybrid Main
//! Memory Architecture".

mod ages;
mod compaction;
mod frames;
mod slab;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rangemap::RangeSet;

use crate::Page;
pub use crate::tiers::overlap::Overlap;
use ages::Ages;
use frames::Frames;
use slab::{Slab, Vacancy};

const FRAME_BYTES: u16 = 4096;
const SLAB_FRAMES: u16 = 8;
const SLAB_BYTES: u16 = SLAB_FRAMES * FRAME_BYTES;
/// No pool is larger than the largest guest, which has 2^32 pages.
const POOL_BYTES: u64 = 1 << 44;

/// How records share frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Packing {
    /// At most two records a frame, one at each end, as in zbud.
    Pairs,
    /// Each slab is cut into equal slots, which may cross frames.
    #[default]
    Classes,
}

/// A record's place in the pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Slot {
    /// Bytes from the start of the pool.
    pub offset: u64,
    /// The record's length in bytes, from 1 to 4096.
    pub len: u16,
}

/// Hands out the space of one pool.
#[derive(Debug)]
pub struct Packer {
    packing: Packing,
    /// The slabs that hold records, by offset.
    slabs: BTreeMap<u64, Slab>,
    /// The bytes that belong to no slab.
    unused: RangeSet<u64>,
    vacancies: BTreeSet<Vacancy>,
    /// Each slab's stamp and offset, so the one that took a record longest ago comes first.
    by_age: BTreeSet<(u64, u64)>,
    allocations: u64,
    ages: Ages,
    live_bytes: u64,
    frames: Frames,
}

impl Packer {
    /// An empty pool.
    pub fn new(packing: Packing) -> Self {
        let mut unused = RangeSet::new();
        unused.insert(0..POOL_BYTES);
        Self {
            packing,
            slabs: BTreeMap::new(),
            unused,
            vacancies: BTreeSet::new(),
            by_age: BTreeSet::new(),
            allocations: 0,
            ages: Ages::default(),
            live_bytes: 0,
            frames: Frames::default(),
        }
    }

    /// Finds `len` bytes for `page`: in the tightest vacancy, or else in the lowest unused slab.
    ///
    /// # Panics
    ///
    /// If `len` is not from 1 to 4096.
    pub fn allocate(&mut self, page: Page, len: u16) -> Slot {
        assert!((1..=FRAME_BYTES).contains(&len), "a record of {len} bytes");
        let wanted = Vacancy::least_for(self.packing, len);
        let vacancy = match self.vacancies.range(wanted..).next() {
            Some(vacancy) if vacancy.class == wanted.class => *vacancy,
            _ => self.open_slab(len),
        };
        let base = slab_base(vacancy.offset);
        let slab = self.slabs.get_mut(&base).expect("a vacancy is in a slab");
        let slot = slab.fill(vacancy, page, len);
        self.vacancies.remove(&vacancy);
        self.vacancies.extend(slab.vacancy_at(slot.offset));
        self.frames.occupy(slab.cover(slot));
        self.live_bytes += u64::from(len);

        self.allocations += 1;
        self.by_age.remove(&(slab.stamp, base));
        slab.stamp = self.allocations;
        self.by_age.insert((slab.stamp, base));
        slot
    }

    /// Gives back a live slot, in logarithmic time.
    pub fn free(&mut self, slot: Slot) {
        let freed = self.try_free(slot);
        debug_assert!(freed.is_some(), "{slot:?} is not live");
    }

    /// Takes note of a record that an earlier daemon placed, under either packing.
    ///
    /// Records come in any order, before the first allocation. The frames between them may still
    /// hold RAM, so they count as used until [`Self::poll_release`] has named them. Those above
    /// the last record are unknown here, and are the caller's to punch.
    pub fn restore(&mut self, page: Page, slot: Slot) -> Result<(), Overlap> {
        let base = slab_base(slot.offset);
        let in_one_slab = slot.offset - base + u64::from(slot.len) <= u64::from(SLAB_BYTES);
        if !(1..=FRAME_BYTES).contains(&slot.len) || !in_one_slab || slot.offset >= POOL_BYTES {
            return Err(Overlap);
        }
        if !self.slabs.contains_key(&base) {
            self.add_slab(Slab::restored(base));
        }
        let slab = self.slabs.get_mut(&base).expect("the slab is there by now");
        slab.restore(page, slot)?;
        self.frames.assume_touched_below(slot.offset);
        self.frames.occupy(slab.cover(slot));
        self.live_bytes += u64::from(slot.len);
        Ok(())
    }

    /// The frames that hold RAM, counting empty ones that are not yet released.
    pub fn used_frames(&self) -> u64 {
        self.frames.used()
    }

    /// The bytes of a run of empty frames. Punch them before the next allocation.
    pub fn poll_release(&mut self) -> Option<Range<u64>> {
        self.frames.poll_release()
    }

    /// Pushes about `count` records to spill: all of the slabs that took a record longest ago.
    pub fn oldest(&self, count: usize, out: &mut Vec<(Page, Slot)>) {
        self.records_by_age((0, 0), u64::MAX, count, out);
    }

    fn try_free(&mut self, slot: Slot) -> Option<()> {
        let base = slab_base(slot.offset);
        let slab = self.slabs.get_mut(&base)?;
        let before = slab.vacancy_at(slot.offset);
        slab.clear(slot)?;
        if let Some(vacancy) = before {
            self.vacancies.remove(&vacancy);
        }
        self.vacancies.extend(slab.vacancy_at(slot.offset));
        self.frames.vacate(slab.uncover(slot));
        self.live_bytes -= u64::from(slot.len);
        if slab.is_empty() {
            self.remove_slab(base);
        }
        Some(())
    }

    fn open_slab(&mut self, len: u16) -> Vacancy {
        let lowest = self.unused.first().expect("a guest cannot fill the pool");
        let slab = Slab::new(lowest.start, self.packing, len);
        let vacancy = slab.vacancies().next().expect("a new slab has room");
        self.add_slab(slab);
        vacancy
    }

    fn add_slab(&mut self, slab: Slab) {
        self.unused.remove(slab.bytes());
        self.vacancies.extend(slab.vacancies());
        self.by_age.insert((slab.stamp, slab.bytes().start));
        self.slabs.insert(slab.bytes().start, slab);
    }

    fn remove_slab(&mut self, base: u64) {
        let slab = self.slabs.remove(&base).expect("the slab was just emptied");
        for vacancy in slab.vacancies() {
            self.vacancies.remove(&vacancy);
        }
        self.by_age.remove(&(slab.stamp, base));
        self.unused.insert(slab.bytes());
    }
}

/// The offset of the slab that holds the byte at `offset`.
fn slab_base(offset: u64) -> u64 {
    offset - offset % u64::from(SLAB_BYTES)
}
