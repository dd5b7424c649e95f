//! One owner's records: the page map's entries, the bases of its deltas, its replicas in remote RAM and
//! its references to shared records.
//!
//! The page map outlives the daemon, and all else is rebuilt from it. So a record is in its place before
//! an entry names it, and is freed only after none does.

mod catalog;
mod directory;
mod group;
mod owner;
mod restore;
mod shared_store;
mod shares;
mod space;

use std::sync::Arc;

use foldhash::HashMap;

pub use self::catalog::Catalog;
pub use self::group::Group;
pub use self::owner::{Outlook, Owner};
pub use self::shared_store::{Lease, Match, Membership, SharedStore};
pub use self::shares::Shares;
pub use self::space::Part::{self, Bases, Entries};
pub use self::space::{Damage, MapFile, Space};
use super::guards::{Guard, has};
use super::{Address, Codec, Entry, Place, Version};
use crate::pager::PageMap;
use crate::{Page, PageTable, Tier};

pub struct Records<S: Space> {
    map: S::Map,
    space: S,
    /// Losing these costs only time, so they are not kept across a restart.
    replicas: PageTable<Option<Version>>,
    shares: Shares<S>,
    base_count: u64,
    /// The records that upkeep is copying. An entry that is the same afterwards would prove nothing: its
    /// place may have been freed, read and given to the same page again. So any change ends the claim.
    claims: HashMap<Page, Entry>,
    remote_turn: usize,
}

/// What to read for one page.
pub struct Source<S: Space> {
    pub page: Page,
    /// Never a reference: that has been followed. Its checksum is the page's.
    pub entry: Entry,
    /// What a delta changes.
    pub base: Option<Entry>,
    pub replica: Option<Address>,
    /// Keeps a shared record in its place.
    pub lease: Option<Arc<Lease<S>>>,
}

impl<S: Space> Source<S> {
    /// One of the owner's own records, by itself.
    pub fn private(page: Page, entry: Entry) -> Self {
        Self {
            page,
            entry,
            base: None,
            replica: None,
            lease: None,
        }
    }
}

impl<S: Space> Records<S> {
    pub fn space(&self) -> &S {
        &self.space
    }

    pub fn file(&self) -> &S::Map {
        &self.map
    }

    /// For work that changes no entry.
    pub fn file_mut(&mut self) -> &mut S::Map {
        &mut self.map
    }

    pub fn shares(&self) -> &Shares<S> {
        &self.shares
    }

    pub fn shares_mut(&mut self) -> &mut Shares<S> {
        &mut self.shares
    }

    /// The owner's own records stay in their places only while the page is loading.
    pub fn source(&self, page: Page) -> Option<Source<S>> {
        Some(match self.entry(page)? {
            Entry::Shared {
                share,
                record,
                checksum,
            } => self
                .shares
                .store(share)
                .lease(record)
                .source_for(page, checksum),
            entry => Source {
                base: self.base(page),
                replica: self.replica(page),
                ..Source::private(page, entry)
            },
        })
    }

    /// The record that the page's entry names.
    pub fn primary(&self, page: Page) -> Option<Address> {
        Some(Address::primary(page, self.entry(page)?.place()?))
    }

    pub fn replica(&self, page: Page) -> Option<Address> {
        let place = Place::Remote(self.replicas[page]?, self.primary(page)?.place.len());
        Some(Address::replica(page, place))
    }

    /// A replica has turned out to be gone.
    pub fn drop_replica(&mut self, replica: Address) {
        if self.replica(replica.page) == Some(replica) {
            self.set_replica(replica.page, None);
        }
    }

    /// The tier that serves the page now. [`PageMap::tier`] is late to follow a shared record.
    pub fn serving_tier(&self, page: Page) -> Option<Tier> {
        match self.entry(page)? {
            Entry::Shared { share, record, .. } => self.shares.store(share).tier_of(record),
            _ => self.tier(page),
        }
    }

    /// Takes some entries of a VM that is gone out of its group, from `first` on, and gives up their
    /// references. Returns where to go on. The page map must be gone too, and is left as it is.
    pub fn leave_group(&mut self, first: Page, count: usize) -> Option<Page> {
        let (pages, next) = match self.shares.is_alone() {
            true => (Vec::new(), None),
            false => self.window(first, count),
        };
        for page in pages {
            let entry = self.entry(page)?;
            self.shares.handle_remove(page, entry);
            self.shares.release(entry);
        }
        if next.is_none() {
            self.shares = Shares::default();
        }
        next
    }

    /// Up to `count` pages that have entries, from `first` on, and where to go on.
    pub(super) fn window(&self, first: Page, count: usize) -> (Vec<Page>, Option<Page>) {
        let pages = Vec::from_iter(self.pages_from(first).take(count));
        let last = pages.last().filter(|_| pages.len() == count);
        let next = last.map(|last| Page(last.0 + 1));
        (pages, next)
    }

    /// The tier of the page's entry, whether or not it has a replica.
    pub(super) fn primary_tier(&self, page: Page) -> Option<Tier> {
        match self.entry(page)? {
            Entry::Shared { .. } => self.shares.tier(page),
            entry => Some(entry.tier(|disk| self.space.kind_of(disk))),
        }
    }

    /// Frees the page's former replica, if it had one.
    pub(super) fn set_replica(&mut self, page: Page, place: Option<Place>) {
        let version = place.and_then(Place::version);
        if self.replicas[page] != version {
            self.replica(page).inspect(|old| self.space.free(*old));
            self.replicas[page] = version;
        }
    }

    pub(super) fn is_delta(&self, page: Page) -> bool {
        matches!(self.entry(page), Some(Entry::Delta { .. }))
    }

