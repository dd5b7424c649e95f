//! Rebuilds a set of records from its page map.

use std::sync::Arc;

use foldhash::HashMap;

use super::{Bases, Damage, MapFile, Records, SharedStore, Shares, Space};
use crate::pager::PageMap;
use crate::store::guards::{Guard, has};
use crate::store::{Address, ContentSum, Entry, Place, ShareId};
use crate::{Page, PageTable};

impl<S: Space> Records<S> {
    /// Opens a page map, which may be new. It marks the space of its records as used, and takes its
    /// references to `stores`. A store that no entry refers to need not be among those.
    pub fn open(
        map: S::Map,
        space: S,
        stores: Vec<(ShareId, Arc<SharedStore<S>>)>,
    ) -> Result<Self, S::Error> {
        let mut records = Self {
            map,
            space,
            replicas: PageTable::default(),
            shares: Shares::default(),
            base_count: 0,
            claims: HashMap::default(),
            remote_turn: 0,
        };
        for (id, store) in stores {
            records.shares.join(id, store);
        }
        // These were kept for deltas that were never published.
        for page in Vec::from_iter(records.map.pages_from(Bases, Page(0))) {
            match records.is_delta(page) {
                true => records.base_count += 1,
                false => records.map.clear(Bases, page),
            }
        }
        let mut references = Vec::new();
        let outcome = records.restore_all(&mut references);
        for (page, entry) in references {
            match outcome {
                Ok(()) => records.shares.handle_insert(page, entry),
                Err(_) => records.shares.release(entry),
            }
        }
        outcome.map(|()| records)
    }

    /// Lists the references that it takes.
    fn restore_all(&self, references: &mut Vec<(Page, Entry)>) -> Result<(), S::Error> {
        let mut slots = Vec::new();
        for page in self.pages_from(Page(0)) {
            let entry = self.entry(page).ok_or(Damage::Misplaced)?;
            self.restore(page, entry)?;
            match (entry, entry.place()) {
                (Entry::Shared { .. }, _) => references.push((page, entry)),
                (_, Some(Place::Pool(slot))) => slots.push(slot),
                _ => {}
            }
        }
        self.space.end_restoring(slots)
    }

    fn restore(&self, page: Page, entry: Entry) -> Result<(), S::Error> {
        let restore = |place| self.space.restore(Address::primary(page, place));
        match entry {
            Entry::Filled(_) => Ok(()),
            Entry::Record { place, .. } => restore(place),
            Entry::Delta { place, .. } => {
                let base = self.base(page).and_then(Entry::place);
                if has(Guard::RestoreBases) {
                    restore(base.ok_or(Damage::Misplaced)?)?;
                }
                restore(place)
            }
            Entry::Shared {
                share,
                record,
                checksum,
            } => {
                let (store, sum) = (self.shares.find(share), ContentSum::of(page, checksum));
                let is_there = store.is_some_and(|store| store.restore_reference(record, sum));
                Ok(is_there.then_some(()).ok_or(Damage::UnknownShare)?)
            }
        }
    }
}
