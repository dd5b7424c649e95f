//! The records that pages share.
//!
//! It is stored as a VM is whose pages are all evicted: it has a page map, a pool, keys and segments of
//! its own. So no VM's exit takes a shared record with it, and its members' evictors clean and migrate
//! it with the code that they use for their own records.

use std::io;
use std::mem;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use ebb_policy::pager::{Fingerprint, PageMap, Pager};
use ebb_policy::{Page, Tier as Kind};
use ebb_protocol::plugin::Secret;
use parking_lot::{Mutex, MutexGuard};

use super::Scope;
use super::catalog::Catalog;
use crate::config::Tuning;
use crate::format::VmDir;
use crate::format::entry::Entry;
use crate::store::codec::ContentSum;
use crate::store::{Address, Error, Keys, Owner, PageTable, Tiers, VmTiers};

pub struct SharedStore {
    pub scope: Scope,
    pub dir: VmDir,
    pub tiers: VmTiers,
    /// After a restart, unknown until a member has connected.
    keys: OnceLock<Arc<Keys>>,
    /// Held by the one evictor that gives records their places.
    pub writing: Mutex<()>,
    /// Taken before `pager`.
    catalog: Mutex<Catalog>,
    /// Each record is a page, which is absent, or loading while anyone reads it.
    pager: Mutex<Pager<PageTable>>,
    /// How many of its members' entries name its records, and how many of those are in the pool.
    pub(super) entries: AtomicU64,
    pub(super) entries_in_pool: AtomicU64,
    /// Counts the times that records have come, or changed tiers.
    changes: AtomicU64,
}

fn sum_of(table: &PageTable, record: Page) -> Option<ContentSum> {
    Some(ContentSum::of(record, table.entry(record)?.checksum()?))
}

impl SharedStore {
    /// Opens a folder, which may be new. Its records all stay until [`Self::end_restoring`].
    pub(super) fn open(
        dir: VmDir,
        serial: u64,
        scope: Scope,
        tiers: &Arc<Tiers>,
        tuning: &Tuning,
    ) -> Result<Self, Error> {
        let tiers = VmTiers::open(&dir, Owner { id: dir.id, serial }, tiers, tuning)?;
        let table = PageTable::open(&dir, tiers.clone(), Vec::new())?;
        let mut catalog = Catalog::default();
        for record in table.pages_from(Page(0)) {
            catalog.restore(record, sum_of(&table, record).ok_or(Error::Misplaced)?);
        }
        Ok(Self {
            scope,
            dir,
            tiers,
            keys: OnceLock::new(),
            writing: Mutex::default(),
            catalog: Mutex::new(catalog),
            pager: Mutex::new(Pager::new(table, tuning.pager_options())),
            entries: AtomicU64::new(0),
            entries_in_pool: AtomicU64::new(0),
            changes: AtomicU64::new(0),
        })
    }

    /// Frees the last daemon's records that no page map has named.
    pub(super) fn end_restoring(&self) {
        let restored = mem::take(&mut self.catalog.lock().restored);
        restored.into_iter().for_each(|record| self.release(record));
    }

    pub fn unlock(&self, secret: &Secret) -> io::Result<()> {
        let keys = Keys::new(self.tiers.owner, secret, self.scope.is_encrypted)?;
        self.keys.get_or_init(|| Arc::new(keys));
        Ok(())
    }

    pub fn is_unlocked(&self) -> bool {
        self.keys.get().is_some()
    }

    pub fn keys(&self) -> &Arc<Keys> {
        (self.keys.get()).expect("a session unlocks its VM's stores, and joins no locked one")
    }

    pub fn pager(&self) -> MutexGuard<'_, Pager<PageTable>> {
        self.pager.lock()
    }

    /// Copies back the files that have been deleted. Returns whether any had.
    pub(super) fn repair_files(&self) -> Result<bool, crate::Error> {
        Ok(self.tiers.pool.repair()? | self.pager().map_mut().repair(&self.dir)?)
    }

    pub fn changes(&self) -> u64 {
        self.changes.load(Ordering::Relaxed)
    }

    pub fn note_change(&self) {
        self.changes.fetch_add(1, Ordering::Relaxed);
    }

    pub fn record_count(&self) -> u64 {
        self.catalog.lock().count()
    }

    pub fn tier_of(&self, record: Page) -> Option<Kind> {
        self.pager().map().tier(record)
    }

    pub fn contains(&self, sum: ContentSum) -> bool {
        self.catalog.lock().find(sum).is_some()
    }

    /// Takes a reference to the record with this sum.
    pub fn find(&self, sum: ContentSum) -> Option<Page> {
        let mut catalog = self.catalog.lock();
        catalog.find(sum).inspect(|it| catalog.add_reference(*it))
    }

    /// Takes a reference to a new record, which the holder of `writing` writes and then lists.
    pub fn allocate(&self, fingerprint: Fingerprint) -> Option<Page> {
        self.catalog.lock().allocate(fingerprint)
    }

    /// Lets [`Self::find`] find a new record, if it has been written.
    pub fn list(&self, record: Page) {
        let mut catalog = self.catalog.lock();
        if let Some(sum) = sum_of(self.pager().map(), record) {
            catalog.list(record, sum);
            self.note_change();
        }
    }

    pub fn fingerprint(&self, record: Page) -> Option<Fingerprint> {
        self.catalog.lock().items[record].fingerprint
    }

    pub fn set_fingerprint(&self, record: Page, fingerprint: Fingerprint) {
        self.catalog.lock().items[record].fingerprint = Some(fingerprint);
    }

    /// Whether a guest has wanted the record since this was last asked.
    pub fn take_use(&self, record: Page) -> bool {
        mem::take(&mut self.catalog.lock().items[record].is_used)
    }

    /// Takes a reference, if the record is written and has this sum. Returns whether it did.
    pub fn add_reference(&self, record: Page, sum: ContentSum) -> bool {
        let mut catalog = self.catalog.lock();
        let is_there = sum_of(self.pager().map(), record) == Some(sum);
        if is_there {
            catalog.add_reference(record);
        }
        is_there
    }

    pub fn release(&self, record: Page) {
        let mut catalog = self.catalog.lock();
        if catalog.release(record) {
            let mut pager = self.pager();
            catalog.remove(record, sum_of(pager.map(), record));
            pager.edit_entry(record, |table| table.remove(record));
        }
    }

    /// The caller has a reference to the record, which is written.
    pub fn lease(self: &Arc<Self>, record: Page) -> Lease {
        let mut catalog = self.catalog.lock();
        catalog.add_reference(record);
        catalog.items[record].is_used = true;
        let mut pager = self.pager();
        if catalog.add_reader(record) {
            pager.begin_load(record);
        }
        Lease {
            store: Arc::clone(self),
            record,
            entry: pager
                .map()
                .entry(record)
                .expect("a reference keeps a record"),
            replica: pager.map().replica(record),
        }
    }
}

/// Keeps a shared record in its place, so that it can be read.
pub struct Lease {
    pub store: Arc<SharedStore>,
    pub record: Page,
    pub entry: Entry,
    pub replica: Option<Address>,
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut catalog = self.store.catalog.lock();
        if catalog.remove_reader(self.record) {
            // The record stays stored, as a page does that could not be read.
            self.store.pager().handle_read_error(self.record);
        }
        drop(catalog);
        self.store.release(self.record);
    }
}
