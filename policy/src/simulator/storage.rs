//! Where the simulated guests' stored pages are: each VM's pool, and the shared disks.

use std::collections::BTreeMap;
use std::time::Duration;

use super::disk::Disk;
use super::{DiskReport, Scenario, Technique};
use crate::log::{Cleaning, Config, Discards, Extent, Stream};
use crate::packing::{Packer, Packing, Slot};
use crate::{Class, PAGE_BYTES, Page, PageTable, Tier, Time, VmId};

/// How many segments are cleaned, at most, for each one that is written.
const CLEANINGS_PER_WRITE: usize = 16;
const SPILL_PAGES: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Place {
    #[default]
    Nowhere,
    Pool(Slot),
    Disk(Tier, Extent),
}

#[derive(Debug)]
struct Holder {
    places: PageTable<Place>,
    pool: Packer,
    tier_pages: BTreeMap<Tier, u64>,
}

#[derive(Debug)]
pub struct Storage {
    holders: Vec<Holder>,
    disks: BTreeMap<Tier, Disk>,
}

/// Modelled pages compress to between a quarter and three quarters of their size.
fn compressed_len(page: Page) -> u16 {
    1024 + (page.0.wrapping_mul(0x9e37_79b9) >> 21) as u16
}

impl Storage {
    pub fn new(scenario: &Scenario) -> Self {
        let vms = (scenario.groups.iter()).flat_map(|group| (0..group.count).map(move |_| group));
        let guest_pages: u64 = vms.clone().map(|vm| u64::from(vm.size_pages)).sum();
        let ssd_pages = (scenario.ssd_pages).unwrap_or((2 * guest_pages).clamp(1 << 14, 1 << 28));
        let disk = |(tier, pages): (Tier, u64)| {
            let mut config = Config::new(pages * PAGE_BYTES as u64, tier == Tier::Hdd);
            if !scenario.uses(Technique::CostBenefit) {
                config.cleaning = Cleaning::Greedy;
            }
            if !scenario.uses(Technique::DiscardMerging) {
                config.discards = Discards::Each;
            }
            (pages > 0).then(|| (tier, Disk::new(config)))
        };
        let holder = |_| Holder {
            places: PageTable::default(),
            pool: Packer::new(Packing::default()),
            tier_pages: BTreeMap::new(),
        };
        let sizes = [(Tier::Ssd, ssd_pages), (Tier::Hdd, scenario.hdd_pages)];
        Self {
            holders: vms.map(holder).collect(),
            disks: sizes.into_iter().filter_map(disk).collect(),
        }
    }

    pub fn disk(&self, tier: Tier) -> Option<&Disk> {
        self.disks.get(&tier)
    }

    pub fn report(&self, tier: Tier) -> Option<DiskReport> {
        self.disk(tier).map(Disk::report)
    }

    /// Where the stored copy of `page` is, if it has one.
    pub fn tier_of(&self, vm: VmId, page: Page) -> Option<Tier> {
        self.holder(vm).places[page].tier()
    }

    pub fn tier_pages(&self, vm: VmId, tier: Tier) -> u64 {
        self.holder(vm).tier_pages.get(&tier).copied().unwrap_or(0)
    }

    pub fn pool_frames(&self, vm: VmId) -> u64 {
        self.holder(vm).pool.used_frames()
    }

    pub fn backlog(&self, now: Time) -> Duration {
        let backlogs = self.disks.values().map(|disk| disk.backlog(now));
        backlogs.max().unwrap_or_default()
    }

    /// Reads stored pages, and gives the time at which each is there.
    pub fn read(&mut self, vm: VmId, pages: &[Page], class: Class, now: Time) -> Vec<Time> {
        let mut ends = vec![now; pages.len()];
        let places = &self.holders[vm.0 as usize].places;
        for (&tier, disk) in &mut self.disks {
            let mut wanted: Vec<(usize, Extent)> = (pages.iter().enumerate())
                .filter_map(|(index, &page)| match places[page] {
                    Place::Disk(on, extent) if on == tier => Some((index, extent)),
                    _ => None,
                })
                .collect();
            wanted.sort_by_key(|(_, extent)| extent.offset);
            let (indices, extents): (Vec<_>, Vec<_>) = wanted.into_iter().unzip();
            for (index, end) in indices.into_iter().zip(disk.read(&extents, class, now)) {
                ends[index] = end;
            }
        }
        ends
    }

