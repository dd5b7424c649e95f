//! The order in which workloads visit pages. Compiled into the guest, and tested on the host.

use core::ops::Range;

use super::command::{Job, Workload};

const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

/// Spreads every bit of `value` over the result, one to one (SplitMix64's finaliser).
pub const fn scramble(value: u64) -> u64 {
    let value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}

/// A seeded stream of numbers.
pub struct Random(u64);

impl Random {
    pub const fn new(seed: u64) -> Self {
        Self(scramble(seed))
    }

    pub const fn word(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(GOLDEN_RATIO);
        scramble(self.0)
    }

    pub const fn below(&mut self, bound: u64) -> u64 {
        ((self.word() as u128 * bound as u128) >> 64) as u64
    }
}

/// Places to read, each of which is known only once the word at the last one is.
pub struct Chain(Random);

impl Chain {
    pub const fn new(seed: u64) -> Self {
        Self(Random::new(seed))
    }

    /// The next place below `words`, given what was found at the last.
    pub const fn follow(&mut self, found: u64, words: u64) -> u64 {
        self.0.0 ^= found;
        self.0.below(words)
    }
}

/// One of `parts` even, adjoining parts of `range`.
pub fn share(range: &Range<u64>, part: usize, parts: usize) -> Range<u64> {
    let (len, parts) = (range.end - range.start, parts as u64);
    let edge = |part: u64| range.start + len / parts * part + part.min(len % parts);
    edge(part as u64)..edge(part as u64 + 1)
}

/// An endless sequence of page numbers below `pages`.
pub struct Order {
    workload: Workload,
    pages: u64,
    stride: u64,
    cursor: u64,
    random: Random,
    shuffle_keys: [u64; 4],
}

impl Order {
    pub fn new(job: &Job, pages: u64, seed: u64) -> Self {
        let mut random = Random::new(seed);
        Self {
            workload: job.workload,
            pages,
            stride: job.stride.min(pages),
            cursor: 0,
            shuffle_keys: core::array::from_fn(|_| random.word()),
            random,
        }
    }

    pub fn next_page(&mut self) -> u64 {
        match self.workload {
            Workload::Fill
            | Workload::Sweep
            | Workload::Collide
            | Workload::ExpectZeros
            | Workload::Replay
            | Workload::Chase
            | Workload::Save => self.advance(1),
            Workload::Stride => self.advance(self.stride),
            Workload::Uniform => self.random.below(self.pages),
            Workload::Zipf => {
                let rank = self.zipf_rank();
                self.shuffle(rank)
            }
            Workload::Permutation | Workload::Load => {
                let index = self.advance(1);
                self.shuffle(index)
            }
        }
    }

    /// Steps the cursor. At the end it starts again one page further on, so no page is left out.
    fn advance(&mut self, step: u64) -> u64 {
        let page = self.cursor;
        self.cursor += step;
        if self.cursor >= self.pages {
            self.cursor = (page + 1) % step;
        }
        page
    }

    /// Draws a rank, counted from zero, with a chance in proportion to 1 / (rank + 1).
    ///
    /// Every doubling of the rank is about as likely as any other; rejection makes that exact.
    fn zipf_rank(&mut self) -> u64 {
        let doublings = u64::from(self.pages.ilog2()) + 1;
        loop {
            let lowest = 1 << self.random.below(doublings);
            let rank = lowest + self.random.below(lowest);
            if rank <= self.pages && self.random.below(rank) < lowest {
                return rank - 1;
            }
        }
    }

    /// Permutes the next power of two, again and again until the result is a page. Needs no table.
    fn shuffle(&self, mut index: u64) -> u64 {
        let bits = self.pages.ilog2() + 1;
        loop {
            for key in self.shuffle_keys {
                index = index.wrapping_mul(key | 1).wrapping_add(key >> 32) & ((1 << bits) - 1);
                index ^= index >> bits.div_ceil(2);
            }
            if index < self.pages {
                return index;
            }
        }
    }
}
