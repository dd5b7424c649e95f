//! The short hashes that verify a page, and that nominate pages which may be equal.

use std::array;
use std::hash::{BuildHasher, Hasher};
use std::sync::LazyLock;

use foldhash::quality::RandomState;

use crate::{PAGE_BYTES, Page};

/// The page's number is part of the sum, so that another page's record does not pass.
pub fn checksum(page: Page, content: &[u8]) -> u32 {
    crc32c::crc32c_append(page.0, content)
}

/// A checksum with the page's number taken out, so that equal pages have the same.
///
/// A CRC is linear, so that needs no look at the content.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ContentSum(pub(super) u32);

impl ContentSum {
    pub fn of(page: Page, checksum: u32) -> Self {
        Self(checksum ^ Self::part_of(page))
    }

    /// What [`checksum`] gives for the same content in `page`.
    pub fn checksum(self, page: Page) -> u32 {
        self.0 ^ Self::part_of(page)
    }

    fn part_of(page: Page) -> u32 {
        static BY_BIT: LazyLock<[u32; 32]> = LazyLock::new(|| {
            let of_zeros = |number| checksum(Page(number), &[0; PAGE_BYTES]);
            array::from_fn(|bit| of_zeros(1 << bit) ^ of_zeros(0))
        });
        let parts = BY_BIT.iter().enumerate();
        parts.fold(0, |sum, (bit, part)| sum ^ (part * (page.0 >> bit & 1)))
    }
}

/// Sixteen more bits of hash. Among a tebibyte of records, one page in 16 meets its content sum by chance.
///
/// Tags are not stored, so that of an earlier daemon's record is unknown until the record is read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tag(pub(super) u16);

impl Tag {
    pub const UNKNOWN: Self = Self(0);

    pub fn of(content: &[u8]) -> Self {
        static SEED: LazyLock<RandomState> = LazyLock::new(RandomState::default);
        let mut hasher = SEED.build_hasher();
        hasher.write(content);
        let [low, high, ..] = hasher.finish().to_le_bytes();
        Self(u16::from_le_bytes([low, high]).max(1))
    }

    pub(super) fn may_equal(self, other: Self) -> bool {
        self == other || self == Self::UNKNOWN || other == Self::UNKNOWN
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn equal_pages_have_one_content_sum(seed: u64, a: u32, b: u32) {
            let mut page = [0; PAGE_BYTES];
            fastrand::Rng::with_seed(seed).fill(&mut page);
            let sum = ContentSum::of(Page(a), checksum(Page(a), &page));
            prop_assert_eq!(sum.checksum(Page(b)), checksum(Page(b), &page));
        }
    }
}
