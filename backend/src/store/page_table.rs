//! Where each of a VM's stored pages is: the page map's entries, and their replicas in remote RAM.

use std::io;

use ebb_policy::pager::PageMap;
use ebb_policy::{Page, Tier as Kind};

use super::{Address, Error, VmTiers};
use crate::error::At;
use crate::format::VmDir;
use crate::format::entry::{Entry, Place, Version};
use crate::format::map_file::MapFile;
use crate::sabotage::crash_point;

pub struct PageTable {
    map: MapFile,
    /// Losing these costs only time, so they are not kept across a restart.
    replicas: ebb_policy::PageTable<Option<Version>>,
    tiers: VmTiers,
}

impl PageTable {
    /// Opens a VM's page map, and marks the space of its entries as used.
    pub fn open(dir: &VmDir, map: MapFile, tiers: VmTiers) -> Result<Self, Error> {
        let table = Self {
            map,
            replicas: ebb_policy::PageTable::default(),
            tiers,
        };
        let mut slots = Vec::new();
        for address in table
            .pages_from(Page(0))
            .filter_map(|page| table.primary(page))
        {
            let tier = table.tiers.get(address.place.tier_id());
            let tier = tier.ok_or(match address.place {
                Place::Remote(..) => Error::UnknownRemote,
                _ => Error::UnknownDisk,
            })?;
            tier.restore(table.tiers.owner, address)?;
            if let Place::Pool(slot) = address.place {
                slots.push(slot);
            }
        }
        table
            .tiers
            .pool
            .release_all_but(slots)
            .at("tidy the pool in", &dir.path)?;
        Ok(table)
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
        self.map.reserve(page)
    }

    pub fn has_room_for(&self, page: Page) -> bool {
        self.map.has_room_for(page)
    }

    /// The record that the page's entry names.
    pub fn primary(&self, page: Page) -> Option<Address> {
        Some(Address::primary(page, self.entry(page)?.place()?))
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

    /// The tier of the page's entry, whether or not it has a replica.
    pub fn primary_tier(&self, page: Page) -> Option<Kind> {
        Some(
            self.entry(page)?
                .tier(|disk| self.tiers.shared.kind_of(disk)),
        )
    }

    /// Where the page is stored, for the log.
    pub fn describe(&self, page: Page) -> String {
        let addresses = self.primary(page).into_iter().chain(self.replica(page));
        let tiers = addresses.filter_map(|address| self.tiers.get(address.place.tier_id()));
        let names = Vec::from_iter(tiers.map(|tier| tier.to_string()));
        match self.entry(page) {
            None => "has no stored copy".into(),
            Some(Entry::Filled(_)) => "is same-filled".into(),
            Some(_) => format!("is stored in {}", names.join(" and in ")),
        }
    }
}

impl PageMap for PageTable {
    type Entry = Entry;

    fn entry(&self, page: Page) -> Option<Entry> {
        self.map.get(page)
    }

    fn tier(&self, page: Page) -> Option<Kind> {
        let primary = self.primary_tier(page)?;
        Some(self.replicas[page].map_or(primary, |_| Kind::Remote))
    }

    fn insert(&mut self, page: Page, entry: Entry) -> bool {
        if self.map.reserve(page).is_err() {
            return false;
        }
        if matches!(entry.place(), Some(Place::Remote(..))) {
            self.set_replica(page, None);
        }
        let old = self.entry(page);
        self.map.set(page, entry);
        if let Some(old) = old {
            crash_point!("move-published");
            self.free(page, old);
        }
        true
    }

    fn remove(&mut self, page: Page) {
        self.set_replica(page, None);
        if let Some(old) = self.entry(page) {
            self.map.clear(page);
            self.free(page, old);
        }
    }

    fn free(&mut self, page: Page, entry: Entry) {
        if let Some(place) = entry.place() {
            self.tiers.free(Address::primary(page, place));
        }
    }

    fn pages_from(&self, first: Page) -> impl Iterator<Item = Page> {
        self.map.pages_from(first)
    }

    fn pool_pages(&self) -> u64 {
        self.tiers.pool.used_frames()
    }
}
