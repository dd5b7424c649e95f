//! One VM's side of deduplication: its records in the index, and its references to shared ones.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ebb_policy::{Page, PageTable, Tier as Kind};

use super::{Index, SharedStore};
use crate::format::entry::{Entry, ShareId};
use crate::store::codec::ContentSum;

/// What deduplication knows of a page's entry.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Mark {
    #[default]
    None,
    /// The index has its sum, on its behalf.
    Indexed,
    /// The shared record with its sum has other content.
    Distinct,
    /// Its record was in this tier when it was last looked at. The pager's totals need an answer that
    /// changes only under the pager's lock.
    Shared(Kind),
}

struct Membership {
    id: ShareId,
    store: Arc<SharedStore>,
    entries: u64,
    entries_in_pool: u64,
}

#[derive(Default)]
pub struct Shares {
    /// `None` while deduplication is off.
    index: Option<Arc<Index>>,
    memberships: Vec<Membership>,
    marks: PageTable<Mark>,
    /// Whether some private record has a sum that the index had already.
    has_twins: bool,
}

impl Shares {
    pub fn index(&self) -> Option<&Arc<Index>> {
        self.index.as_ref()
    }

    /// Every entry must have gone through [`Self::unindex`], if others go on using the old index.
    pub fn set_index(&mut self, index: Option<Arc<Index>>) {
        (self.index, self.has_twins) = (index, true);
    }

    pub fn join(&mut self, id: ShareId, store: Arc<SharedStore>) {
        self.memberships.push(Membership {
            id,
            store,
            entries: 0,
            entries_in_pool: 0,
        });
    }

    /// No entry may name the store's records any more.
    pub fn leave(&mut self, id: ShareId) {
        self.memberships.retain(|it| it.id != id);
    }

    pub fn stores(&self) -> impl Iterator<Item = (ShareId, &Arc<SharedStore>)> {
        self.memberships.iter().map(|it| (it.id, &it.store))
    }

    pub fn store(&self, id: ShareId) -> Option<&Arc<SharedStore>> {
        self.stores().find(|it| it.0 == id).map(|it| it.1)
    }

    /// The store of the index's group.
    pub fn current(&self) -> Option<(ShareId, Arc<SharedStore>)> {
        let group = self.index.as_ref()?.group;
        let (id, store) = self.stores().find(|(_, it)| it.scope.group == group)?;
        Some((id, Arc::clone(store)))
    }

    /// A store of a group that the VM has left, and has no more records in.
    pub fn unneeded(&self) -> Option<ShareId> {
        let current = self.current().map(|(id, _)| id);
        let mut others = self.memberships.iter().filter(|it| Some(it.id) != current);
        others.find(|it| it.entries == 0).map(|it| it.id)
    }

    /// The VM's fair part of the shared pools: each entry that they serve pays the same.
    pub fn pool_frames(&self) -> u64 {
        let part = |it: &Membership| {
            let all = it.store.entries_in_pool.load(Relaxed).max(1);
            (it.store.tiers.pool.used_frames() * it.entries_in_pool).div_ceil(all)
        };
        self.memberships.iter().map(part).sum()
    }

    /// The VM's shared entries, and its fair part of the records that they name.
    pub fn entries_and_records(&self) -> (u64, u64) {
        self.memberships
            .iter()
            .fold((0, 0), |(entries, records), it| {
                let all = it.store.entries.load(Relaxed).max(1);
                let part = it.store.record_count() * it.entries / all;
                (entries + it.entries, records + part.min(it.entries))
            })
    }

    pub fn take_has_twins(&mut self) -> bool {
        mem::take(&mut self.has_twins)
    }

    pub fn is_indexed(&self, page: Page) -> bool {
        self.marks[page] == Mark::Indexed
    }

    pub fn is_distinct(&self, page: Page) -> bool {
        self.marks[page] == Mark::Distinct
    }

    pub fn tier(&self, page: Page) -> Option<Kind> {
        match self.marks[page] {
            Mark::Shared(kind) => Some(kind),
            _ => None,
        }
    }

    /// `entry` has become the page's, and any reference that it stands for has been taken.
    pub fn handle_insert(&mut self, page: Page, entry: Entry) {
        match entry {
            Entry::Record { checksum, .. } if self.marks[page] == Mark::None => {
                match self
                    .index
                    .as_ref()
                    .map(|it| it.insert(ContentSum::of(page, checksum)))
                {
                    Some(true) => self.marks[page] = Mark::Indexed,
                    Some(false) => self.has_twins = true,
                    None => {}
                }
            }
            Entry::Shared { share, record, .. } => {
                let kind = self.store(share).and_then(|store| store.tier_of(record));
                let kind = kind.expect("a reference keeps a record");
                self.marks[page] = Mark::Shared(kind);
                self.count(share, kind, 1);
            }
            _ => {}
        }
    }

    /// `entry` is the page's no more.
    pub fn handle_remove(&mut self, page: Page, entry: Entry) {
        // Writing to the table would allocate.
        if self.marks[page] == Mark::None {
            return;
        }
        match (mem::take(&mut self.marks[page]), entry, &self.index) {
            (Mark::Indexed, Entry::Record { checksum, .. }, Some(index)) => {
                index.remove(ContentSum::of(page, checksum));
            }
            (Mark::Shared(kind), Entry::Shared { share, .. }, _) => self.count(share, kind, -1),
            _ => {}
        }
    }

    /// Takes the page's private record out of the index.
    pub fn unindex(&mut self, page: Page, entry: Entry) {
        if matches!(entry, Entry::Record { .. }) {
            self.handle_remove(page, entry);
        }
    }

    /// The page's private record need not be compared again.
    pub fn mark_distinct(&mut self, page: Page, entry: Entry) {
        self.handle_remove(page, entry);
        self.marks[page] = Mark::Distinct;
    }

    fn count(&mut self, share: ShareId, kind: Kind, by: i64) {
        for it in self.memberships.iter_mut().filter(|it| it.id == share) {
            let in_pool = by * i64::from(kind == Kind::Pool);
            it.entries = it.entries.wrapping_add_signed(by);
            it.entries_in_pool = it.entries_in_pool.wrapping_add_signed(in_pool);
            it.store.entries.fetch_add(by.cast_unsigned(), Relaxed);
            it.store
                .entries_in_pool
                .fetch_add(in_pool.cast_unsigned(), Relaxed);
        }
    }
}
