//! The quantities that every decision speaks of.

use std::ops::{Add, Sub};
use std::time::Duration;

/// Bytes in a page.
pub const PAGE_BYTES: usize = 4096;

/// A page's number within its VM.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Page(pub u32);

impl Page {
    /// The number, for indexing a table.
    pub const fn index(self) -> usize {
        self.0 as usize
    }

    /// The page's offset in its VM's memory.
    pub const fn offset_bytes(self) -> u64 {
        self.0 as u64 * PAGE_BYTES as u64
    }
}

/// The pages from `start` up to, and without, `end`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct PageRange {
    /// The first page.
    pub start: Page,
    /// The page after the last.
    pub end: Page,
}

impl PageRange {
    /// `count` pages from `start` on.
    pub const fn new(start: Page, count: u32) -> Self {
        Self {
            start,
            end: Page(start.0.saturating_add(count)),
        }
    }

    /// How many pages it holds.
    pub const fn count(self) -> u32 {
        self.end.0.saturating_sub(self.start.0)
    }

    /// How many bytes it holds.
    pub const fn bytes(self) -> u64 {
        self.count() as u64 * PAGE_BYTES as u64
    }

    /// Whether `page` is one of them.
    pub fn contains(self, page: Page) -> bool {
        self.start <= page && page < self.end
    }

    /// The pages that both ranges hold, if any.
    pub fn intersect(self, other: Self) -> Option<Self> {
        let (start, end) = (self.start.max(other.start), self.end.min(other.end));
        (start < end).then_some(Self { start, end })
    }

    /// Each page, in order.
    pub fn pages(self) -> impl DoubleEndedIterator<Item = Page> + Clone {
        (self.start.0..self.end.0).map(Page)
    }

    /// Its parts that lie within aligned blocks of `size` pages, in order.
    pub fn blocks(self, size: u32) -> impl Iterator<Item = Self> {
        let block = move |number: u32| Self::new(Page(number * size), size).intersect(self);
        (self.start.0 / size..self.end.0.div_ceil(size)).filter_map(block)
    }

    /// The runs of consecutive numbers in `pages`, in the order given.
    pub fn runs(pages: &[Page]) -> impl Iterator<Item = Self> {
        pages.chunk_by(|a, b| a.0 + 1 == b.0).map(|run| Self {
            start: run[0],
            end: Page(run[run.len() - 1].0 + 1),
        })
    }
}

/// A moment, in nanoseconds since an origin that the caller chooses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub u64);

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        let nanos = u64::try_from(span.as_nanos()).unwrap_or(u64::MAX);
        Self(self.0.saturating_add(nanos))
    }
}

impl Sub for Time {
    type Output = Duration;

    /// Saturates, because two threads may report their times out of order.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// Tells one VM from the others on its host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VmId(pub u32);

/// Whose faults matter more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Class {
    /// Gives memory last, and to the fastest tier.
    LatencyCritical,
    /// Gives memory first, and to disk.
    BestEffort,
}

/// Where an evicted page's bytes are, from fastest to slowest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Tier {
    /// Nowhere: the page is one word, repeated.
    Filled,
    /// Compressed RAM.
    Pool,
    /// Flash.
    Ssd,
    /// Another machine's RAM.
    Remote,
    /// A hard disk.
    Hdd,
}

impl Tier {
    /// Every tier.
    pub const ALL: [Self; 5] = [Self::Filled, Self::Pool, Self::Ssd, Self::Remote, Self::Hdd];

    /// What operators call it.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Filled => "zero",
            Self::Pool => "pool",
            Self::Ssd => "ssd",
            Self::Remote => "remote",
            Self::Hdd => "hdd",
        }
    }
}
