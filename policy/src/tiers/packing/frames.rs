//! Which frames of the pool hold RAM.

use std::ops::Range;

use rangemap::RangeSet;

const FRAME_BYTES: u64 = super::FRAME_BYTES as u64;

/// Counts the frames that records touch, and lists the ones that hold RAM for nothing.
#[derive(Debug, Default)]
pub(super) struct Frames {
    occupied: u64,
    /// The bytes of the frames that are empty but not yet released.
    empty: RangeSet<u64>,
    empty_frames: u64,
    /// No frame from this offset on was ever touched.
    touched_bytes: u64,
}

impl Frames {
    pub fn occupied(&self) -> u64 {
        self.occupied
    }

    pub fn used(&self) -> u64 {
        self.occupied + self.empty_frames
    }

    /// The frames at these offsets got their first record.
    pub fn occupy(&mut self, offsets: impl Iterator<Item = u64>) {
        for offset in offsets {
            if self.empty.contains(&offset) {
                self.empty.remove(offset..offset + FRAME_BYTES);
                self.empty_frames -= 1;
            }
            self.occupied += 1;
            self.touched_bytes = self.touched_bytes.max(offset + FRAME_BYTES);
        }
    }

    /// The frames at these offsets lost their last record.
    pub fn vacate(&mut self, offsets: impl Iterator<Item = u64>) {
        for offset in offsets {
            self.occupied -= 1;
            self.add_empty(offset..offset + FRAME_BYTES);
        }
    }

    /// An earlier daemon may have left RAM in any frame before the one that holds `offset`.
    pub fn assume_touched_below(&mut self, offset: u64) {
        let end = offset - offset % FRAME_BYTES;
        if self.touched_bytes < end {
            self.add_empty(self.touched_bytes..end);
            self.touched_bytes = end;
        }
    }

    /// Starts from the top, because new slabs reuse the bottom.
    pub fn poll_release(&mut self) -> Option<Range<u64>> {
        let run = self.empty.last()?.clone();
        self.empty.remove(run.clone());
        self.empty_frames -= (run.end - run.start) / FRAME_BYTES;
        Some(run)
    }

    fn add_empty(&mut self, run: Range<u64>) {
        self.empty_frames += (run.end - run.start) / FRAME_BYTES;
        self.empty.insert(run);
    }
}
