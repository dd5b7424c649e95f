//! Where each of a VM's stored pages is: the page map's entries, the bases of its deltas, and its
//! replicas in remote RAM.

use std::io;
use std::sync::Arc;

use ebb_policy::pager::PageMap;
use ebb_policy::{Page, Tier as Kind};

use super::codec::ContentSum;
use super::dedup::{SharedStore, Shares};
use super::{Address, Error, VmTiers};
use crate::config::Codec;
use crate::error::At;
use crate::format::VmDir;
use crate::format::entry::{Entry, Place, ShareId, Version};
use crate::format::map_file::MapFile;
use crate::format::map_file::Part::{Bases, Entries};
use crate::sabotage::crash_point;

pub struct PageTable {
    map: MapFile,
    /// Losing these costs only time, so they are not kept across a restart.
    replicas: ebb_policy::PageTable<Option<Version>>,
    tiers: VmTiers,
    shares: Shares,
}

impl PageTable {
    /// Opens a page map, marks the space of its records as used, and takes its references to `stores`.
    pub fn open(
        dir: &VmDir,
        tiers: VmTiers,
        stores: Vec<(ShareId, Arc<SharedStore>)>,
    ) -> Result<Self, Error> {
        let mut table = Self {
            map: MapFile::open(dir.open_map()?).at("read the page map in", &dir.path)?,
            replicas: ebb_policy::PageTable::default(),
            tiers,
            shares: Shares::default(),
        };
        stores
            .into_iter()
            .for_each(|(id, store)| table.shares.join(id, store));
        for page in Vec::from_iter(table.map.pages_from(Bases, Page(0))) {
            if !table.is_delta(page) {
                table.map.clear(Bases, page);
            }
        }
        let (mut slots, mut references) = (Vec::new(), Vec::new());
        for page in table.pages_from(Page(0)) {
            match table.restore(page)? {
                Some(entry @ Entry::Shared { .. }) => references.push((page, entry)),
                Some(Entry::Record {
                    place: Place::Pool(slot),
                    ..
                }) => slots.push(slot),
                _ => {}
            }
        }
        let pool = &table.tiers.pool;
        pool.release_all_but(slots)
            .at("tidy the pool in", &dir.path)?;
        references
            .into_iter()
            .for_each(|(page, entry)| table.shares.handle_insert(page, entry));
        Ok(table)
    }

    fn restore(&self, page: Page) -> Result<Option<Entry>, Error> {
        let (entry, mut base) = (self.entry(page), None);
        match entry {
            Some(Entry::Shared {
                share,
                record,
                checksum,
            }) => {
                let (store, sum) = (self.shares.store(share), ContentSum::of(page, checksum));
                let is_there = store.is_some_and(|store| store.add_reference(record, sum));
                return is_there.then_some(entry).ok_or(Error::UnknownShare);
            }
            Some(Entry::Delta { .. }) => {
                base = Some(self.base_address(page).ok_or(Error::Misplaced)?)
            }
            _ => {}
        }
        for address in self.primary(page).into_iter().chain(base) {
            let tier = self.tiers.get(address.place.tier_id());
            let tier = tier.ok_or(match address.place {
                Place::Remote(..) => Error::UnknownRemote,
                _ => Error::UnknownDisk,
            })?;
            tier.restore(self.tiers.owner, address)?;
        }
        Ok(entry)
    }

    pub fn shares(&self) -> &Shares {
        &self.shares
    }

    pub fn shares_mut(&mut self) -> &mut Shares {
        &mut self.shares
    }

    /// Copies the page map back into `dir`, if it has been deleted or moved. Returns whether it had.
    pub fn repair(&mut self, dir: &VmDir) -> Result<bool, crate::Error> {
        let is_lost = dir.has_lost_map(self.map.file());
        if is_lost {
            self.map.put_back(dir)?;
        }
        Ok(is_lost)
    }

    /// How much more the page map may grow, in a VM with this many pages.
    pub fn growth_bytes(&self, size_pages: u64) -> u64 {
        self.map.growth_bytes(size_pages)
    }

    /// Makes room in the page map for the page's entry.
    pub fn reserve(&mut self, page: Page) -> io::Result<()> {
        self.map.reserve(Entries, page)
    }

    pub fn has_room_for(&self, page: Page) -> bool {
        self.map.has_room_for(Entries, page)
    }

    /// The record that the page's entry names.
    pub fn primary(&self, page: Page) -> Option<Address> {
        Some(Address::primary(page, self.entry(page)?.place()?))
    }

    pub fn is_delta(&self, page: Page) -> bool {
        matches!(self.entry(page), Some(Entry::Delta { .. }))
    }

    /// The record that the page's delta changes, or is about to.
    pub fn base(&self, page: Page) -> Option<Entry> {
        self.map.get(Bases, page)
    }

    pub fn base_address(&self, page: Page) -> Option<Address> {
        Some(Address::primary(page, self.base(page)?.place()?))
    }

    /// Clears the entry of a resident page that has changed, and keeps its whole record on flash as a
    /// base, if `is_wanted` says so of that record. Only [`Self::release_base`] then frees it.
    pub fn keep_base(&mut self, page: Page, is_wanted: impl FnOnce(Entry) -> bool) {
        let Some(entry) = self
            .entry(page)
            .filter(|_| self.tier(page) == Some(Kind::Ssd))
        else {
            return;
        };
        let whole = self.base(page).unwrap_or(entry);
        if !matches!(whole, Entry::Record { .. })
            || !is_wanted(whole)
            || self.map.reserve(Bases, page).is_err()
        {
            return;
        }
        self.shares.handle_remove(page, entry);
        self.map.set(Bases, page, whole);
        crash_point!("delta-based");
        self.map.clear(Entries, page);
        if entry != whole {
            self.free(page, entry);
        }
    }

