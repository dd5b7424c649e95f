//! Where the simulated guests' stored pages are: each VM's pool, and the shared disks.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use super::disk::Disk;
use super::{DiskReport, Scenario, Technique};
use crate::cost::{DENSE_GAIN, whole};
use crate::log::{Cleaning, Config, Discards, Extent, Stream};
use crate::packing::{Packer, Packing, Slot};
use crate::pager::PageMap;
use crate::{Class, PAGE_BYTES, Page, PageTable, Tier, Time, VmId};

/// How many segments are cleaned, at most, for each one that is written.
const CLEANINGS_PER_WRITE: usize = 16;
const SPILL_PAGES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Pool(Slot),
    Disk(Tier, Extent),
}

#[derive(Debug)]
struct Owner {
    places: PageTable<Option<Place>>,
    pool: Packer,
}

#[derive(Debug)]
pub struct Storage {
    owners: Vec<Owner>,
    disks: BTreeMap<Tier, Disk>,
    mean_record_bytes: f64,
    now: Time,
}

pub type Shared = Rc<RefCell<Storage>>;

/// One VM's part of the storage.
#[derive(Debug)]
pub struct Copies(pub VmId, pub Shared);

impl Storage {
    pub fn new(scenario: &Scenario) -> Self {
        let vms = scenario
            .groups
            .iter()
            .flat_map(|group| (0..group.count).map(move |_| group));
        let guest_pages: u64 = vms.clone().map(|vm| u64::from(vm.size_pages)).sum();
        let ssd_pages = scenario
            .ssd_pages
            .unwrap_or((2 * guest_pages).clamp(1 << 14, 1 << 28));
        let disk = |(tier, pages): (Tier, u64)| {
            let mut config = Config::new(pages * PAGE_BYTES as u64, tier == Tier::Hdd);
            if !scenario.uses(Technique::CostBenefit) {
                config.cleaning = Cleaning::Greedy;
            }
            if !scenario.uses(Technique::DiscardMerging) {
                config.discards = Discards::Each;
            }
            (pages > 0).then(|| (tier, Disk::new(config, scenario.ssd_latency)))
        };
        let owner = |_| Owner {
            places: PageTable::default(),
            pool: Packer::new(Packing::default()),
        };
        let sizes = [(Tier::Ssd, ssd_pages), (Tier::Hdd, scenario.hdd_pages)];
        Self {
            owners: vms.map(owner).collect(),
            disks: sizes.into_iter().filter_map(disk).collect(),
            mean_record_bytes: scenario.compressed_share * PAGE_BYTES as f64,
            now: Time(0),
        }
    }

    pub fn set_time(&mut self, now: Time) {
        self.now = now;
    }

    pub fn disk(&self, tier: Tier) -> Option<&Disk> {
        self.disks.get(&tier)
    }

    /// The fastest disk that has room, with the time of a read there.
    pub fn next_tier(&self) -> Option<(Tier, Duration)> {
        let (tier, disk) = self.disks.iter().find(|(_, disk)| !disk.is_full)?;
        Some((*tier, disk.throttle.read_latency()))
    }

    /// Records are from a half to one and a half times as long as their mean.
    pub fn record_len(&self, page: Page, is_dense: bool) -> u16 {
        let spread = 0.5 + f64::from(page.0.wrapping_mul(0x9e37_79b9) >> 21) / 2048.0;
        let gain = if is_dense { DENSE_GAIN } else { 1.0 };
        let bytes = whole(spread * self.mean_record_bytes / gain).clamp(1, PAGE_BYTES as u64 - 1);
        u16::try_from(bytes).expect("it is less than a page")
    }

    pub fn report(&self, tier: Tier) -> Option<DiskReport> {
        self.disk(tier).map(Disk::report)
    }

    pub fn backlog(&self, now: Time) -> Duration {
        let backlogs = self.disks.values().map(|disk| disk.backlog(now));
        backlogs.max().unwrap_or_default()
    }

    /// Reads stored pages, and gives the time at which each is there.
    pub fn read(&mut self, vm: VmId, pages: &[Page], class: Class) -> Vec<Time> {
        let mut ends = vec![self.now; pages.len()];
        let places = &self.owners[vm.0 as usize].places;
        for (&tier, disk) in &mut self.disks {
            let mut wanted: Vec<(usize, Extent)> = pages
                .iter()
                .enumerate()
                .filter_map(|(index, &page)| match places[page]? {
                    Place::Disk(on, extent) if on == tier => Some((index, extent)),
                    _ => None,
                })
                .collect();
            wanted.sort_by_key(|(_, extent)| extent.offset);
            let (indices, extents): (Vec<_>, Vec<_>) = wanted.into_iter().unzip();
            for (index, end) in indices
                .into_iter()
                .zip(disk.read(&extents, class, self.now))
            {
                ends[index] = end;
            }
        }
        ends
    }

