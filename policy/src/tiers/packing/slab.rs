//! One slab: the records in it, and the room between them.

use std::ops::Range;

use super::{FRAME_BYTES, Overlap, Packing, SLAB_BYTES, SLAB_FRAMES, Slot};
use crate::Page;

/// The least difference between two size classes.
const CLASS_STEP_BYTES: u16 = 32;

/// Room for a record: in a slab of one size class, or in a frame of a slab of pairs.
///
/// Within a class the tightest sorts first. Filling that one lets the sparse ones drain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Vacancy {
    /// The bytes that hold one record, or one pair.
    pub class: u16,
    pub room_bytes: u16,
    /// Where the slab or the frame starts.
    pub offset: u64,
}

impl Vacancy {
    /// Sorts just before every vacancy that can take `len` bytes.
    pub fn least_for(packing: Packing, len: u16) -> Self {
        let class = match packing {
            Packing::Pairs => FRAME_BYTES,
            Packing::Classes => class_of(len),
        };
        Self {
            class,
            room_bytes: len,
            offset: 0,
        }
    }
}

/// Sizes that fit a slab equally often share a class, so no slab has a wasted end.
fn class_of(len: u16) -> u16 {
    SLAB_BYTES / (SLAB_BYTES / len.next_multiple_of(CLASS_STEP_BYTES))
}

/// Where each entry's record starts.
#[derive(Debug)]
enum Layout {
    /// Even entries start a frame, and odd entries end it.
    Pairs,
    /// Entries are this many bytes apart.
    Class(u16),
    /// Wherever an earlier daemon put them, in ascending order. Such a slab takes nothing new.
    Restored(Vec<u16>),
}

/// Six bytes a record. A length of zero marks a vacant entry.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, packed(2))]
struct Entry {
    page: Page,
    len: u16,
}

#[derive(Debug)]
pub(super) struct Slab {
    /// The number of the last allocation here; zero for a restored slab.
    pub stamp: u64,
    base: u64,
    layout: Layout,
    entries: Vec<Entry>,
    live: u16,
    /// How many records touch each frame.
    record_counts: [u16; SLAB_FRAMES as usize],
}

impl Slab {
    /// An empty slab for records like one of `len` bytes.
    pub fn new(base: u64, packing: Packing, len: u16) -> Self {
        let (layout, entries) = match packing {
            Packing::Pairs => (Layout::Pairs, 2 * SLAB_FRAMES),
            Packing::Classes => (Layout::Class(class_of(len)), SLAB_BYTES / class_of(len)),
        };
        Self {
            layout,
            entries: vec![Entry::default(); entries.into()],
            ..Self::restored(base)
        }
    }

    /// An empty slab that takes only [`Self::restore`].
    pub fn restored(base: u64) -> Self {
        Self {
            stamp: 0,
            base,
            layout: Layout::Restored(Vec::new()),
            entries: Vec::new(),
            live: 0,
            record_counts: Default::default(),
        }
    }

    pub fn bytes(&self) -> Range<u64> {
        self.base..self.base + u64::from(SLAB_BYTES)
    }

    pub fn is_empty(&self) -> bool {
        self.live == 0
    }

    pub fn is_restored(&self) -> bool {
        matches!(self.layout, Layout::Restored(_))
    }

    /// Whether its records fill less than half of the frames that they touch.
    pub fn is_sparse(&self) -> bool {
        let frames = self
            .record_counts
            .iter()
            .filter(|&&count| count > 0)
            .count();
        let live_bytes: u16 = self.entries.iter().map(|entry| entry.len).sum();
        2 * usize::from(live_bytes) < frames * usize::from(FRAME_BYTES)
    }

    /// The live records, in offset order.
    pub fn records(&self) -> impl Iterator<Item = (Page, Slot)> {
        (0..)
            .zip(&self.entries)
            .filter(|(_, entry)| entry.len > 0)
            .map(|(index, entry)| (entry.page, self.slot(index)))
    }

    /// The room in the part of the slab that holds the byte at `offset`.
    pub fn vacancy_at(&self, offset: u64) -> Option<Vacancy> {
        let (class, room_bytes, start) = match self.layout {
            Layout::Restored(_) => return None,
            Layout::Class(class) => (class, (SLAB_BYTES / class - self.live) * class, 0),
            Layout::Pairs => {
                let frame = self.within(offset) / FRAME_BYTES;
                let room_bytes = match (self.len(2 * frame), self.len(2 * frame + 1)) {
                    (len, 0) | (0, len) => FRAME_BYTES - len,
                    _ => 0,
                };
                (FRAME_BYTES, room_bytes, frame * FRAME_BYTES)
            }
        };
        (room_bytes > 0).then_some(Vacancy {
            class,
            room_bytes,
            offset: self.base + u64::from(start),
        })
    }