    /// Frees the page's base, unless its entry is a delta.
    pub fn release_base(&mut self, page: Page) {
        if let Some(base) = self.base(page).filter(|_| !self.is_delta(page)) {
            self.map.clear(Bases, page);
            self.free(page, base);
        }
    }

    pub fn replica(&self, page: Page) -> Option<Address> {
        let place = Place::Remote(self.replicas[page]?, self.primary(page)?.place.len());
        Some(Address::replica(page, place))
    }

    /// Frees the page's former replica, if it had one.
    pub fn set_replica(&mut self, page: Page, place: Option<Place>) {
        let version = place.and_then(Place::version);
        if self.replicas[page] != version {
            self.replica(page).inspect(|old| self.tiers.free(*old));
            self.replicas[page] = version;
        }
    }

    /// Frees a replica that did not become the page's.
    pub fn free_replica(&self, page: Page, place: Place) {
        self.tiers.free(Address::replica(page, place));
    }

    /// Returns whether the entry was set.
    pub fn insert_or_free(&mut self, page: Page, entry: Entry) -> bool {
        let is_set = self.insert(page, entry);
        if !is_set {
            self.free(page, entry);
        }
        is_set
    }

    /// A replica has turned out to be gone.
    pub fn drop_replica(&mut self, replica: Address) {
        if self.replica(replica.page) == Some(replica) {
            self.set_replica(replica.page, None);
        }
    }

    /// The tier of the page's entry, whether or not it has a replica.
    pub fn primary_tier(&self, page: Page) -> Option<Kind> {
        match self.entry(page)? {
            Entry::Shared { .. } => self.shares.tier(page),
            entry => Some(entry.tier(|disk| self.tiers.shared.kind_of(disk))),
        }
    }

    /// The tier that serves the page now. [`PageMap::tier`] is late to follow a shared record.
    pub fn serving_tier(&self, page: Page) -> Option<Kind> {
        match self.entry(page)? {
            Entry::Shared { share, record, .. } => self.shares.store(share)?.tier_of(record),
            _ => self.tier(page),
        }
    }

    /// Where the page is stored, for the log.
    pub fn describe(&self, page: Page) -> String {
        let addresses = self.primary(page).into_iter().chain(self.replica(page));
        let tiers = addresses.filter_map(|address| self.tiers.get(address.place.tier_id()));
        let names = Vec::from_iter(tiers.map(|tier| tier.to_string()));
        match self.entry(page) {
            None => "has no stored copy".into(),
            Some(Entry::Filled(_)) => "is same-filled".into(),
            Some(Entry::Shared { record, .. }) => format!("is shared record {}", record.0),
            Some(_) => format!("is stored in {}", names.join(" and in ")),
        }
    }
}

/// The codec and the length of a whole record on a disk. Its replica has the same.
fn on_disk_as(entry: Entry) -> Option<(Codec, u16)> {
    match entry {
        Entry::Record {
            place: Place::Disk(_, extent),
            codec,
            ..
        } => Some((codec, extent.len)),
        _ => None,
    }
}

impl PageMap for PageTable {
    type Entry = Entry;

    fn entry(&self, page: Page) -> Option<Entry> {
        self.map.get(Entries, page)
    }

    fn tier(&self, page: Page) -> Option<Kind> {
        let primary = self.primary_tier(page)?;
        Some(self.replicas[page].map_or(primary, |_| Kind::Remote))
    }

    fn insert(&mut self, page: Page, entry: Entry) -> bool {
        if self.reserve(page).is_err() {
            return false;
        }
        let old = self.entry(page);
        let is_move = matches!(
            (old, entry),
            (Some(Entry::Record { .. }), Entry::Record { .. })
        );
        if old
            .and_then(on_disk_as)
            .is_none_or(|it| Some(it) != on_disk_as(entry))
        {
            self.set_replica(page, None);
        }
        self.map.set(Entries, page, entry);
        if let Some(old) = old {
            crash_point!("move-published");
            if !is_move {
                self.shares.handle_remove(page, old);
            }
            self.free(page, old);
        }
        if !is_move {
            self.shares.handle_insert(page, entry);
            self.release_base(page);
        }
        true
    }

    fn remove(&mut self, page: Page) {
        self.set_replica(page, None);
        if let Some(old) = self.entry(page) {
            self.map.clear(Entries, page);
            self.shares.handle_remove(page, old);
            self.free(page, old);
            self.release_base(page);
        }
    }

    fn free(&mut self, page: Page, entry: Entry) {
        if let Entry::Shared { share, record, .. } = entry {
            self.shares
                .store(share)
                .inspect(|store| store.release(record));
        } else if let Some(place) = entry.place() {
            self.tiers.free(Address::primary(page, place));
        }
    }

    fn pages_from(&self, first: Page) -> impl Iterator<Item = Page> {
        self.map.pages_from(Entries, first)
    }

    fn pool_pages(&self) -> u64 {
        self.tiers.pool.used_frames() + self.shares.pool_frames()
    }

    fn is_shared(&self, page: Page) -> bool {
        self.shares.tier(page).is_some()
    }

    fn fits_pool(&self, page: Page) -> bool {
        let whole = match self.entry(page) {
            Some(Entry::Shared { share, record, .. }) => self
                .shares
                .store(share)
                .and_then(|store| store.pager().map().entry(record)),
            entry => self.base(page).or(entry),
        };
        matches!(whole, Some(Entry::Record { codec, .. }) if codec != Codec::None)
    }
}
