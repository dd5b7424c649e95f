//! The disk's blocks, each of which is one page of its content.

use std::ops::Range;

use ebb_protocol::plugin::Span;

pub const BLOCK_BYTES: u64 = 4096;
pub const BLOCK_LEN: usize = 4096;

/// Requests count in these, whatever the size of a block.
pub const SECTOR_BYTES: u64 = 512;

const WORD_BITS: usize = u64::BITS as usize;

/// A run of whole blocks that lies within the disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Blocks(Range<usize>);

impl Blocks {
    /// The blocks that a request names, if it names whole ones of a disk of `disk_bytes`.
    pub fn new(sector: u64, len_bytes: u64, disk_bytes: u64) -> Option<Self> {
        let start = sector.checked_mul(SECTOR_BYTES)?;
        let end = start.checked_add(len_bytes)?;
        let block = |offset: u64| {
            let is_sound = offset.is_multiple_of(BLOCK_BYTES) && offset <= disk_bytes;
            usize::try_from(offset / BLOCK_BYTES)
                .ok()
                .filter(|_| is_sound)
        };
        Some(Self(block(start)?..block(end)?))
    }

    pub fn numbers(&self) -> Range<usize> {
        self.0.clone()
    }

    pub fn len_bytes(&self) -> usize {
        self.0.len() * BLOCK_LEN
    }

    pub fn span(&self) -> Span {
        Span {
            start: self.0.start as u64 * BLOCK_BYTES,
            len: self.len_bytes() as u64,
        }
    }
}

/// A bit for each block of a disk.
pub struct BlockSet {
    words: Vec<u64>,
    count: usize,
}

impl BlockSet {
    pub fn empty(disk_bytes: u64) -> Self {
        let blocks = usize::try_from(disk_bytes / BLOCK_BYTES).unwrap_or(usize::MAX);
        Self {
            words: vec![0; blocks.div_ceil(WORD_BITS)],
            count: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn contains(&self, block: usize) -> bool {
        self.words[block / WORD_BITS] & (1 << (block % WORD_BITS)) != 0
    }

    /// Writes only the words that change, so that the others never take RAM.
    pub fn set(&mut self, blocks: &Blocks, is_member: bool) {
        for block in blocks.numbers() {
            if self.contains(block) != is_member {
                self.words[block / WORD_BITS] ^= 1 << (block % WORD_BITS);
                self.count = self.count + usize::from(is_member) - usize::from(!is_member);
            }
        }
    }
}