    pub fn vacancies(&self) -> impl Iterator<Item = Vacancy> {
        let part_bytes = match self.layout {
            Layout::Pairs => FRAME_BYTES,
            Layout::Class(_) | Layout::Restored(_) => SLAB_BYTES,
        };
        let parts = self.bytes().step_by(part_bytes.into());
        parts.filter_map(|offset| self.vacancy_at(offset))
    }

    /// Puts a record in one of this slab's vacancies.
    pub fn fill(&mut self, vacancy: Vacancy, page: Page, len: u16) -> Slot {
        let mut index = self
            .index_at(vacancy.offset)
            .expect("a vacancy has entries");
        while self.len(index) > 0 {
            index += 1;
        }
        self.entries[usize::from(index)] = Entry { page, len };
        self.live += 1;
        self.slot(index)
    }

    /// Removes the record in `slot`, or changes nothing if there is none.
    pub fn clear(&mut self, slot: Slot) -> Option<()> {
        let index = self.index_at(slot.offset)?;
        if self.entries.get(usize::from(index))?.len == 0 || self.slot(index) != slot {
            return None;
        }
        self.entries[usize::from(index)].len = 0;
        self.live -= 1;
        Some(())
    }

    /// Adds a record that lies wholly within this slab.
    pub fn restore(&mut self, page: Page, slot: Slot) -> Result<(), Overlap> {
        let (start, len) = (self.within(slot.offset), slot.len);
        let Layout::Restored(starts) = &mut self.layout else {
            return Err(Overlap);
        };
        let at = starts.partition_point(|&other| other < start);
        let hits_previous = at > 0 && starts[at - 1] + self.entries[at - 1].len > start;
        if hits_previous || starts.get(at).is_some_and(|&next| next < start + len) {
            return Err(Overlap);
        }
        starts.insert(at, start);
        self.entries.insert(at, Entry { page, len });
        self.live += 1;
        Ok(())
    }

    /// Counts a new record against its frames. Returns the offsets of those that were empty.
    pub fn cover(&mut self, slot: Slot) -> impl Iterator<Item = u64> {
        for frame in self.frames_of(slot) {
            self.record_counts[usize::from(frame)] += 1;
        }
        self.frames_with_count(slot, 1)
    }

    /// Undoes [`Self::cover`]. Returns the offsets of the frames that are now empty.
    pub fn uncover(&mut self, slot: Slot) -> impl Iterator<Item = u64> {
        for frame in self.frames_of(slot) {
            self.record_counts[usize::from(frame)] -= 1;
        }
        self.frames_with_count(slot, 0)
    }

    fn frames_with_count(&self, slot: Slot, count: u16) -> impl Iterator<Item = u64> {
        self.frames_of(slot)
            .filter(move |&frame| self.record_counts[usize::from(frame)] == count)
            .map(|frame| self.base + u64::from(frame * FRAME_BYTES))
    }

    fn frames_of(&self, slot: Slot) -> Range<u16> {
        let start = self.within(slot.offset);
        start / FRAME_BYTES..(start + slot.len).div_ceil(FRAME_BYTES)
    }

    fn len(&self, index: u16) -> u16 {
        self.entries[usize::from(index)].len
    }

    fn slot(&self, index: u16) -> Slot {
        let len = self.len(index);
        let start = match &self.layout {
            Layout::Pairs if index.is_multiple_of(2) => index / 2 * FRAME_BYTES,
            Layout::Pairs => (index / 2 + 1) * FRAME_BYTES - len,
            Layout::Class(class) => index * class,
            Layout::Restored(starts) => starts[usize::from(index)],
        };
        let offset = self.base + u64::from(start);
        Slot { offset, len }
    }

    /// The only entry whose record could start at `offset`.
    fn index_at(&self, offset: u64) -> Option<u16> {
        let start = self.within(offset);
        match &self.layout {
            // An odd entry is filled only beside an even one, so it never starts its frame.
            Layout::Pairs => Some(start / FRAME_BYTES + start.div_ceil(FRAME_BYTES)),
            Layout::Class(class) => Some(start / class),
            Layout::Restored(starts) => starts.binary_search(&start).ok()?.try_into().ok(),
        }
    }

    fn within(&self, offset: u64) -> u16 {
        u16::try_from(offset - self.base).expect("the offset is in this slab")
    }
}
