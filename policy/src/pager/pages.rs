//! A page's states, and the transitions between them. `docs/internals/architecture.md` draws them.

use ebb_protocol::control::ByTier;

use super::blocks::Blocks;
use super::fingerprints::{Fingerprint, Fingerprints};
use crate::{Page, PageRange, PageTable, Tier};

/// Where a page is in its life.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum PageState {
    /// A hole in guest memory. It is stored if it has an entry, and zero otherwise.
    #[default]
    Absent,
    /// The fault thread is bringing it in. Its entry stays where it is.
    Loading,
    /// Resident, with an entry that was good when it came in. The guest may have written to it since.
    Clean,
    /// The fault thread is lifting its write protection.
    Unprotecting,
    /// Resident, with no entry.
    Dirty,
    /// Chosen by the evictor and write-protected. A write takes it back.
    Victim,
    /// Stored, and the evictor is punching it out.
    Punching,
}

impl PageState {
    /// Whether it is resident, and no system call is under way on it that a write must wait for.
    pub fn is_settled(self) -> bool {
        self.may_be_chosen() || self == Self::Victim
    }

    pub(super) fn may_be_chosen(self) -> bool {
        matches!(self, Self::Clean | Self::Dirty)
    }
}

/// Says where each page's stored copy is. No method may wait for a device.
pub trait PageMap {
    /// Locates one stored copy.
    type Entry: Copy + PartialEq;

    /// The page's entry, if it has one.
    fn entry(&self, page: Page) -> Option<Self::Entry>;

    /// The tier that serves the page, if it has an entry.
    fn tier(&self, page: Page) -> Option<Tier>;

    /// Sets the page's entry in one step, and frees the old one. Returns false if there is no room.
    fn insert(&mut self, page: Page, entry: Self::Entry) -> bool;

    /// Clears and frees the page's entry, if it has one.
    fn remove(&mut self, page: Page);

    /// Frees a stored copy that did not become the page's entry.
    fn free(&mut self, page: Page, entry: Self::Entry);

    /// The pages from `first` on that have entries, in order.
    fn pages_from(&self, first: Page) -> impl Iterator<Item = Page>;

    /// The RAM that the copies in the pool take, in pages.
    fn pool_pages(&self) -> u64;

    /// Whether the page's copy may be other pages' too.
    fn is_shared(&self, _page: Page) -> bool {
        false
    }

    /// Whether the page's entry says that it is all zeros.
    fn is_zero(&self, _page: Page) -> bool {
        false
    }

    /// Whether the page's copy shows that the pool would take the page.
    fn fits_pool(&self, _page: Page) -> bool {
        false
    }
}

#[derive(Debug, Default)]
struct Totals {
    resident: u64,
    punching: u64,
    entries: u64,
    evicted: ByTier,
    /// The part of that whose copies are shared.
    shared: ByTier,
}

/// Every page's state and entry. Each transition asserts the state that it starts from.
#[derive(Debug)]
pub struct Pages<M> {
    pub map: M,
    pub blocks: Blocks,
    states: PageTable<PageState>,
    pub(super) fingerprints: Fingerprints,
    totals: Totals,
    /// Past the last page that had an entry at the start.
    stored_end: Page,
}

impl<M: PageMap> Pages<M> {
    pub fn new(map: M) -> Self {
        let stored = Vec::from_iter(map.pages_from(Page(0)));
        let mut pages = Self {
            map,
            blocks: Blocks::default(),
            states: PageTable::default(),
            fingerprints: Fingerprints::default(),
            totals: Totals::default(),
            stored_end: stored.last().map_or(Page(0), |last| Page(last.0 + 1)),
        };
        stored.into_iter().for_each(|page| pages.count(page, 1));
        pages
    }

    pub fn state(&self, page: Page) -> PageState {
        self.states[page]
    }

    pub fn has_entry(&self, page: Page) -> bool {
        self.map.entry(page).is_some()
    }

    pub fn evicted_to(&self, page: Page) -> Option<Tier> {
        (self.state(page) == PageState::Absent).then(|| self.map.tier(page))?
    }

    pub fn is_untouched(&self, page: Page) -> bool {
        self.state(page) == PageState::Absent && !self.has_entry(page)
    }

    pub fn resident_count(&self) -> u64 {
        self.totals.resident
    }

    pub fn evicted_counts(&self) -> ByTier {
        self.totals.evicted
    }

    pub fn shared_counts(&self) -> ByTier {
        self.totals.shared
    }

    /// From this page on, all are untouched.
    pub fn end(&self) -> Page {
        self.states.end().max(self.stored_end)
    }

    pub fn is_whole(&self) -> bool {
        self.totals.entries == 0 && self.totals.punching == 0
    }

    pub fn begin_load(&mut self, page: Page) {
        self.step(page, PageState::Absent, PageState::Loading);
    }

    pub fn abandon_load(&mut self, page: Page) {
        self.step(page, PageState::Loading, PageState::Absent);
    }

    /// The page keeps its entry if `copy` says what that holds.
    pub fn finish_load(&mut self, page: Page, copy: Option<Fingerprint>) {
        if let Some(fingerprint) = copy {
            self.step(page, PageState::Loading, PageState::Clean);
            self.fingerprints.insert(page, fingerprint);
        } else {
            self.step(page, PageState::Loading, PageState::Dirty);
            self.drop_entry(page);
        }
    }

