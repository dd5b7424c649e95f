//! A record in the making. Its bytes are in a slot of the driver's.

use super::{Codec, ContentSum, Driver, Entry, Place, Tag};
use crate::{PAGE_BYTES, Page};

/// After this many pages in a row that zstd cannot shrink either, it tries only one in so many.
const MAX_MISSES: usize = 8;

/// What the driver finds in a page.
#[derive(Clone, Copy, Debug)]
pub enum Content {
    /// This word, repeated.
    Filled(u64),
    Data {
        checksum: u32,
        tag: Tag,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Whole(Codec),
    Delta,
}

impl Form {
    /// The page as the guest sees it.
    pub const RAW: Self = Self::Whole(Codec::None);

    /// That of the record which an entry names.
    pub fn of(entry: Entry) -> Self {
        entry.codec().map_or(Self::Delta, Self::Whole)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Draft {
    pub page: Page,
    pub slot: usize,
    pub form: Form,
    pub len: usize,
    pub(super) checksum: u32,
    pub(super) tag: Tag,
    /// Where it has been written.
    pub(super) place: Option<Place>,
    pub(super) replica: Option<Place>,
}

impl Draft {
    pub(super) fn raw(page: Page, slot: usize, checksum: u32, tag: Tag) -> Self {
        Self {
            page,
            slot,
            form: Form::RAW,
            len: PAGE_BYTES,
            checksum,
            tag,
            place: None,
            replica: None,
        }
    }

    /// The entry that names it, once it has been written.
    pub(super) fn entry(&self) -> Option<Entry> {
        let (place, checksum) = (self.place?, self.checksum);
        Some(match self.form {
            Form::Delta => Entry::Delta { place, checksum },
            Form::Whole(codec) => Entry::Record {
                place,
                codec,
                checksum,
            },
        })
    }

    pub(super) fn sum(&self) -> ContentSum {
        ContentSum::of(self.page, self.checksum)
    }

    /// The same content, as another owner's `page`.
    pub(super) fn renamed(&self, page: Page) -> Self {
        Self::raw(page, self.slot, self.sum().checksum(page), self.tag)
    }

    /// Makes it anew from the page in its slot.
    pub(super) fn compress(&mut self, driver: &mut impl Driver, codec: Codec) {
        (self.form, self.len) = match driver.compress(self.slot, codec) {
            Some(len) => (Form::Whole(codec), len),
            None => (Form::RAW, PAGE_BYTES),
        };
    }
}

/// Compresses pages. The pool takes no raw record, so zstd gets a try at those that are bound for it and
/// that lz4 cannot shrink.
pub fn compress_all(driver: &mut impl Driver, drafts: &mut [Draft], codec: Codec, for_pool: bool) {
    let tries_harder = for_pool && codec == Codec::Lz4 && driver.options().has_two_codecs();
    let mut misses = 0;
    for draft in drafts {
        draft.compress(driver, codec);
        if tries_harder && draft.form == Form::RAW {
            if misses < MAX_MISSES || misses % MAX_MISSES == 0 {
                draft.compress(driver, Codec::Zstd);
            }
            misses = if draft.form == Form::RAW {
                misses + 1
            } else {
                0
            };
        }
    }
}
