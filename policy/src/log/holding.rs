//! One VM's segments, filed so that the best one to clean is found without a scan.

use std::collections::BTreeSet;

use super::Stream;
use super::segment::{Segment, State};
use crate::Time;

/// Sealed segments are shelved by how many parts in this many are slack.
const SHELVES: usize = 32;
/// Cleaning a segment with less slack would copy over 15 bytes for each one gained.
const FIRST_SHELF_TO_CLEAN: usize = 2;

/// Segments' times and offsets, oldest first.
type Shelf = BTreeSet<(Time, u64)>;

/// Where one stream writes.
#[derive(Debug, Default)]
pub(super) struct Head {
    pub open: Option<u64>,
    /// The segment that it opened last.
    pub previous: Option<u64>,
}

#[derive(Debug, Default)]
pub(super) struct Holding {
    /// Since when the owner has been asked to clean without doing so.
    pub asked: Option<Time>,
    heads: [Head; 2],
    shelves: [Shelf; SHELVES],
    picked: Shelf,
    /// The slack of the segments that are worth cleaning.
    reclaimable_bytes: u64,
}

impl Holding {
    pub fn head_mut(&mut self, stream: Stream) -> &mut Head {
        &mut self.heads[stream as usize]
    }

    pub fn open(&self, stream: Stream) -> Option<u64> {
        self.heads[stream as usize].open
    }

    pub fn reclaimable_bytes(&self) -> u64 {
        self.reclaimable_bytes
    }

    /// The offset of every segment.
    pub fn segments(&self) -> impl Iterator<Item = u64> {
        let closed = self.shelves.iter().flatten().chain(&self.picked);
        let open = self.heads.iter().filter_map(|head| head.open);
        closed.map(|&(_, base)| base).chain(open)
    }

    /// The oldest segment at each level of slack. The best one to clean is among them, or close.
    pub fn candidates(&self) -> impl Iterator<Item = u64> {
        let shelves = self.shelves[FIRST_SHELF_TO_CLEAN..].iter();
        shelves.filter_map(Shelf::first).map(|&(_, base)| base)
    }

    /// When the segment that was picked longest ago was picked, and its offset.
    pub fn first_picked(&self) -> Option<(Time, u64)> {
        self.picked.first().copied()
    }

    pub fn file(&mut self, segment: &Segment) {
        match segment.state() {
            State::Open(stream) => self.head_mut(stream).open = Some(segment.base),
            State::Picked(when) => _ = self.picked.insert((when, segment.base)),
            State::Sealed => {
                self.shelves[shelf_of(segment)].insert((segment.written, segment.base));
                self.reclaimable_bytes += reclaimable_bytes(segment);
            }
        }
    }

    /// Undoes [`Self::file`]. The segment must not have changed in between.
    pub fn unfile(&mut self, segment: &Segment) {
        match segment.state() {
            State::Open(stream) => self.head_mut(stream).open = None,
            State::Picked(when) => _ = self.picked.remove(&(when, segment.base)),
            State::Sealed => {
                self.shelves[shelf_of(segment)].remove(&(segment.written, segment.base));
                self.reclaimable_bytes -= reclaimable_bytes(segment);
            }
        }
    }
}

fn shelf_of(segment: &Segment) -> usize {
    if !segment.gains_from_cleaning() {
        return 0;
    }
    (segment.slack_bytes() as usize * SHELVES / segment.size_bytes as usize).min(SHELVES - 1)
}

fn reclaimable_bytes(segment: &Segment) -> u64 {
    if shelf_of(segment) < FIRST_SHELF_TO_CLEAN {
        return 0;
    }
    segment.slack_bytes().into()
}