    /// What a resident page's copy holds.
    pub fn fingerprint(&self, page: Page) -> Option<Fingerprint> {
        self.fingerprints.get(page)
    }

    pub fn with_copies(&self) -> impl Iterator<Item = Page> {
        self.fingerprints.pages()
    }

    pub fn drop_copy(&mut self, page: Page) {
        self.step(page, PageState::Clean, PageState::Dirty);
        self.drop_entry(page);
    }

    /// The entry goes now, before the guest can write.
    pub fn begin_unprotect(&mut self, page: Page) {
        assert!(self.state(page).is_settled(), "{page:?} is busy");
        self.step(page, self.state(page), PageState::Unprotecting);
        self.drop_entry(page);
    }

    pub fn finish_unprotect(&mut self, page: Page) {
        self.step(page, PageState::Unprotecting, PageState::Dirty);
    }

    /// Makes a clean or dirty page a victim. Returns whether it was either.
    pub fn choose(&mut self, page: Page) -> bool {
        let state = self.state(page);
        let may_leave = state.may_be_chosen();
        if may_leave {
            self.step(page, state, PageState::Victim);
        }
        may_leave
    }

    /// Lets a victim stay. Its protection stays until its next write.
    pub fn spare(&mut self, page: Page) {
        self.step(page, PageState::Victim, PageState::Clean);
        if self.fingerprint(page).is_none() {
            self.drop_copy(page);
        }
    }

    /// Publishes a victim's `new` entry, or keeps its old one. Returns false if the map has no room.
    pub fn store(&mut self, page: Page, new: Option<M::Entry>) -> bool {
        if let Some(entry) = new {
            self.drop_entry(page);
            return self.edit_entry(page, |map| map.insert(page, entry));
        }
        self.fingerprints.remove(page);
        true
    }

    /// Whether it is a victim whose entry is known to be good. Until then it has a fingerprint, or no entry.
    pub fn is_stored(&self, page: Page) -> bool {
        self.state(page) == PageState::Victim
            && self.has_entry(page)
            && self.fingerprint(page).is_none()
    }

    pub fn begin_punch(&mut self, page: Page) {
        assert!(self.is_stored(page), "{page:?} would be lost");
        self.step(page, PageState::Victim, PageState::Punching);
    }

    pub fn finish_punch(&mut self, page: Page) {
        self.step(page, PageState::Punching, PageState::Absent);
    }

    /// The page's content no longer matters. A punch that is under way goes on.
    pub fn discard(&mut self, page: Page) {
        self.drop_entry(page);
        if self.state(page) != PageState::Punching {
            self.step(page, self.state(page), PageState::Absent);
        }
    }

    /// The ranges outside which every page is absent.
    pub fn known(&self) -> Vec<PageRange> {
        self.states.written().collect()
    }

    pub fn make_absent(&mut self, pages: PageRange) {
        for page in pages.pages() {
            self.step(page, self.state(page), PageState::Absent);
            self.fingerprints.remove(page);
        }
    }

    /// Every page must be absent. Drops the entries that lie outside `regions`.
    pub fn reset(&mut self, regions: &[PageRange]) {
        self.blocks.reset();
        let mut first = Page(0);
        while let Some(page) = self.first_entry_from(first) {
            let region = regions.iter().find(|region| region.contains(page));
            first = region.map_or(page, |region| region.end);
            if region.is_none() {
                self.drop_entry(page);
            }
        }
    }

    fn first_entry_from(&self, first: Page) -> Option<Page> {
        self.map.pages_from(first).next()
    }

    pub fn edit_entry<T>(&mut self, page: Page, edit: impl FnOnce(&mut M) -> T) -> T {
        self.count(page, -1);
        let outcome = edit(&mut self.map);
        self.count(page, 1);
        outcome
    }

    pub fn drop_entry(&mut self, page: Page) {
        if self.has_entry(page) {
            self.fingerprints.remove(page);
            self.edit_entry(page, |map| map.remove(page));
        }
    }

    pub(super) fn step(&mut self, page: Page, from: PageState, to: PageState) {
        assert_eq!(self.state(page), from, "{page:?} cannot become {to:?}");
        if from != to {
            if from == PageState::Absent {
                self.blocks[page].resident_pages += 1;
            } else if to == PageState::Absent {
                self.blocks[page].resident_pages -= 1;
                self.blocks.clear_doubt(page);
            }
            self.count(page, -1);
            self.states[page] = to;
            self.count(page, 1);
        }
    }

    fn count(&mut self, page: Page, by: i64) {
        let (state, tier, totals) = (self.states[page], self.map.tier(page), &mut self.totals);
        let add = |total: &mut u64, applies: bool| {
            *total = total.wrapping_add_signed(by * i64::from(applies));
        };
        add(&mut totals.resident, state != PageState::Absent);
        add(&mut totals.punching, state == PageState::Punching);
        add(&mut totals.entries, tier.is_some());
        if let Some(tier) = tier.filter(|_| state == PageState::Absent) {
            add(count_in(&mut totals.evicted, tier), true);
            add(count_in(&mut totals.shared, tier), self.map.is_shared(page));
        }
    }
}

pub(crate) fn count_in(counts: &mut ByTier, tier: Tier) -> &mut u64 {
    match tier {
        Tier::Filled => &mut counts.zero,
        Tier::Pool => &mut counts.pool,
        Tier::Ssd => &mut counts.ssd,
        Tier::Remote => &mut counts.remote,
        Tier::Hdd => &mut counts.hdd,
    }
}
