//! A log's settings, and the geometry that follows from them.

use super::{BLOCK_BYTES, Extent, SECTOR_BYTES, segment};

const DEFAULT_SEGMENT_BYTES: u32 = 256 << 10;
/// A segment has one owner, so a small device gets smaller segments to have this many.
const WANTED_SEGMENTS: u64 = 256;
const SMALLEST_DEFAULT_SEGMENT_BYTES: u32 = 16 << 10;

/// How the cleaner chooses among segments.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Cleaning {
    /// The emptiest.
    Greedy,
    /// The most space gained for the copying, weighted by how long that space would stay wasted.
    #[default]
    CostBenefit,
}

/// When the device is told of free space.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Discards {
    /// Never.
    Off,
    /// At once, a segment at a time.
    Each,
    /// In merged runs, and not for space that is about to be rewritten.
    #[default]
    Merged,
}

/// A log's settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Config {
    /// The size of the log area. A part of a segment at its end goes unused.
    pub capacity_bytes: u64,
    /// A multiple of 4 KiB, up to 4 MiB.
    pub segment_bytes: u32,
    /// Whether seeks cost, so that a VM's successive segments should be adjacent.
    pub rotational: bool,
    /// How the cleaner chooses among segments.
    pub cleaning: Cleaning,
    /// When the device is told of free space.
    pub discards: Discards,
}

impl Config {
    /// The defaults. Segments are 256 KiB, or down to 16 KiB on devices under 64 MiB.
    pub fn new(capacity_bytes: u64, rotational: bool) -> Self {
        let fitting_bytes = u32::try_from(capacity_bytes / WANTED_SEGMENTS)
            .unwrap_or(u32::MAX)
            .clamp(SMALLEST_DEFAULT_SEGMENT_BYTES, DEFAULT_SEGMENT_BYTES);
        Self {
            capacity_bytes,
            segment_bytes: 1 << fitting_bytes.ilog2(),
            rotational,
            cleaning: Cleaning::default(),
            discards: Discards::default(),
        }
    }

    pub(super) fn assert_valid(self) {
        let bytes = self.segment_bytes;
        assert!(
            (1..=segment::MAX_BYTES).contains(&bytes) && bytes.is_multiple_of(BLOCK_BYTES.into()),
            "a segment of {bytes} bytes"
        );
    }

    /// The offset of the segment that holds the byte at `offset`.
    pub(super) fn segment_base(self, offset: u64) -> u64 {
        offset - offset % u64::from(self.segment_bytes)
    }

    /// The bytes in whole segments.
    pub(super) fn usable_bytes(self) -> u64 {
        self.segment_base(self.capacity_bytes)
    }

    /// Whether an append could have returned `extent`.
    pub(super) fn could_place(self, extent: Extent) -> bool {
        (1..=BLOCK_BYTES).contains(&extent.len)
            && extent.offset < self.usable_bytes()
            && extent.offset.is_multiple_of(SECTOR_BYTES.into())
            && self.segment_base(extent.offset) == self.segment_base(extent.bytes().end - 1)
    }

    /// Free space that only cleaning and merging may use, since they must write before they can free.
    pub(super) fn reserve_bytes(self) -> u64 {
        self.share_bytes(512, 2, 64)
    }

    /// Cleaning starts below this much free space. Space kept free is space in which segments
    /// cannot wait to get emptier, so it is small.
    pub(super) fn low_water_bytes(self) -> u64 {
        self.reserve_bytes() + self.share_bytes(256, 2, 1024)
    }

    /// One in `parts` of the segments, within bounds that count segments.
    pub(super) fn share_bytes(self, parts: u64, least: u64, most: u64) -> u64 {
        let segment_bytes = u64::from(self.segment_bytes);
        (self.capacity_bytes / segment_bytes / parts).clamp(least, most) * segment_bytes
    }
}
