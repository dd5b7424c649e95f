//! How large a batch a stream has earned, so that the overshoot at its end is in proportion.

use crate::locality::history::Confidence;

/// Beyond this size a batch saves little, so it grows slowly unless there is a reason to be bold.
const LARGE_BATCH_PAGES: i64 = 256;
const DEPTH_PER_LARGE_PAGE: i64 = 32;
/// This many journal entries in a row tell a change of ground from noise.
const STRETCH_ENTRIES: u32 = 16;

#[derive(Debug)]
pub(super) struct Ramp {
    /// The position from which the stream's length counts.
    start: i64,
    /// Whether the search is among entries that earlier streams have followed.
    is_on_followed: bool,
    /// How many entries in a row have been of the other kind.
    contrary_entries: u32,
}

impl Ramp {
    pub fn new(start: i64) -> Self {
        Self {
            start,
            is_on_followed: false,
            contrary_entries: 0,
        }
    }

    /// The largest batch for a guest that has come to position `reached`.
    pub fn earned_pages(&self, reached: i64, is_bold: bool) -> i64 {
        let depth = reached - self.start;
        if is_bold {
            depth / 2
        } else {
            (depth / 2).min(LARGE_BATCH_PAGES.max(depth / DEPTH_PER_LARGE_PAGE))
        }
    }

    /// Takes the next journal entry, and starts over if it lies beyond what earlier streams followed.
    ///
    /// The sequence probably ends there, and what comes after it is the noise of earlier passes.
    pub fn restarts_at(&mut self, at: i64, confidence: Confidence) -> bool {
        if confidence.is_followed() == self.is_on_followed {
            self.contrary_entries = 0;
            return false;
        }
        self.contrary_entries += 1;
        if self.contrary_entries < STRETCH_ENTRIES {
            return false;
        }
        self.contrary_entries = 0;
        self.is_on_followed = !self.is_on_followed;
        if !self.is_on_followed {
            self.start = at;
        }
        !self.is_on_followed
    }
}