    pub fn put_in_pool(&mut self, vm: VmId, page: Page, is_dense: bool) -> Place {
        let len = self.record_len(page, is_dense);
        Place::Pool(self.owner(vm).pool.allocate(page, len))
    }

    /// The oldest pages of a pool that is over its quota even when it is compact.
    pub fn pool_excess(&mut self, vm: VmId, quota_frames: u64) -> Vec<Page> {
        let Owner { places, pool } = self.owner(vm);
        let mut sparse = Vec::new();
        pool.sparsest(SPILL_PAGES, &mut sparse);
        for (page, slot) in sparse {
            places[page] = Some(Place::Pool(pool.allocate(page, slot.len)));
            pool.free(slot);
        }
        let pool = &mut self.owner(vm).pool;
        while pool.poll_release().is_some() {}
        let mut oldest = Vec::new();
        if pool.used_frames() > quota_frames {
            pool.oldest(SPILL_PAGES, &mut oldest);
        }
        oldest.into_iter().map(|(page, _)| page).collect()
    }

    /// Writes a prefix of `pages` into one segment, and gives their places. `None` if there is no room.
    pub fn write(&mut self, vm: VmId, tier: Tier, pages: &[Page]) -> Option<Vec<Place>> {
        self.clean(tier);
        self.append(vm, tier, Stream::Fresh, pages)
    }

    pub fn discard_what_is_due(&mut self) {
        for disk in self.disks.values_mut() {
            disk.discard_what_is_due(self.now);
        }
    }

    fn clean(&mut self, tier: Tier) -> Option<()> {
        for _ in 0..CLEANINGS_PER_WRITE {
            let disk = self.disks.get_mut(&tier)?;
            let owner = disk.log.poll_clean(self.now)?;
            let mut live = Vec::new();
            disk.log.pick_cleaning(owner, self.now, &mut live);
            let (pages, extents): (Vec<_>, Vec<_>) = live.into_iter().unzip();
            disk.read(&extents, Class::BestEffort, self.now);
            let mut rest = &pages[..];
            while !rest.is_empty() {
                let places = self.append(owner, tier, Stream::Survivor, rest)?;
                for (&page, &place) in rest.iter().zip(&places) {
                    self.relocate(owner, page, Some(place));
                }
                rest = &rest[places.len()..];
            }
        }
        Some(())
    }

    fn append(
        &mut self,
        vm: VmId,
        tier: Tier,
        stream: Stream,
        pages: &[Page],
    ) -> Option<Vec<Place>> {
        let records = Vec::from_iter(
            pages
                .iter()
                .map(|&page| (page, self.record_len(page, false))),
        );
        let extents = self
            .disks
            .get_mut(&tier)?
            .append(vm, stream, &records, self.now)?;
        Some(
            extents
                .into_iter()
                .map(|it| Place::Disk(tier, it))
                .collect(),
        )
    }

    /// Gives `page` a new place, and frees its old one.
    fn relocate(&mut self, vm: VmId, page: Page, place: Option<Place>) {
        if let Some(old) = std::mem::replace(&mut self.owner(vm).places[page], place) {
            self.free(vm, old);
        }
    }

    fn free(&mut self, vm: VmId, place: Place) {
        match place {
            Place::Pool(slot) => self.owner(vm).pool.free(slot),
            Place::Disk(tier, extent) => {
                let disk = self.disks.get_mut(&tier).expect("a page was written to it");
                disk.log.free(extent, self.now);
            }
        }
    }

    fn owner(&mut self, vm: VmId) -> &mut Owner {
        &mut self.owners[vm.0 as usize]
    }
}

impl PageMap for Copies {
    type Entry = Place;

    fn entry(&self, page: Page) -> Option<Place> {
        self.1.borrow().owners[self.0.0 as usize].places[page]
    }

    fn tier(&self, page: Page) -> Option<Tier> {
        self.entry(page).map(|place| match place {
            Place::Pool(_) => Tier::Pool,
            Place::Disk(tier, _) => tier,
        })
    }

    fn insert(&mut self, page: Page, place: Place) -> bool {
        self.1.borrow_mut().relocate(self.0, page, Some(place));
        true
    }

    fn remove(&mut self, page: Page) {
        self.1.borrow_mut().relocate(self.0, page, None);
    }

    fn free(&mut self, _: Page, place: Place) {
        self.1.borrow_mut().free(self.0, place);
    }

    fn pages_from(&self, first: Page) -> impl Iterator<Item = Page> {
        let written = Vec::from_iter(self.1.borrow_mut().owner(self.0).places.written());
        written
            .into_iter()
            .flat_map(|range| range.pages())
            .filter(move |page| *page >= first && self.entry(*page).is_some())
    }

    fn pool_pages(&self) -> u64 {
        self.1.borrow_mut().owner(self.0).pool.used_frames()
    }
}
