//! One segment in use, and the live records in it.

use std::ops::Range;

use super::{BLOCK_BYTES, Extent, Overlap, SECTOR_BYTES};
use crate::{Page, Time, VmId};

const SECTOR: u32 = SECTOR_BYTES as u32;
const BLOCK: u32 = BLOCK_BYTES as u32;
/// The bits of [`LiveRecord::place`] that count its sectors.
const LENGTH_BITS: u32 = 3;
/// The largest segment whose sectors the other bits can number.
pub(super) const MAX_BYTES: u32 = SECTOR << (u16::BITS - LENGTH_BITS);

/// Six bytes a record.
#[derive(Clone, Copy, Debug)]
#[repr(C, packed(2))]
struct LiveRecord {
    page: Page,
    /// Its first sector in the segment, above the number of further sectors.
    place: u16,
}

impl LiveRecord {
    fn new(page: Page, start: u32, len: u16) -> Self {
        let place = (start / SECTOR) << LENGTH_BITS | u32::from((len - 1) / SECTOR_BYTES);
        let place = u16::try_from(place).expect("a segment is at most MAX_BYTES");
        Self { page, place }
    }

    fn start(self) -> u32 {
        u32::from(self.place >> LENGTH_BITS) * SECTOR
    }

    fn len(self) -> u16 {
        (self.place % (1 << LENGTH_BITS) + 1) * SECTOR_BYTES
    }

    fn end(self) -> u32 {
        self.start() + u32::from(self.len())
    }
}

/// How often a segment's records have been through the cleaner, which tells how cold they are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Generation {
    Fresh,
    /// Survived once: cold records, and hot ones that were lucky.
    #[default]
    Warm,
    /// Survived again.
    Cold,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// Takes its generation's appends.
    Open,
    /// Takes no more records, and may be cleaned.
    Sealed,
    /// Went to the cleaner at this time, and is not offered again for a while.
    Picked(Time),
}

#[derive(Debug)]
pub(super) struct Segment {
    pub owner: VmId,
    /// Its offset on the device.
    pub base: u64,
    pub size_bytes: u32,
    /// When it last took a record.
    pub written: Time,
    pub generation: Generation,
    state: State,
    /// Where the next write starts: always on a block boundary, so any record fits if one does.
    cursor: u32,
    live_bytes: u32,
    has_lost_records: bool,
    /// In offset order.
    records: Vec<LiveRecord>,
}

impl Segment {
    pub fn open(owner: VmId, generation: Generation, base: u64, size_bytes: u32) -> Self {
        Self {
            generation,
            state: State::Open,
            has_lost_records: false,
            ..Self::restored(owner, base, size_bytes)
        }
    }

    pub fn restored(owner: VmId, base: u64, size_bytes: u32) -> Self {
        Self {
            owner,
            base,
            size_bytes,
            written: Time::default(),
            generation: Generation::Warm,
            state: State::Sealed,
            cursor: 0,
            live_bytes: 0,
            has_lost_records: true,
            records: Vec::new(),
        }
    }

    pub fn state(&self) -> State {
        self.state
    }

    /// Moves on to a state in which it takes no more records.
    pub fn set_state(&mut self, state: State) {
        self.state = state;
        self.records.shrink_to_fit();
    }

    pub fn live_bytes(&self) -> u32 {
        self.live_bytes
    }

    /// The bytes that hold no live record.
    pub fn slack_bytes(&self) -> u32 {
        self.size_bytes - self.live_bytes
    }

    /// The bytes that an open segment can still take.
    pub fn room_bytes(&self) -> u32 {
        self.size_bytes - self.cursor
    }

    /// Whether copying its records elsewhere would leave less slack than it has now.
    ///
    /// A copy can be padded by almost two blocks. Slack that small counts only if it comes from
    /// freed records; otherwise the cleaner could chase its own padding for ever.
    pub fn gains_from_cleaning(&self) -> bool {
        self.slack_bytes()
            >= if self.has_lost_records {
                BLOCK
            } else {
                2 * BLOCK
            }
    }

    /// The live records in offset order, with lengths rounded up to sectors.
    pub fn records(&self) -> impl Iterator<Item = (Page, Extent)> {
        let records = self.records.iter();
        records.map(|record| (record.page, self.extent(record.start(), record.len())))
    }

    /// Places as many of `records` as fit, and returns the blocks that hold them.
    pub fn append(
        &mut self,
        records: &[(Page, u16)],
        now: Time,
        out: &mut Vec<Extent>,
    ) -> Range<u64> {
        let (start, mut end) = (self.cursor, self.cursor);
        for &(page, len) in records {
            assert!((1..=BLOCK_BYTES).contains(&len), "a record of {len} bytes");
            let extent = self.extent(end, len);
            if end + extent.padded_len() > self.size_bytes {
                break;
            }
            self.records.push(LiveRecord::new(page, end, len));
            out.push(extent);
            end += extent.padded_len();
        }
        self.live_bytes += end - start;
        self.cursor = end.next_multiple_of(BLOCK);
        self.written = now;
        if self.room_bytes() == 0 {
            self.set_state(State::Sealed);
        }
        self.base + u64::from(start)..self.base + u64::from(self.cursor)
    }

    /// Removes the record that starts at `offset`, if any, and returns its padded length.
    pub fn remove(&mut self, offset: u64) -> Option<u16> {
        let start = self.within(offset);
        let found = self.records.binary_search_by_key(&start, |it| it.start());
        let len = self.records.remove(found.ok()?).len();
        self.live_bytes -= u32::from(len);
        self.has_lost_records = true;
        Some(len)
    }

    /// Adds a record that lies wholly within this segment.
    pub fn restore(&mut self, owner: VmId, page: Page, extent: Extent) -> Result<(), Overlap> {
        let record = LiveRecord::new(page, self.within(extent.offset), extent.len);
        let at = (self.records).partition_point(|other| other.end() <= record.start());
        let next = self.records.get(at);
        let overlaps = next.is_some_and(|next| next.start() < record.end());
        if overlaps || owner != self.owner || self.state != State::Sealed {
            return Err(Overlap);
        }
        self.records.insert(at, record);
        self.live_bytes += extent.padded_len();
        Ok(())
    }

    fn extent(&self, start: u32, len: u16) -> Extent {
        let offset = self.base + u64::from(start);
        Extent { offset, len }
    }

    fn within(&self, offset: u64) -> u32 {
        u32::try_from(offset - self.base).expect("the offset is in this segment")
    }
}
