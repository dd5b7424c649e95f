//! The records that pages share.
//!
//! A store is an owner like a VM, with a page map, a pool, keys and segments of its own. So no VM's exit
//! takes a shared record with it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use ebb_protocol::DedupGroup;
use parking_lot::{Mutex, MutexGuard};

use super::directory::{Listing, Member};
use super::{Catalog, Group, Owner, Source, Space};
use crate::pager::{Fingerprint, PageMap};
use crate::store::guards::{Guard, has};
use crate::store::{Address, ContentSum, Draft, Entry, ShareId, Tag};
use crate::{Page, Tier};

/// How many references are given up under one hold of the lock.
const RELEASES_AT_ONCE: usize = 256;

pub struct SharedStore<S: Space> {
    space: S,
    /// `None` if it is one VM's alone.
    group_name: Option<DedupGroup>,
    catalog: Mutex<Catalog<S>>,
    /// The index of its group, once a member has named it.
    group: Mutex<Option<Arc<Group>>>,
    /// How many of its members' entries name its records, and how many of those are in the pool.
    pub(super) entries: AtomicU64,
    pub(super) entries_in_pool: AtomicU64,
}

impl<S: Space> SharedStore<S> {
    /// Opens a page map, which may be new. Its records all stay until [`Self::end_restoring`].
    pub fn open(map: S::Map, space: S, group_name: Option<DedupGroup>) -> Result<Self, S::Error> {
        Ok(Self {
            catalog: Mutex::new(Catalog::open(map, space.clone())?),
            space,
            group_name,
            group: Mutex::default(),
            entries: AtomicU64::new(0),
            entries_in_pool: AtomicU64::new(0),
        })
    }

    /// Frees the last daemon's records that no page map has named.
    pub fn end_restoring(&self) {
        let mut catalog = self.catalog.lock();
        for records in std::mem::take(&mut catalog.restored).chunks(RELEASES_AT_ONCE) {
            records.iter().for_each(|record| catalog.release(*record));
            MutexGuard::bump(&mut catalog);
        }
    }

    pub fn space(&self) -> &S {
        &self.space
    }

    pub fn catalog(&self) -> &Mutex<Catalog<S>> {
        &self.catalog
    }

    /// Says whether any member's pool is worth zstd.
    pub fn set_dense(&self, is_dense: bool) {
        self.catalog.lock().outlook.wants_dense_codec = is_dense;
    }

    pub(super) fn group_name(&self) -> Option<DedupGroup> {
        self.group_name
    }

    pub(super) fn set_group(&self, group: &Arc<Group>) {
        *self.group.lock() = Some(Arc::clone(group));
    }

    pub(super) fn entry(&self, record: Page) -> Option<Entry> {
        self.catalog.lock().records().entry(record)
    }

    pub(super) fn tier_of(&self, record: Page) -> Option<Tier> {
        self.catalog.lock().records().tier(record)
    }

    pub(in crate::store) fn is_on_device(&self, record: Page) -> bool {
        self.tier_of(record).is_some_and(|tier| tier != Tier::Pool)
    }

    /// Whether it has a record that may be a page with these hashes.
    pub(super) fn may_hold(&self, sum: ContentSum, tag: Tag) -> bool {
        let catalog = self.catalog.lock();
        (catalog.find(sum)).is_some_and(|record| catalog.items[record].tag.may_equal(tag))
    }

    /// Takes a reference to a new record, which is yet to be written, unless one has the draft's sum.
    pub(in crate::store) fn allocate(
        &self,
        draft: &Draft,
        fingerprint: Fingerprint,
    ) -> Option<Page> {
        let mut catalog = self.catalog.lock();
        let is_new = catalog.find(draft.sum()).is_none();
        is_new.then(|| catalog.allocate(fingerprint, draft.tag))?
    }

    /// Moves a record that the caller has a reference to, if its draft has been written.
    pub(in crate::store) fn replace(&self, draft: &Draft) {
        if let Some(entry) = draft.entry() {
            self.catalog.lock().replace(draft.page, entry, true);
        }
    }

    /// Takes a reference, if the record is there and has this sum. Returns whether it did.
    pub(super) fn restore_reference(&self, record: Page, sum: ContentSum) -> bool {
        let mut catalog = self.catalog.lock();
        let is_there = catalog.sum_of(record) == Some(sum);
        if is_there {
            catalog.add_reference(record);
        }
        is_there
    }

    pub(in crate::store) fn release(&self, record: Page) {
        self.catalog.lock().release(record);
    }

    /// For a guest's read. The caller has a reference to the record.
    pub(super) fn lease(self: &Arc<Self>, record: Page) -> Arc<Lease<S>> {
        let mut catalog = self.catalog.lock();
        catalog.items[record].is_used = true;
        self.lease_in(&mut catalog, record)
    }

    /// The record with this sum, if its fingerprint is not known.
    pub(in crate::store) fn lease_if_unknown(
        self: &Arc<Self>,
        sum: ContentSum,
    ) -> Option<Arc<Lease<S>>> {
        let mut catalog = self.catalog.lock();
        let record = (catalog.find(sum)).filter(|it| catalog.items[*it].fingerprint.is_none())?;
        Some(self.lease_in(&mut catalog, record))
    }

