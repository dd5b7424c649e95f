//! What is remembered of each page, in four bytes.

use crate::PageTable;

/// Every page's record.
pub(super) type History = PageTable<PageHistory>;

/// The deepest that a record can tell, and so the longest head.
pub(super) const MAX_DEPTH_PAGES: u32 = 4096;
/// Depths are rounded down to a power of two; those below this one read as zero.
pub(super) const MIN_DEPTH_PAGES: u32 = 128;

const SLOT: Field = Field { shift: 0, bits: 25 };
const DEPTH: Field = Field { shift: 25, bits: 3 };
const RECURS: Field = Field { shift: 28, bits: 1 };
const CONFIDENCE: Field = Field { shift: 29, bits: 3 };

/// How many journal slots a record can name.
pub(super) const MAX_SLOTS: u32 = SLOT.max();

#[derive(Clone, Copy)]
struct Field {
    shift: u32,
    bits: u32,
}

impl Field {
    const fn max(self) -> u32 {
        (1 << self.bits) - 1
    }
}

/// How sure it is that a page's place in the journal is right.
///
/// Noise hits a page now and then, but a misplaced page faults out of order on every pass. So each pass
/// of a stream adds one credit, and a stray fault takes three. A page with fewer than three at a stray
/// fault moves to the journal's end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Confidence {
    /// Seen there once; no stream has followed the journal over it.
    New,
    Credit(u32),
}

impl Confidence {
    /// Only guessed, or about to move.
    pub const NONE: Self = Self::Credit(0);
    const STRAY_COST: u32 = 3;

    /// Whether the guest has come by here in order more than once.
    pub fn is_followed(self) -> bool {
        matches!(self, Self::Credit(1..))
    }

    /// The confidence once a stream has passed over the page.
    pub fn followed(self) -> Self {
        match self {
            Self::New => Self::Credit(Self::STRAY_COST),
            Self::Credit(credit) => Self::Credit((credit + 1).min(2 * Self::STRAY_COST)),
        }
    }

    /// The confidence after a stray fault, or `None` if the page has lost its place.
    pub fn strayed(self) -> Option<Self> {
        match self {
            Self::New => None,
            Self::Credit(credit) => credit.checked_sub(Self::STRAY_COST).map(Self::Credit),
        }
    }
}

/// One page's place in the journal, and how it last came into memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct PageHistory(u32);

impl PageHistory {
    /// Its slot in the journal.
    pub fn slot(self) -> Option<u32> {
        self.get(SLOT).checked_sub(1)
    }

    pub fn set_slot(&mut self, slot: Option<u32>) {
        self.set(SLOT, slot.map_or(0, |slot| slot + 1));
        self.set_confidence(Confidence::New);
    }

    pub fn confidence(self) -> Confidence {
        self.get(CONFIDENCE)
            .checked_sub(1)
            .map_or(Confidence::New, Confidence::Credit)
    }

    pub fn set_confidence(&mut self, confidence: Confidence) {
        match confidence {
            Confidence::New => self.set(CONFIDENCE, 0),
            Confidence::Credit(credit) => self.set(CONFIDENCE, credit + 1),
        }
    }

    /// At least how many pages came before it in its sequence; `None` if it came alone.
    pub fn depth_pages(self) -> Option<u32> {
        match self.get(DEPTH) {
            0 => None,
            1 => Some(0),
            class => Some(MIN_DEPTH_PAGES << (class - 2)),
        }
    }

    /// Whether it came in sequence the last two times.
    pub fn recurs(self) -> bool {
        self.get(RECURS) == 1
    }

    /// Whether it recurs at about this depth, given the rounding and a start that varies a little.
    pub fn recurs_near(self, depth_pages: u32) -> bool {
        let slack = MIN_DEPTH_PAGES / 2;
        let near =
            |known: u32| known <= depth_pages + slack && depth_pages < 2 * known.max(slack) + slack;
        self.recurs() && self.depth_pages().is_some_and(near)
    }

    pub fn came_in_sequence(&mut self, depth_pages: u32) {
        self.set(RECURS, self.depth_pages().is_some().into());
        let steps = depth_pages.min(MAX_DEPTH_PAGES) / MIN_DEPTH_PAGES;
        self.set(DEPTH, steps.checked_ilog2().map_or(1, |log| log + 2));
    }

    pub fn came_alone(&mut self) {
        self.set(DEPTH, 0);
        self.set(RECURS, 0);
    }

    fn get(self, field: Field) -> u32 {
        (self.0 >> field.shift) & field.max()
    }

    fn set(&mut self, field: Field, value: u32) {
        debug_assert!(value <= field.max());
        self.0 = (self.0 & !(field.max() << field.shift)) | (value << field.shift);
    }
}
