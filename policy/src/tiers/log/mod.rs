//! Where records go on one device: a log of aligned segments, each owned by one VM.
//!
//! Records are packed at sector granularity, as in "Fine-Grained Data Management for DRAM/SSD Hybrid
//! Main Memory Architecture". A segment is reused or discarded only once all of its records are freed.

mod cleaner;
mod config;
mod owner;
mod segment;
mod space;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::Range;

pub use crate::tiers::overlap::Overlap;
use crate::{Page, Time, VmId};
pub use config::{Cleaning, Config, Discards};
use owner::OwnedSegments;
use segment::{Generation, Segment, State};
use space::Space;

/// Records start on multiples of this.
pub const SECTOR_BYTES: u16 = 512;
/// Writes start and end on multiples of this, and no record is longer.
const BLOCK_BYTES: u16 = 4096;

/// A record's place on the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Extent {
    /// Bytes from the start of the log area: a whole number of sectors.
    pub offset: u64,
    /// The record's length in bytes, from 1 to 4096.
    pub len: u16,
}

impl Extent {
    /// The length, rounded up to whole sectors.
    pub const fn padded_len(self) -> u32 {
        (self.len as u32).next_multiple_of(SECTOR_BYTES as u32)
    }

    /// The bytes of the sectors that hold the record.
    pub const fn bytes(self) -> Range<u64> {
        self.offset..self.offset + self.padded_len() as u64
    }
}

/// Where records come from. Streams never share a segment, which keeps hot and cold data apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    /// From eviction.
    Fresh,
    /// From the cleaner, which may use the reserved segments.
    Survivor,
}

/// Hands out the space of one device to all VMs.
#[derive(Debug)]
pub struct Log {
    config: Config,
    /// The segments that hold records, by offset. All others are in `space`.
    segments: BTreeMap<u64, Segment>,
    by_owner: BTreeMap<VmId, OwnedSegments>,
    space: Space,
    used_bytes: u64,
    /// Segments that are neither free nor anybody's.
    set_aside: Vec<u64>,
}

impl Log {
    /// An empty log, on a device that may still hold stale data.
    ///
    /// # Panics
    ///
    /// If the segment size is not a multiple of 4 KiB, from 4 KiB to 4 MiB.
    pub fn new(config: Config) -> Self {
        config.assert_valid();
        Self {
            config,
            segments: BTreeMap::new(),
            by_owner: BTreeMap::new(),
            space: Space::new(config),
            used_bytes: 0,
            set_aside: Vec::new(),
        }
    }

    /// Places a prefix of `records` back to back, pushes their extents, and returns the bytes to
    /// write: whole 4 KiB blocks that hold no earlier record. `None` means that the device is full.
    ///
    /// The records are live from now on. Free none of them before the write has ended, or its
    /// space could go to another VM while it is in flight.
    ///
    /// # Panics
    ///
    /// If a length is not from 1 to 4096.
    pub fn append(
        &mut self,
        owner: VmId,
        stream: Stream,
        records: &[(Page, u16)],
        now: Time,
        out: &mut Vec<Extent>,
    ) -> Option<Range<u64>> {
        if records.is_empty() {
            return Some(0..0);
        }
        let base = self.open_segment(owner, stream, now)?;
        let placed_before = out.len();
        let written = self.change(base, |segment| segment.append(records, now, out));
        let placed = out[placed_before..].iter();
        self.used_bytes += placed.map(|new| u64::from(new.padded_len())).sum::<u64>();
        written
    }

    /// Gives back the live record that starts at `extent.offset`, in logarithmic time.
    pub fn free(&mut self, extent: Extent, _now: Time) {
        let base = self.config.segment_base(extent.offset);
        let freed = self.change(base, |segment| segment.remove(extent.offset));
        let freed_bytes = freed.flatten();
        debug_assert!(freed_bytes.is_some(), "{extent:?} is not live");
        self.used_bytes -= freed_bytes.map_or(0, u64::from);
    }

    /// Takes note of a record that an earlier daemon placed with the same segment size.
    ///
    /// Records come in any order, all of them before the first append or discard.
    pub fn restore(&mut self, owner: VmId, page: Page, extent: Extent) -> Result<(), Overlap> {
        if !self.config.could_place(extent) {
            return Err(Overlap);
        }
        let base = self.config.segment_base(extent.offset);
        if self.space.claim(base) {
            self.add(Segment::restored(owner, base, self.config.segment_bytes));
        }
        self.change(base, |segment| segment.restore(owner, page, extent))
            .unwrap_or(Err(Overlap))?;
        self.used_bytes += u64::from(extent.padded_len());
        Ok(())
    }