    /// The record that the page's delta changes, or is about to.
    pub(super) fn base(&self, page: Page) -> Option<Entry> {
        self.map.get(Bases, page)
    }

    /// The base that was kept for a victim.
    pub(super) fn pending_base(&self, page: Page) -> Option<Entry> {
        self.base(page).filter(|_| !self.is_delta(page))
    }

    /// The base of the first delta from `first` on.
    pub(super) fn next_base(&self, first: Page) -> Option<Address> {
        let mut pages = (self.base_count > 0).then(|| self.map.pages_from(Bases, first))?;
        let page = pages.find(|page| self.is_delta(*page))?;
        Some(Address::primary(page, self.base(page)?.place()?))
    }

    /// Clears the entry of a victim that has changed, and keeps its whole record on flash as a base, if
    /// `is_wanted` says so of that record. Returns whether it did. Only the evictor then frees it.
    pub(super) fn keep_base(&mut self, page: Page, is_wanted: impl FnOnce(Entry) -> bool) -> bool {
        let on_flash = self
            .entry(page)
            .filter(|_| self.tier(page) == Some(Tier::Ssd));
        let Some(entry) = on_flash else {
            return false;
        };
        let whole = self.base(page).unwrap_or(entry);
        if whole.codec().is_none() || !is_wanted(whole) || !self.map.reserve(Bases, page) {
            return false;
        }
        if entry == whole {
            self.map.set(Bases, page, whole);
            self.base_count += 1;
        }
        self.end_claim(page);
        self.map.clear(Entries, page);
        self.shares.handle_remove(page, entry);
        if entry != whole {
            self.free(page, entry);
        }
        true
    }

    /// Frees the page's base, unless its entry is a delta.
    pub(super) fn release_base(&mut self, page: Page) {
        if let Some(base) = self.pending_base(page) {
            self.map.clear(Bases, page);
            self.base_count -= 1;
            self.free(page, base);
        }
    }

    /// Begins a move. Only the owner's upkeep calls this.
    pub(super) fn claim(&mut self, page: Page) -> Option<Source<S>> {
        let source = self.source(page)?;
        self.claims.insert(page, self.entry(page)?);
        Some(source)
    }

    /// Whether the page's entry has stayed as it was claimed.
    pub(super) fn is_claimed(&self, page: Page) -> bool {
        (self.claims.get(&page)).is_some_and(|claimed| self.entry(page) == Some(*claimed))
    }

    pub(super) fn end_claims(&mut self) {
        self.claims = HashMap::default();
    }

    /// The remotes take turns.
    pub(super) fn next_remote_turn(&mut self) -> usize {
        self.remote_turn = self.remote_turn.wrapping_add(1);
        self.remote_turn
    }

    fn end_claim(&mut self, page: Page) {
        if has(Guard::ClaimMoves) {
            self.claims.remove(&page);
        }
    }
}

/// The codec and the length of a whole record on a disk. Its replica has the same.
fn on_disk_as(entry: Entry) -> Option<(Codec, u16)> {
    Some((entry.codec()?, entry.place()?.extent()?.len))
}

impl<S: Space> PageMap for Records<S> {
    type Entry = Entry;

    fn entry(&self, page: Page) -> Option<Entry> {
        self.map.get(Entries, page)
    }

    fn tier(&self, page: Page) -> Option<Tier> {
        let primary = self.primary_tier(page)?;
        Some(self.replicas[page].map_or(primary, |_| Tier::Remote))
    }

    /// An entry that the page has already must stand for the same content.
    fn insert(&mut self, page: Page, entry: Entry) -> bool {
        if !self.map.reserve(Entries, page) {
            return false;
        }
        let mut old = self.entry(page);
        if old
            .and_then(on_disk_as)
            .is_none_or(|it| Some(it) != on_disk_as(entry))
        {
            self.set_replica(page, None);
        }
        self.end_claim(page);
        // A whole record that is replaced by another stays in its group's index.
        if old.and_then(Entry::codec).is_none() || entry.codec().is_none() {
            old.inspect(|old| self.shares.handle_remove(page, *old));
            self.shares.handle_insert(page, entry);
        }
        if let Some(old) = old.take_if(|_| !has(Guard::PublishBeforeFreeing)) {
            self.free(page, old);
        }
        self.map.set(Entries, page, entry);
        old.inspect(|old| self.free(page, *old));
        self.release_base(page);
        true
    }

    fn remove(&mut self, page: Page) {
        self.set_replica(page, None);
        if let Some(old) = self.entry(page) {
            self.end_claim(page);
            self.map.clear(Entries, page);
            self.shares.handle_remove(page, old);
            self.free(page, old);
            self.release_base(page);
        }
    }

    fn free(&mut self, page: Page, entry: Entry) {
        match entry.place() {
            Some(place) => self.space.free(Address::primary(page, place)),
            None => self.shares.release(entry),
        }
    }

    fn pages_from(&self, first: Page) -> impl Iterator<Item = Page> {
        self.map.pages_from(Entries, first)
    }

    fn pool_pages(&self) -> u64 {
        self.space.pool_frames() + self.shares.pool_frames()
    }

    fn is_shared(&self, page: Page) -> bool {
        self.shares.tier(page).is_some()
    }

    fn is_zero(&self, page: Page) -> bool {
        self.entry(page) == Some(Entry::Filled(0))
    }

    fn fits_pool(&self, page: Page) -> bool {
        let whole = match self.entry(page) {
            Some(Entry::Shared { share, record, .. }) => self.shares.store(share).entry(record),
            entry => self.base(page).or(entry),
        };
        whole
            .and_then(Entry::codec)
            .is_some_and(|it| it != Codec::None)
    }
}
