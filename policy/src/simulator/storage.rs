//! Where the simulated guests' stored pages are: each VM's pool, and the shared disks.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use super::disk::Disk;
use super::{DiskReport, Scenario, Technique};
use crate::cost::{DENSE_GAIN, whole};
use crate::log::{Cleaning, Config, Discards, Extent};
use crate::packing::{Packer, Packing};
use crate::store::{Address, Damage, DiskId, Entry, Fill, MapFile, Part, Place, Space, TierStates};
use crate::{Class, PAGE_BYTES, Page, PageRange, PageTable, Tier, Time, VmId};

/// By their numbers.
const KINDS: [Tier; 2] = [Tier::Ssd, Tier::Hdd];

#[derive(Debug)]
pub struct Storage {
    /// By VM.
    pub pools: Vec<Packer>,
    pub disks: BTreeMap<DiskId, Disk>,
    pool_quota_frames: u64,
    mean_record_bytes: f64,
    pub now: Time,
}

pub type Shared = Rc<RefCell<Storage>>;

/// One VM's part of the storage.
#[derive(Clone, Debug)]
pub struct VmSpace(pub VmId, pub Shared);

/// A page map in the heap.
#[derive(Debug, Default)]
pub struct HeapMap([PageTable<Option<Entry>>; 2]);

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
        let disk = |(id, pages): (u8, u64)| {
            let mut config =
                Config::new(pages * PAGE_BYTES as u64, kind_of(DiskId(id)) == Tier::Hdd);
            if !scenario.uses(Technique::CostBenefit) {
                config.cleaning = Cleaning::Greedy;
            }
            if !scenario.uses(Technique::DiscardMerging) {
                config.discards = Discards::Each;
            }
            (pages > 0).then(|| (DiskId(id), Disk::new(config, scenario.ssd_latency)))
        };
        Self {
            pools: vms.map(|_| Packer::new(Packing::default())).collect(),
            disks: (0..)
                .zip([ssd_pages, scenario.hdd_pages])
                .filter_map(disk)
                .collect(),
            pool_quota_frames: scenario.pool_pages,
            mean_record_bytes: scenario.compressed_share * PAGE_BYTES as f64,
            now: Time(0),
        }
    }

    pub fn disk(&self, tier: Tier) -> Option<&Disk> {
        let mut disks = self.disks.iter();
        disks
            .find(|(id, _)| kind_of(**id) == tier)
            .map(|(_, disk)| disk)
    }

    pub fn tiers(&self) -> TierStates {
        TierStates(
            self.disks
                .iter()
                .map(|(id, disk)| disk.state(*id, kind_of(*id)))
                .collect(),
        )
    }

    /// Of all pools together.
    pub fn pool_fill(&self) -> Fill {
        Fill {
            used_frames: self.pools.iter().map(Packer::used_frames).sum(),
            quota_frames: self.pool_quota_frames,
        }
    }

    /// Records are from a half to one and a half times as long as their mean.
    pub fn record_len(&self, page: Page, is_dense: bool) -> usize {
        let spread = 0.5 + f64::from(page.0.wrapping_mul(0x9e37_79b9) >> 21) / 2048.0;
        let gain = if is_dense { DENSE_GAIN } else { 1.0 };
        let bytes = whole(spread * self.mean_record_bytes / gain).clamp(1, PAGE_BYTES as u64 - 1);
        usize::try_from(bytes).expect("it is less than a page")
    }

    pub fn report(&self, tier: Tier) -> Option<DiskReport> {
        self.disk(tier).map(Disk::report)
    }

    pub fn backlog(&self, now: Time) -> Duration {
        let backlogs = self.disks.values().map(|disk| disk.backlog(now));
        backlogs.max().unwrap_or_default()
    }

    /// Reads records, and gives the time at which each is there.
    pub fn read(&mut self, places: &[Option<Place>], class: Class) -> Vec<Time> {
        let mut ends = vec![self.now; places.len()];
        for (&id, disk) in &mut self.disks {
            let on_it = |(index, place): (usize, &Option<Place>)| match *place {
                Some(Place::Disk(on, extent)) if on == id => Some((index, extent)),
                _ => None,
            };
            let mut wanted: Vec<(usize, Extent)> =
                places.iter().enumerate().filter_map(on_it).collect();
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

    pub fn discard_what_is_due(&mut self) {
        for disk in self.disks.values_mut() {
            disk.discard_what_is_due(self.now);
        }
    }
}

fn kind_of(disk: DiskId) -> Tier {
    KINDS[usize::from(disk.0)]
}

impl Space for VmSpace {
    type Map = HeapMap;
    type Error = Damage;

    fn kind_of(&self, disk: DiskId) -> Tier {
        kind_of(disk)
    }

    fn free(&self, address: Address) {
        let Storage {
            pools, disks, now, ..
        } = &mut *self.1.borrow_mut();
        match address.place {
            Place::Pool(slot) => pools[self.0.0 as usize].free(slot),
            Place::Disk(id, extent) => {
                let disk = disks.get_mut(&id).expect("a page was written to it");
                disk.log.free(extent, *now);
            }
            Place::Remote(..) => unreachable!("no remote is modelled"),
        }
    }

    /// Every simulated page map starts empty.
    fn restore(&self, _: Address) -> Result<(), Damage> {
        Err(Damage::Misplaced)
    }

    fn pool_frames(&self) -> u64 {
        self.1.borrow().pools[self.0.0 as usize].used_frames()
    }
}

impl MapFile for HeapMap {
    fn get(&self, part: Part, page: Page) -> Option<Entry> {
        self.0[part as usize][page]
    }

    fn reserve(&mut self, _: Part, _: Page) -> bool {
        true
    }

    fn set(&mut self, part: Part, page: Page, entry: Entry) {
        self.0[part as usize][page] = Some(entry);
    }

    fn clear(&mut self, part: Part, page: Page) {
        self.0[part as usize][page] = None;
    }

    fn pages_from(&self, part: Part, first: Page) -> impl Iterator<Item = Page> {
        let rest = PageRange::new(first, u32::MAX);
        let written = self.0[part as usize]
            .written()
            .filter_map(move |it| it.intersect(rest));
        written
            .flat_map(PageRange::pages)
            .filter(move |page| self.get(part, *page).is_some())
    }
}
