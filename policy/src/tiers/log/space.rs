//! The free segments: which to write next, and which to discard.
//!
//! Discards are merged, and skipped for space that is about to be rewritten, as in "FlashVM: Virtual
//! Memory Management on Flash".

use std::mem;
use std::ops::Range;
use std::time::Duration;

use rangemap::RangeSet;

use super::{Config, Discards};
use crate::Time;

/// Freed segments gather for this long, so that neighbours merge.
const ROUND: Duration = Duration::from_secs(1);
/// Space that writers would use within this many rounds is not discarded.
const ROUNDS_AHEAD: u64 = 2;
/// Bounds how long one discard keeps the device busy.
const LARGEST_DISCARD_BYTES: u64 = 64 << 20;
/// Bounds what a sparse file takes of its file system before it needs it.
const LARGEST_ALLOCATION_BYTES: u64 = 64 << 20;

/// Runs of whole segments, as byte ranges.
#[derive(Debug, Default)]
struct Runs {
    ranges: RangeSet<u64>,
    bytes: u64,
}

impl Runs {
    /// Adds a range of which it holds no part.
    fn insert(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.bytes += range.end - range.start;
            self.ranges.insert(range);
        }
    }

    /// Removes `range` if it holds all of it.
    fn remove(&mut self, range: Range<u64>) -> bool {
        let run = self.ranges.get(&range.start);
        let held = !range.is_empty() && run.is_some_and(|run| range.end <= run.end);
        if held {
            self.bytes -= range.end - range.start;
            self.ranges.remove(range);
        }
        held
    }

    /// Removes the top of the highest run, which is the last that writers would reach.
    fn pop_highest(&mut self, most_bytes: u64) -> Option<Range<u64>> {
        let run = self.ranges.last()?;
        let top = run.start.max(run.end.saturating_sub(most_bytes))..run.end;
        self.remove(top.clone()).then_some(top)
    }

    fn first_from(&self, offset: u64) -> Option<u64> {
        let run = self.ranges.overlapping(offset..u64::MAX).next()?;
        Some(run.start.max(offset))
    }
}

/// Every free segment is in exactly one of the four sets.
#[derive(Debug)]
pub(super) struct Space {
    config: Config,
    /// The device still keeps their data. Writing them saves a discard.
    stale: Runs,
    /// Like `stale`, but to be discarded without waiting.
    due: Runs,
    /// Not to be written, because a discard is in flight.
    discarding: Runs,
    discarded: Runs,
    /// On a hard disk, where the search for the start of a new run of segments begins.
    rover: u64,
    last_taken: Time,
    round_start: Time,
    taken_this_round_bytes: u64,
    /// What writers would use in the next rounds, going by the last one.
    wanted_bytes: u64,
    /// How much of `stale` this round may still discard.
    surplus_bytes: u64,
}

impl Space {
    pub fn new(config: Config) -> Self {
        let mut stale = Runs::default();
        stale.insert(0..config.usable_bytes());
        Self {
            config,
            stale,
            due: Runs::default(),
            discarding: Runs::default(),
            discarded: Runs::default(),
            rover: 0,
            last_taken: Time::default(),
            round_start: Time::default(),
            taken_this_round_bytes: 0,
            wanted_bytes: 0,
            surplus_bytes: 0,
        }
    }

    /// The bytes that can be written now.
    pub fn available_bytes(&self) -> u64 {
        self.stale.bytes + self.due.bytes + self.discarded.bytes
    }

    /// The bytes that can be written once the discards in flight have ended.
    pub fn free_bytes(&self) -> u64 {
        self.available_bytes() + self.discarding.bytes
    }

    /// Takes a segment for a stream that last took the one at `previous`.
    pub fn take(&mut self, previous: Option<u64>, now: Time) -> Option<u64> {
        let base = if self.config.rotational {
            self.next_on_disk(previous)?
        } else {
            self.available().find_map(|runs| runs.first_from(0))?
        };
        self.last_taken = now;
        self.taken_this_round_bytes += self.segment_bytes();
        self.claim(base).then_some(base)
    }

    /// Takes the segment at `base`, if it can be written.
    pub fn claim(&mut self, base: u64) -> bool {
        let segment = self.segment(base);
        [&mut self.stale, &mut self.due, &mut self.discarded]
            .into_iter()
            .any(|runs| runs.remove(segment.clone()))
    }