    /// Keeps the free segments among `bytes` from appends and discards, because they may hold records
    /// that could not be restored. Like [`Self::restore`], it comes before the first of those.
    pub fn set_aside(&mut self, bytes: Range<u64>) {
        let bases = self.config.segment_base(bytes.start)..bytes.end;
        for base in bases.step_by(self.config.segment_bytes as usize) {
            if self.space.claim(base) {
                self.set_aside.push(base);
            }
        }
    }

    /// Frees all that was set aside.
    pub fn end_setting_aside(&mut self) {
        for base in self.set_aside.drain(..) {
            self.space.release_for_discard(base);
        }
    }

    /// Frees all that an exited VM stored, and makes it due for discard. Its I/O must have ended.
    pub fn remove_owner(&mut self, owner: VmId, _now: Time) {
        self.remove_segments(owner, usize::MAX);
    }

    /// The same for up to `count` segments. Returns whether that was all.
    pub(crate) fn remove_segments(&mut self, owner: VmId, count: usize) -> bool {
        let mut owned = self.by_owner.remove(&owner).unwrap_or_default();
        for base in Vec::from_iter(owned.segments().take(count)) {
            let segment = self.segments.remove(&base).expect("its owner listed it");
            owned.remove(&segment);
            self.used_bytes -= u64::from(segment.live_bytes());
            self.space.release_for_discard(base);
        }
        let is_done = owned.segments().next().is_none();
        self.by_owner.extend((!is_done).then_some((owner, owned)));
        is_done
    }

    /// Free bytes to discard. They are not handed out until [`Self::handle_discarded`].
    pub fn poll_discard(&mut self, now: Time) -> Option<Range<u64>> {
        self.space.poll_discard(now)
    }

    /// The discard of a range from [`Self::poll_discard`] has ended, whether or not it worked.
    pub fn handle_discarded(&mut self, range: Range<u64>) {
        self.space.handle_discarded(range);
    }

    /// What a sparse file should allocate before a write at `offset`, so that the next writes meet no hole
    /// either. The part that stays unused comes up for discard like any free space.
    pub fn allocate_ahead(&mut self, offset: u64) -> Range<u64> {
        self.space.allocate_from(self.config.segment_base(offset))
    }

    /// The device is freshly made, so its free space needs no discard.
    pub fn assume_discarded(&mut self) {
        self.space.assume_discarded();
    }

    /// The bytes of the sectors that hold live records.
    pub fn used_bytes(&self) -> u64 {
        self.used_bytes
    }

    pub(crate) fn capacity_bytes(&self) -> u64 {
        self.config.capacity_bytes
    }

    /// Whether a [`Stream::Fresh`] append may fail for lack of a free segment.
    pub fn is_full(&self) -> bool {
        self.space.available_bytes() <= self.config.reserve_bytes()
    }

    /// The offset of the segment that takes this stream's next records.
    fn open_segment(&mut self, owner: VmId, stream: Stream, now: Time) -> Option<u64> {
        let is_full = self.is_full();
        let owned = self.by_owner.entry(owner).or_default();
        let generation = match stream {
            Stream::Fresh => Generation::Fresh,
            Stream::Survivor => owned.survivors,
        };
        let head = owned.head_mut(generation);
        if head.open.is_some() {
            return head.open;
        }
        if stream == Stream::Fresh && is_full {
            return None;
        }
        let base = self.space.take(head.previous, now)?;
        head.previous = Some(base);
        let size_bytes = self.config.segment_bytes;
        self.add(Segment::open(owner, generation, base, size_bytes));
        Some(base)
    }

    fn add(&mut self, segment: Segment) {
        let owned = self.by_owner.entry(segment.owner).or_default();
        owned.insert(&segment);
        self.segments.insert(segment.base, segment);
    }

    /// Every change to a segment goes through here, so that it stays indexed by its present state
    /// and is released exactly when it is empty.
    fn change<T>(&mut self, base: u64, change: impl FnOnce(&mut Segment) -> T) -> Option<T> {
        let segment = self.segments.get_mut(&base)?;
        let owned = self.by_owner.get_mut(&segment.owner)?;
        owned.remove(segment);
        let outcome = change(segment);
        if segment.live_bytes() > 0 {
            owned.insert(segment);
        } else {
            self.segments.remove(&base);
            self.space.release(base);
        }
        Some(outcome)
    }

    fn set_state(&mut self, base: u64, state: State) {
        self.change(base, |segment| segment.set_state(state));
    }
}
