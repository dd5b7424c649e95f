//! What is known of each page, in three bytes, and the totals over the resident ones.

use super::history::{History, PATTERNS, Pattern};
use super::{Arrival, Warmth};
use crate::{Page, PageRange, PageTable};

/// Each pattern, clean and dirty.
pub const GROUPS: usize = 2 * PATTERNS;

const RESIDENT: u8 = 1;
/// The page has an entry in a list. It never has two.
const LISTED: u8 = 1 << 1;
const CLEAN: u8 = 1 << 2;
/// Touched since the clock's hand last passed.
const REFERENCED: u8 = 1 << 3;
/// Touched in its block's current cold window.
const WARM: u8 = 1 << 4;
/// Untouched for a whole cold window, and since.
const COLD: u8 = 1 << 5;
/// The top two bits count arrivals since the last sample.
const ARRIVAL: u8 = 1 << 6;
const ARRIVALS: u8 = 3 * ARRIVAL;

/// Resident pages that are equally good victims.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Group(pub usize);

impl Group {
    pub fn pattern(self) -> Pattern {
        Pattern(self.0 / 2)
    }

    pub fn of(pattern: Pattern) -> [Self; 2] {
        [Self(2 * pattern.0), Self(2 * pattern.0 + 1)]
    }

    pub fn is_dirty(self) -> bool {
        self.0 % 2 == 1
    }
}

/// One page's state. The history outlives eviction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, packed)]
pub struct PageUse {
    history: History,
    flags: u8,
}

impl PageUse {
    fn has(self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    pub fn is_resident(self) -> bool {
        self.has(RESIDENT)
    }

    pub fn is_listed(self) -> bool {
        self.has(LISTED)
    }

    pub fn is_clean(self) -> bool {
        self.has(CLEAN)
    }

    pub fn is_referenced(self) -> bool {
        self.has(REFERENCED)
    }

    /// Whether it arrived since the last sample, and so is mapped whether touched or not.
    pub fn is_fresh(self) -> bool {
        self.has(ARRIVALS)
    }

    /// Whether there is anything to sample or to age.
    pub fn is_tracked(self) -> bool {
        self.is_resident() || self.is_fresh() || !self.history.is_blank()
    }

    pub fn was_touched_at_last_sample(self) -> bool {
        !self.is_fresh() && self.history.ends_with_touch()
    }

    pub fn warmth(self) -> Warmth {
        if self.has(COLD) {
            Warmth::Cold
        } else if self.is_fresh() || self.history.ends_with_touch() {
            Warmth::Hot
        } else {
            Warmth::Warm
        }
    }

    /// The pattern as of the last sample.
    pub fn sampled_pattern(self) -> Pattern {
        self.history.pattern()
    }

    pub fn group(self) -> Group {
        let history = if self.is_fresh() {
            self.next_history(true)
        } else {
            self.history
        };
        Group(2 * history.pattern().0 + usize::from(!self.is_clean()))
    }

    /// Each swap-in counts as an interval with a touch, so that a page that keeps coming back
    /// rises without waiting for samples.
    fn next_history(self, touched: bool) -> History {
        (1..self.flags / ARRIVAL).fold(self.history.then(touched), |history, _| history.then(true))
    }

    pub fn arrive(&mut self, arrival: Arrival, clean: bool) {
        let is_wanted = matches!(arrival, Arrival::Fault | Arrival::Rescued);
        if !self.is_fresh() || is_wanted && self.flags & ARRIVALS != ARRIVALS {
            self.flags += ARRIVAL;
        }
        self.flags = self.flags & ARRIVALS | RESIDENT | LISTED | WARM;
        if clean {
            self.flags |= CLEAN;
        }
        if arrival == Arrival::Rescued {
            self.flags |= REFERENCED;
        }
    }

    pub fn write(&mut self) {
        self.flags = self.flags & !(CLEAN | COLD) | WARM;
    }

    /// A sample has left it mapped, so the next cannot tell whether it is used either.
    pub fn stay_fresh(&mut self) {
        self.flags |= ARRIVAL;
    }

    pub fn clear_referenced(&mut self) {
        self.flags &= !REFERENCED;
    }

    /// Its list entry is gone: it is a victim, or was removed earlier.
    pub fn leave(&mut self) {
        self.flags &= ARRIVALS;
    }

    /// It is a victim, and its list entry stays behind.
    pub fn take(&mut self) {
        self.flags &= ARRIVALS | LISTED;
    }

    pub fn forget(&mut self) {
        self.history = History::default();
        self.flags &= LISTED;
    }

    pub fn close_interval(&mut self, mapped: bool, ends_cold_window: bool) {
        if mapped {
            self.flags = self.flags & !COLD | WARM | REFERENCED;
        }
        self.history = self.next_history(mapped || self.is_fresh());
        self.flags &= !ARRIVALS;
        if ends_cold_window && self.is_resident() {
            if !self.has(WARM) {
                self.flags |= COLD;
            }
            self.flags &= !WARM;
        }
    }
}

/// Every page's use. All changes go through [`PageUses::update`], which keeps the totals true.
#[derive(Debug)]
pub struct PageUses {
    table: PageTable<PageUse>,
    group_pages: [usize; GROUPS],
    resident_pages: usize,
    cold_pages: usize,
}

impl Default for PageUses {
    fn default() -> Self {
        Self {
            table: PageTable::default(),
            group_pages: [0; GROUPS],
            resident_pages: 0,
            cold_pages: 0,
        }
    }
}

impl PageUses {
    pub fn get(&self, page: Page) -> PageUse {
        self.table[page]
    }

    pub fn update(&mut self, page: Page, change: impl FnOnce(&mut PageUse)) {
        let before = self.table[page];
        let mut after = before;
        change(&mut after);
        // Writing would allocate the table for pages that were never touched.
        if after == before {
            return;
        }
        self.table[page] = after;
        if before.is_resident() {
            self.group_pages[before.group().0] -= 1;
            self.resident_pages -= 1;
            self.cold_pages -= usize::from(before.has(COLD));
        }
        if after.is_resident() {
            self.group_pages[after.group().0] += 1;
            self.resident_pages += 1;
            self.cold_pages += usize::from(after.has(COLD));
        }
    }

    pub fn resident_pages(&self) -> usize {
        self.resident_pages
    }

    pub fn cold_pages(&self) -> usize {
        self.cold_pages
    }

    pub fn group_pages(&self, group: Group) -> usize {
        self.group_pages[group.0]
    }

    /// From the first resident page of `range` to its last.
    pub fn resident_span(&self, range: PageRange) -> Option<PageRange> {
        let mut resident = range.pages().filter(|&page| self.get(page).is_resident());
        let first = resident.next()?;
        let last = resident.next_back().unwrap_or(first);
        Some(PageRange::new(first, last.0 - first.0 + 1))
    }
}