    pub fn release(&mut self, base: u64) {
        self.stale.insert(self.segment(base));
    }

    pub fn release_for_discard(&mut self, base: u64) {
        self.due.insert(self.segment(base));
    }

    pub fn poll_discard(&mut self, now: Time) -> Option<Range<u64>> {
        let range = match self.config.discards {
            Discards::Off => None,
            Discards::Each => {
                let one = self.segment_bytes();
                (self.due.pop_highest(one)).or_else(|| self.stale.pop_highest(one))
            }
            Discards::Merged => self.pop_merged(now),
        }?;
        self.discarding.insert(range.clone());
        Some(range)
    }

    pub fn handle_discarded(&mut self, range: Range<u64>) {
        let whole_segments = [range.start, range.end]
            .iter()
            .all(|edge| edge.is_multiple_of(self.segment_bytes()));
        if whole_segments && self.discarding.remove(range.clone()) {
            self.discarded.insert(range);
        }
    }

    /// The segment at `base`, and as much after it as writers will soon use. It is stale from now on.
    pub fn allocate_from(&mut self, base: u64) -> Range<u64> {
        let bytes = (ROUNDS_AHEAD * self.taken_this_round_bytes)
            .max(self.wanted_bytes)
            .clamp(self.segment_bytes(), LARGEST_ALLOCATION_BYTES);
        // Space that is being discarded would count as a hole afterwards, whichever came first.
        let bound = self.discarding.first_from(base);
        let range = base..(base + bytes).min(bound.unwrap_or(self.config.usable_bytes()));
        for run in Vec::from_iter(self.discarded.ranges.overlapping(&range).cloned()) {
            let part = run.start.max(range.start)..run.end.min(range.end);
            self.discarded.remove(part.clone());
            self.stale.insert(part);
        }
        range
    }

    pub fn assume_discarded(&mut self) {
        for run in mem::take(&mut self.stale).ranges {
            self.discarded.insert(run);
        }
    }

    fn pop_merged(&mut self, now: Time) -> Option<Range<u64>> {
        // Half of the space stays available, so that a discard does not make the device look full.
        let most_bytes = (self.available_bytes() / 2).min(LARGEST_DISCARD_BYTES);
        let most_bytes = (self.config.segment_base(most_bytes)).max(self.segment_bytes());
        if let Some(range) = self.due.pop_highest(most_bytes) {
            return Some(range);
        }
        if now - self.round_start >= ROUND {
            self.start_round(now);
        }
        let range = self.stale.pop_highest(most_bytes.min(self.surplus_bytes));
        match &range {
            Some(range) => self.surplus_bytes -= range.end - range.start,
            None => self.surplus_bytes = 0,
        }
        range
    }

    fn start_round(&mut self, now: Time) {
        let taken_bytes = mem::take(&mut self.taken_this_round_bytes);
        let is_writing = now - self.last_taken < ROUND;
        self.wanted_bytes = if is_writing {
            ROUNDS_AHEAD * taken_bytes
        } else {
            0
        };
        self.surplus_bytes = self.stale.bytes.saturating_sub(self.wanted_bytes);
        self.round_start = now;
    }

    /// The segment after `previous`, or else the start of a run with room to grow.
    fn next_on_disk(&mut self, previous: Option<u64>) -> Option<u64> {
        let adjacent = previous.map(|base| base + self.segment_bytes());
        if adjacent.is_some_and(|base| self.first_from(base) == adjacent) {
            return adjacent;
        }
        let base = self.first_from(self.rover).or_else(|| self.first_from(0))?;
        self.rover = base + self.config.share_bytes(16, 1, 128);
        Some(base)
    }

    fn first_from(&self, offset: u64) -> Option<u64> {
        let firsts = self.available().filter_map(|runs| runs.first_from(offset));
        firsts.min()
    }

    /// The sets that can be written, the best first.
    fn available(&self) -> impl Iterator<Item = &Runs> {
        [&self.stale, &self.due, &self.discarded].into_iter()
    }

    fn segment(&self, base: u64) -> Range<u64> {
        base..base + self.segment_bytes()
    }

    fn segment_bytes(&self) -> u64 {
        self.config.segment_bytes.into()
    }
}