    fn lease_in(self: &Arc<Self>, catalog: &mut Catalog<S>, record: Page) -> Arc<Lease<S>> {
        catalog.add_reference(record);
        catalog.add_reader(record);
        Arc::new(Lease {
            store: Arc::clone(self),
            record,
            entry: (catalog.records().entry(record)).expect("a reference keeps a record"),
            replica: catalog.records().replica(record),
        })
    }
}

/// Keeps a shared record in its place, so that it can be read.
pub struct Lease<S: Space> {
    store: Arc<SharedStore<S>>,
    record: Page,
    entry: Entry,
    replica: Option<Address>,
}

impl<S: Space> Lease<S> {
    pub fn store(&self) -> &Arc<SharedStore<S>> {
        &self.store
    }

    /// The number that its store knows it by.
    pub fn record(&self) -> Page {
        self.record
    }

    /// The record, as the page of its store that it is.
    pub(in crate::store) fn source(self: &Arc<Self>) -> Source<S> {
        self.source_for(self.record, self.entry.checksum().unwrap_or_default())
    }

    /// The record, as a member's page with this checksum.
    pub(super) fn source_for(self: &Arc<Self>, page: Page, page_checksum: u32) -> Source<S> {
        let mut entry = self.entry;
        if let Entry::Record { checksum, .. } = &mut entry {
            *checksum = page_checksum;
        }
        Source {
            replica: self.replica,
            lease: Some(Arc::clone(self)),
            ..Source::private(page, entry)
        }
    }

    pub(in crate::store) fn set_fingerprint(&self, fingerprint: Fingerprint) {
        self.store.catalog.lock().items[self.record].fingerprint = Some(fingerprint);
    }
}

impl<S: Space> Drop for Lease<S> {
    fn drop(&mut self) {
        let mut catalog = self.store.catalog.lock();
        catalog.remove_reader(self.record);
        catalog.release(self.record);
    }
}

/// What a store has for a page.
#[derive(Clone, Copy, Debug)]
pub enum Match {
    /// Its equal. The entry stands for a reference that has been taken.
    Equal(Entry),
    /// Another page with the same sum.
    Distinct,
    /// Nothing that could be written or read.
    Unknown,
}

impl Match {
    pub fn record(&self) -> Option<Page> {
        match self {
            Self::Equal(Entry::Shared { record, .. }) => Some(*record),
            _ => None,
        }
    }
}

/// One VM's place in a store. The VM does not leave the store while anyone else holds this.
pub struct Membership<S: Space> {
    id: ShareId,
    store: Arc<SharedStore<S>>,
    member: Member,
}

impl<S: Space> Membership<S> {
    pub(super) fn new(id: ShareId, store: Arc<SharedStore<S>>) -> Self {
        let member = store.catalog.lock().referrers.join();
        Self { id, store, member }
    }

    pub fn id(&self) -> ShareId {
        self.id
    }

    pub fn store(&self) -> &Arc<SharedStore<S>> {
        &self.store
    }

    /// Lets others find a new record, if its draft has been written.
    pub(in crate::store) fn publish(&self, draft: &Draft) {
        let (mut catalog, Some(entry)) = (self.store.catalog.lock(), draft.entry()) else {
            return;
        };
        let is_set = catalog.replace(draft.page, entry, true);
        catalog.settle(draft, is_set);
        if is_set {
            catalog.list(draft.page, draft.sum());
            if let Some(group) = &*self.store.group.lock() {
                group.handle_shared(draft.sum(), draft.tag);
            }
        }
    }

    /// Takes a reference to the record with the draft's sum, if that has this fingerprint.
    pub(in crate::store) fn refer(&self, draft: &Draft, fingerprint: Fingerprint) -> Match {
        let mut catalog = self.store.catalog.lock();
        let found = catalog.find(draft.sum());
        let Some((record, known)) = found.and_then(|it| Some((it, catalog.items[it].fingerprint?)))
        else {
            return Match::Unknown;
        };
        if known != fingerprint && has(Guard::CompareFingerprints) {
            return Match::Distinct;
        }
        catalog.add_reference(record);
        Match::Equal(Entry::Shared {
            share: self.id,
            record,
            checksum: draft.checksum,
        })
    }

    /// The page's entry names this record from now on. Returns the tier that has it.
    pub(super) fn add_referrer(&self, page: Page, record: Page) -> Tier {
        let mut catalog = self.store.catalog.lock();
        catalog.referrers.insert(Listing {
            key: record.0,
            member: self.member,
            page,
            tag: Tag::UNKNOWN,
        });
        (catalog.records().tier(record)).expect("a reference keeps a record")
    }

    pub(super) fn remove_referrer(&self, page: Page, record: Page) {
        let mut catalog = self.store.catalog.lock();
        catalog.referrers.remove(record.0, self.member, page);
    }

    /// Up to `count` pages whose records have changed tiers.
    pub(super) fn take_moved(&self, count: usize) -> Vec<Page> {
        self.store
            .catalog
            .lock()
            .referrers
            .take_due(self.member, count)
    }
}

impl<S: Space> Drop for Membership<S> {
    fn drop(&mut self) {
        self.store.catalog.lock().referrers.leave(self.member);
    }
}
