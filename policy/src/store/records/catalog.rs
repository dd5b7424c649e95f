//! A shared store's records, and what is known of each beside its place.
//!
//! Records are numbered like pages. Members' entries name them by number, so a shared record moves by
//! one atomic store, like any other.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use foldhash::HashMap;

use super::directory::Directory;
use super::{Damage, MapFile, Outlook, Owner, Records, Space};
use crate::pager::{Fingerprint, PageMap, count_in};
use crate::store::guards::{Guard, has};
use crate::store::{ContentSum, Tag};
use crate::{Page, PageTable};

#[derive(Clone, Copy, Default)]
pub(super) struct Item {
    /// The entries that name it, and whoever is about to make one or to read it.
    references: u32,
    /// Both are unknown after a restart.
    pub fingerprint: Option<Fingerprint>,
    pub tag: Tag,
    /// Whether a guest has wanted it since it was last due to leave the pool.
    pub is_used: bool,
}

pub struct Catalog<S: Space> {
    records: Records<S>,
    pub(super) items: PageTable<Item>,
    /// A record whose sum another has already is not listed, and so gains no references.
    by_sum: BTreeMap<ContentSum, Page>,
    /// The members' entries, by the record that they name. Each hears when that changes tiers.
    pub(super) referrers: Directory,
    /// The numbers below `end` that no record has.
    free: BTreeSet<Page>,
    end: Page,
    /// How many reads of each record are under way.
    readers: HashMap<Page, u32>,
    /// The records of the last daemon, while some page map that names them may be unread.
    pub(super) restored: Vec<Page>,
    pub(super) outlook: Outlook,
}

impl<S: Space> Catalog<S> {
    pub(super) fn open(map: S::Map, space: S) -> Result<Self, S::Error> {
        let mut catalog = Self {
            records: Records::open(map, space, Vec::new())?,
            items: PageTable::default(),
            by_sum: BTreeMap::new(),
            referrers: Directory::default(),
            free: BTreeSet::new(),
            end: Page(0),
            readers: HashMap::default(),
            restored: Vec::new(),
            outlook: Outlook::default(),
        };
        for record in Vec::from_iter(catalog.records.pages_from(Page(0))) {
            let sum = catalog.sum_of(record).ok_or(Damage::Misplaced)?;
            catalog.free.extend((catalog.end.0..record.0).map(Page));
            catalog.end = Page(record.0 + 1);
            catalog.list(record, sum);
            catalog.count(record, 1);
            if has(Guard::KeepRestoredRecords) {
                catalog.restored.push(record);
                catalog.add_reference(record);
            }
        }
        Ok(catalog)
    }

    pub(super) fn record_count(&self) -> u64 {
        u64::from(self.end.0) - self.free.len() as u64
    }

    /// `None` until it has been written.
    pub(super) fn sum_of(&self, record: Page) -> Option<ContentSum> {
        Some(ContentSum::of(
            record,
            self.records.entry(record)?.checksum()?,
        ))
    }

    /// The lowest free number, with one reference.
    pub(super) fn allocate(&mut self, fingerprint: Fingerprint, tag: Tag) -> Option<Page> {
        let unused = Some(self.end).filter(|end| end.0 < S::Map::MAX_PAGES);
        let record = self.free.pop_first().or(unused)?;
        self.end = self.end.max(Page(record.0 + 1));
        self.items[record] = Item {
            references: 1,
            fingerprint: Some(fingerprint),
            tag,
            is_used: false,
        };
        Some(record)
    }

    pub(super) fn list(&mut self, record: Page, sum: ContentSum) {
        self.by_sum.entry(sum).or_insert(record);
    }

    pub(super) fn find(&self, sum: ContentSum) -> Option<Page> {
        self.by_sum.get(&sum).copied()
    }

    pub(super) fn add_reference(&mut self, record: Page) {
        let references = &mut self.items[record].references;
        *references = references.saturating_add(1);
    }

    /// The record goes with its last reference. A count that has overflowed never falls.
    pub(super) fn release(&mut self, record: Page) {
        let references = &mut self.items[record].references;
        *references -= u32::from(*references < u32::MAX);
        if *references > 0 {
            return;
        }
        if let Some(sum) = self
            .sum_of(record)
            .filter(|sum| self.find(*sum) == Some(record))
        {
            self.by_sum.remove(&sum);
        }
        self.edit(record, |records| records.remove(record));
        self.items[record] = Item::default();
        self.free.insert(record);
    }

    pub(super) fn add_reader(&mut self, record: Page) {
        *self.readers.entry(record).or_default() += 1;
    }

    pub(super) fn remove_reader(&mut self, record: Page) {
        let others = self.readers.remove(&record).map_or(0, |count| count - 1);
        if others > 0 && has(Guard::CountReaders) {
            self.readers.insert(record, others);
        }
    }

    fn count(&mut self, record: Page, by: i64) {
        if let Some(tier) = self.records.tier(record) {
            let count = count_in(&mut self.outlook.stored, tier);
            *count = count.wrapping_add_signed(by);
        }
    }
}

impl<S: Space> Owner for Catalog<S> {
    type Space = S;

    fn records(&self) -> &Records<S> {
        &self.records
    }

    fn records_mut(&mut self) -> &mut Records<S> {
        &mut self.records
    }

    fn edit<T>(&mut self, record: Page, edit: impl FnOnce(&mut Records<S>) -> T) -> T {
        let before = self.records.tier(record);
        self.count(record, -1);
        let outcome = edit(&mut self.records);
        self.count(record, 1);
        if self.records.tier(record) != before {
            self.referrers.notify_all(record.0, Tag::UNKNOWN);
        }
        outcome
    }

    fn outlook(&self) -> Outlook {
        self.outlook
    }

    fn is_being_read(&self, record: Page) -> bool {
        self.readers.contains_key(&record)
    }

    fn take_use(&mut self, record: Page) -> bool {
        mem::take(&mut self.items[record].is_used)
    }
}
