//! One VM's segments, indexed so that the best one to clean is found without a scan.

use std::collections::BTreeSet;

use super::segment::{Generation, Segment, State};
use crate::Time;

/// Sealed segments are bucketed by how many parts in this many are slack.
const BUCKETS: usize = 32;
/// Cleaning a segment with less slack would copy over 15 bytes for each one gained.
const FIRST_BUCKET_TO_CLEAN: usize = 2;
const LARGE_SEGMENTS: usize = 64;

/// Segments' times and offsets, oldest first.
type Bucket = BTreeSet<(Time, u64)>;

/// Where one generation is written.
#[derive(Debug, Default)]
pub(super) struct Head {
    pub open: Option<u64>,
    /// The segment that it opened last.
    pub previous: Option<u64>,
}

#[derive(Debug, Default)]
pub(super) struct OwnedSegments {
    /// Since when the owner has been asked to clean without doing so.
    pub asked: Option<Time>,
    /// The generation that the records picked last are copied to.
    pub survivors: Generation,
    segment_count: usize,
    heads: [Head; 3],
    buckets: [Bucket; BUCKETS],
    picked: Bucket,
    /// The slack of the segments that are worth cleaning.
    reclaimable_bytes: u64,
}

impl OwnedSegments {
    pub fn head_mut(&mut self, generation: Generation) -> &mut Head {
        &mut self.heads[generation as usize]
    }

    pub fn open(&self, generation: Generation) -> Option<u64> {
        self.heads[generation as usize].open
    }

    /// Whether it has so many segments that the room in the open ones does not matter.
    pub fn is_large(&self) -> bool {
        self.segment_count >= LARGE_SEGMENTS
    }

    pub fn reclaimable_bytes(&self) -> u64 {
        self.reclaimable_bytes
    }

    /// The offset of every segment.
    pub fn segments(&self) -> impl Iterator<Item = u64> {
        let closed = self.buckets.iter().flatten().chain(&self.picked);
        let open = self.heads.iter().filter_map(|head| head.open);
        closed.map(|&(_, base)| base).chain(open)
    }

    /// The oldest segment at each level of slack. The best one to clean is among them, or close.
    pub fn candidates(&self) -> impl Iterator<Item = u64> {
        let buckets = self.buckets[FIRST_BUCKET_TO_CLEAN..].iter();
        buckets.filter_map(Bucket::first).map(|&(_, base)| base)
    }

    /// When the segment that was picked longest ago was picked, and its offset.
    pub fn first_picked(&self) -> Option<(Time, u64)> {
        self.picked.first().copied()
    }

    pub fn insert(&mut self, segment: &Segment) {
        self.segment_count += 1;
        match segment.state() {
            State::Open => self.head_mut(segment.generation).open = Some(segment.base),
            State::Picked(when) => _ = self.picked.insert((when, segment.base)),
            State::Sealed => {
                self.buckets[bucket_of(segment)].insert((segment.written, segment.base));
                self.reclaimable_bytes += reclaimable_bytes(segment);
            }
        }
    }

    /// Undoes [`Self::insert`]. The segment must not have changed in between.
    pub fn remove(&mut self, segment: &Segment) {
        self.segment_count -= 1;
        match segment.state() {
            State::Open => self.head_mut(segment.generation).open = None,
            State::Picked(when) => _ = self.picked.remove(&(when, segment.base)),
            State::Sealed => {
                self.buckets[bucket_of(segment)].remove(&(segment.written, segment.base));
                self.reclaimable_bytes -= reclaimable_bytes(segment);
            }
        }
    }
}

fn bucket_of(segment: &Segment) -> usize {
    if !segment.gains_from_cleaning() {
        return 0;
    }
    (segment.slack_bytes() as usize * BUCKETS / segment.size_bytes as usize).min(BUCKETS - 1)
}

fn reclaimable_bytes(segment: &Segment) -> u64 {
    if bucket_of(segment) < FIRST_BUCKET_TO_CLEAN {
        return 0;
    }
    segment.slack_bytes().into()
}