    pub fn release(&mut self, vm: VmId, page: Page, now: Time) {
        self.relocate(vm, page, Place::Nowhere, now);
    }

    pub fn put_in_pool(&mut self, vm: VmId, pages: &[Page], now: Time) {
        for &page in pages {
            let slot = self
                .holder_mut(vm)
                .pool
                .allocate(page, compressed_len(page));
            self.relocate(vm, page, Place::Pool(slot), now);
        }
    }

    /// The oldest pages of a pool that is over its quota; none if it is within it.
    pub fn pool_excess(&mut self, vm: VmId, quota_frames: u64) -> Vec<Page> {
        let pool = &mut self.holder_mut(vm).pool;
        while pool.poll_release().is_some() {}
        let mut oldest = Vec::new();
        if pool.used_frames() > quota_frames {
            pool.oldest(SPILL_PAGES, &mut oldest);
        }
        oldest.into_iter().map(|(page, _)| page).collect()
    }

    /// Writes `pages` in order, and gives back those that did not fit.
    pub fn write<'a>(&mut self, vm: VmId, tier: Tier, pages: &'a [Page], now: Time) -> &'a [Page] {
        let mut rest = pages;
        while !rest.is_empty() {
            self.clean(tier, now);
            let Some(placed) = self.append(vm, tier, Stream::Fresh, rest, now) else {
                break;
            };
            rest = &rest[placed..];
        }
        rest
    }

    pub fn discard_what_is_due(&mut self, now: Time) {
        for disk in self.disks.values_mut() {
            disk.discard_what_is_due(now);
        }
    }

    fn clean(&mut self, tier: Tier, now: Time) -> Option<()> {
        for _ in 0..CLEANINGS_PER_WRITE {
            let disk = self.disks.get_mut(&tier)?;
            let owner = disk.log.poll_clean(now)?;
            let mut live = Vec::new();
            disk.log.pick_cleaning(owner, now, &mut live);
            let (pages, extents): (Vec<_>, Vec<_>) = live.into_iter().unzip();
            disk.read(&extents, Class::BestEffort, now);
            let mut rest = &pages[..];
            while !rest.is_empty() {
                rest = &rest[self.append(owner, tier, Stream::Survivor, rest, now)?..];
            }
        }
        Some(())
    }

    /// Moves a prefix of `pages` into one segment, and gives its length.
    fn append(
        &mut self,
        vm: VmId,
        tier: Tier,
        stream: Stream,
        pages: &[Page],
        now: Time,
    ) -> Option<usize> {
        let records: Vec<_> = (pages.iter().map(|&page| (page, compressed_len(page)))).collect();
        let extents = self
            .disks
            .get_mut(&tier)?
            .append(vm, stream, &records, now)?;
        for (&page, &extent) in pages.iter().zip(&extents) {
            self.relocate(vm, page, Place::Disk(tier, extent), now);
        }
        Some(extents.len())
    }

    /// Gives `page` a new place, and frees its old one.
    fn relocate(&mut self, vm: VmId, page: Page, place: Place, now: Time) {
        let holder = &mut self.holders[vm.0 as usize];
        let old = std::mem::replace(&mut holder.places[page], place);
        if let Some(tier) = place.tier() {
            *holder.tier_pages.entry(tier).or_default() += 1;
        }
        if let Some(tier) = old.tier() {
            *holder.tier_pages.entry(tier).or_default() -= 1;
        }
        match old {
            Place::Nowhere => {}
            Place::Pool(slot) => holder.pool.free(slot),
            Place::Disk(tier, extent) => {
                let disk = self.disks.get_mut(&tier).expect("a page was written to it");
                disk.log.free(extent, now);
            }
        }
    }

    fn holder(&self, vm: VmId) -> &Holder {
        &self.holders[vm.0 as usize]
    }

    fn holder_mut(&mut self, vm: VmId) -> &mut Holder {
        &mut self.holders[vm.0 as usize]
    }
}

impl Place {
    fn tier(self) -> Option<Tier> {
        match self {
            Self::Nowhere => None,
            Self::Pool(_) => Some(Tier::Pool),
            Self::Disk(tier, _) => Some(tier),
        }
    }
}
