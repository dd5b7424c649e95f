//! What is known of each shared record, beside its place. All of it is rebuilt after a restart.

use std::collections::{BTreeMap, BTreeSet};

use ebb_policy::pager::Fingerprint;
use ebb_policy::{Page, PageTable};
use foldhash::HashMap;

use crate::format::map_file::MAX_PAGES;
use crate::store::codec::ContentSum;

#[derive(Clone, Copy, Default)]
pub struct Item {
    /// The entries that name it, and whoever is about to make one or to read it.
    references: u32,
    /// Unknown after a restart, until the record has been read.
    pub fingerprint: Option<Fingerprint>,
    /// Whether a guest has wanted it since it was last due to leave the pool.
    pub is_used: bool,
}

/// Records are numbered like pages.
#[derive(Default)]
pub struct Catalog {
    pub items: PageTable<Item>,
    /// A record whose sum another has already is not listed, and so gains no references.
    by_sum: BTreeMap<ContentSum, Page>,
    /// The numbers below `end` that no record has.
    free: BTreeSet<Page>,
    end: Page,
    /// How many reads of each record are under way.
    readers: HashMap<Page, u32>,
    /// The records of the last daemon, while some page map that names them may be unread.
    pub restored: Vec<Page>,
}

impl Catalog {
    /// Records come in ascending order.
    pub fn restore(&mut self, record: Page, sum: ContentSum) {
        self.free.extend((self.end.0..record.0).map(Page));
        self.end = Page(record.0 + 1);
        self.restored.push(record);
        self.add_reference(record);
        self.list(record, sum);
    }

    pub fn count(&self) -> u64 {
        u64::from(self.end.0) - self.free.len() as u64
    }

    /// The lowest free number, with one reference.
    pub fn allocate(&mut self, fingerprint: Fingerprint) -> Option<Page> {
        let unused = Some(self.end).filter(|end| end.0 < MAX_PAGES);
        let record = self.free.pop_first().or(unused)?;
        self.end = self.end.max(Page(record.0 + 1));
        self.items[record] = Item {
            references: 1,
            fingerprint: Some(fingerprint),
            is_used: false,
        };
        Some(record)
    }

    pub fn list(&mut self, record: Page, sum: ContentSum) {
        self.by_sum.entry(sum).or_insert(record);
    }

    pub fn find(&self, sum: ContentSum) -> Option<Page> {
        self.by_sum.get(&sum).copied()
    }

    pub fn add_reference(&mut self, record: Page) {
        let references = &mut self.items[record].references;
        *references = references.saturating_add(1);
    }

    /// Returns whether that was the last. A count that has overflowed never falls.
    pub fn release(&mut self, record: Page) -> bool {
        let references = &mut self.items[record].references;
        *references -= u32::from(*references < u32::MAX);
        *references == 0
    }

    /// Forgets a record with no references. One that was never written has no `sum`.
    pub fn remove(&mut self, record: Page, sum: Option<ContentSum>) {
        if let Some(sum) = sum.filter(|sum| self.find(*sum) == Some(record)) {
            self.by_sum.remove(&sum);
        }
        self.items[record] = Item::default();
        self.free.insert(record);
    }

    /// Returns whether it is the only reader.
    pub fn add_reader(&mut self, record: Page) -> bool {
        let readers = self.readers.entry(record).or_default();
        *readers += 1;
        *readers == 1
    }

    /// Returns whether it was the last.
    pub fn remove_reader(&mut self, record: Page) -> bool {
        let others = self.readers.remove(&record).map_or(0, |count| count - 1);
        self.readers
            .extend((others > 0).then_some((record, others)));
        others == 0
    }
}
