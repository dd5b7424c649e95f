//! What is remembered of each page, in four bytes.

use crate::PageTable;

/// Every page's record.
pub(super) type History = PageTable<Record>;

/// The deepest that a record can tell, and so the longest head.
pub(super) const MAX_DEPTH_PAGES: u32 = 4096;
/// Depths are rounded down to a power of two; those below this one read as zero.
const MIN_DEPTH_PAGES: u32 = 128;

const SLOT: Field = Field { shift: 0, bits: 26 };
const DEPTH: Field = Field { shift: 26, bits: 3 };
const RECURS: Field = Field { shift: 29, bits: 1 };
const STANDING: Field = Field { shift: 30, bits: 2 };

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

/// How well a page has earned its place in the journal.
///
/// Noise strikes a page now and then, but a misplaced page strays on every pass. So a page whose
/// sequence has been followed moves only if it strays on two passes running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    /// No stream has followed the journal over it.
    New,
    /// Followed, with no recent stray fault.
    Firm,
    /// Strayed since it was last followed.
    Struck,
    /// Strayed on the pass before.
    Shaky,
}

impl Standing {
    /// The standing once a stream has passed over the page.
    pub fn followed(self) -> Self {
        match self {
            Self::Struck => Self::Shaky,
            Self::New | Self::Firm | Self::Shaky => Self::Firm,
        }
    }
}

/// One page's place in the journal, and how it last came into memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Record(u32);

impl Record {
    /// Its slot in the journal.
    pub fn slot(self) -> Option<u32> {
        self.get(SLOT).checked_sub(1)
    }

    pub fn set_slot(&mut self, slot: Option<u32>) {
        self.set(SLOT, slot.map_or(0, |slot| slot + 1));
        self.set_standing(Standing::New);
    }

    pub fn standing(self) -> Standing {
        use Standing::{Firm, New, Shaky, Struck};
        [New, Firm, Struck, Shaky][self.get(STANDING) as usize]
    }

    pub fn set_standing(&mut self, standing: Standing) {
        self.set(STANDING, standing as u32);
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
