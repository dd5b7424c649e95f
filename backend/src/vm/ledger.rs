//! Where each of a VM's pages is, and which steps may move it. `docs/architecture.md` draws them.
//!
//! Two threads work on a VM's pages: its fault thread and its evictor. Each takes a page into a state
//! of its own under the lock, makes its system call without the lock, and then takes the page out of
//! that state. The other thread leaves such a page alone.

use std::io;
use std::sync::Arc;

use ebb_policy::packing::{Packer, Packing, Slot};
use ebb_policy::{Page, PageRange, PageTable, Tier, VmId};
use ebb_protocol::control::ByTier;

use super::replicas::Replicas;
use crate::error::Error;
use crate::sabotage::crash_point;
use crate::state::VmDir;
use crate::state::page_map::PageMap;
use crate::state::place::{Entry, Place, RemoteId, Version};
use crate::sys::clock::now;
use crate::tiers::Tiers;
use crate::tiers::remote::vault::{Role, ValueId};

/// A page's life.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum PageState {
    /// A hole in the memfd. It is stored if it has an entry, and zero otherwise.
    #[default]
    Absent,
    /// The fault thread is bringing it in. Its entry stays where it is.
    Loading,
    /// Resident and protected, with an entry that is still good.
    Clean,
    /// The fault thread is lifting its protection.
    Opening,
    /// Resident, with no entry.
    Dirty,
    /// Chosen by the evictor and protected. A write takes it back.
    Victim,
    /// Stored, and the evictor is punching it out.
    Punching,
}

/// Why a page map cannot be served.
#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    #[error(transparent)]
    Files(#[from] Error),
    #[error("it has pages in a swap file that is not given")]
    MissingDisk,
    #[error("it has pages in a remote that is not given")]
    MissingRemote,
    #[error("its page map has pages beyond the end of a swap file, or in one place twice")]
    Misplaced,
}

#[derive(Debug, Default)]
struct Tally {
    resident: u64,
    punching: u64,
    entries: u64,
    /// Absent pages with entries.
    evicted: ByTier,
    /// Values in each remote, by its number, and their bytes in all.
    remote_pages: Vec<u64>,
    remote_bytes: u64,
}

pub struct Ledger {
    states: PageTable<PageState>,
    map: PageMap,
    tally: Tally,
    pub packer: Packer,
    pub replicas: Replicas,
    tiers: Arc<Tiers>,
}

impl Ledger {
    /// Opens a page map, and marks the space of its entries as used. Every page starts as absent.
    /// Also returns the pool's slots that are in use.
    pub fn open(
        vm: VmId,
        map: PageMap,
        packing: Packing,
        tiers: Arc<Tiers>,
    ) -> Result<(Self, Vec<Slot>), Unusable> {
        let mut ledger = Self {
            states: PageTable::default(),
            map,
            tally: Tally {
                remote_pages: vec![0; RemoteId::COUNT.into()],
                ..Tally::default()
            },
            replicas: Replicas::default(),
            packer: Packer::new(packing),
            tiers,
        };
        let mut slots = Vec::new();
        for page in ledger.map.pages_from(Page(0)).collect::<Vec<_>>() {
            match ledger.entry(page).and_then(Entry::place) {
                Some(Place::Pool(slot)) => {
                    slots.push(slot);
                    ledger.packer.restore(page, slot)
                }
                Some(Place::Disk(id, extent)) => {
                    let disk = ledger.tiers.find(id).ok_or(Unusable::MissingDisk)?;
                    disk.log.lock().restore(vm, page, extent)
                }
                Some(Place::Remote(version, _))
                    if ledger.tiers.remote(version.remote()).is_none() =>
                {
                    return Err(Unusable::MissingRemote);
                }
                Some(Place::Remote(..)) | None => Ok(()),
            }
            .map_err(|_| Unusable::Misplaced)?;
            ledger.count(page, 1);
        }
        Ok((ledger, slots))
    }

    /// Copies the page map back into `dir`, if it has been deleted or moved. Returns whether it had.
    pub fn mend_map(&mut self, dir: &VmDir) -> Result<bool, Error> {
        let is_lost = dir.has_lost_map(self.map.file());
        if is_lost {
            self.map.put_back(dir)?;
        }
        Ok(is_lost)
    }

    pub fn map_growth_bytes(&self, size_pages: u64) -> u64 {
        self.map.growth_bytes(size_pages)
    }

    /// Makes room in the page map for the page's entry.
    pub fn reserve(&mut self, page: Page) -> io::Result<()> {
        self.map.reserve(page)
    }

    pub fn has_room_for(&self, page: Page) -> bool {
        self.map.has_room_for(page)
    }

    /// The page, its state and its place, for the log.
    pub fn describe(&self, page: Page) -> String {
        let remote = self
            .remote_value(page)
            .and_then(|id| self.tiers.remote(id.version.remote()));
        let place = match self.entry(page).map(Entry::place) {
            None => "has no stored copy".into(),
            Some(None) => "is same-filled".into(),
            Some(Some(Place::Pool(_))) => "is stored in the pool".into(),
            Some(Some(Place::Disk(id, _))) => {
                format!("is stored in {:?}", self.tiers.disk(id).path)
            }
            Some(Some(Place::Remote(..))) => "is on no disk".into(),
        };
        let remote = remote.map(|remote| format!(" and is in the remote {}", remote.url));
        format!(
            "page {}, which is {:?} and {place}{}",
            page.0,
            self.state(page),
            remote.unwrap_or_default()
        )
    }

    pub fn state(&self, page: Page) -> PageState {
        self.states[page]
    }

    pub fn entry(&self, page: Page) -> Option<Entry> {
        self.map.get(page)
    }

    /// The tier of the page's entry, whatever its state.
    pub fn own_tier(&self, page: Page) -> Option<Tier> {
        Some(self.entry(page)?.tier(|disk| self.tiers.tier_of(disk)))
    }

    /// The tier that serves the page: remote RAM if that has a copy.
    pub fn tier(&self, page: Page) -> Option<Tier> {
        let own = self.own_tier(page)?;
        Some(self.replicas.get(page).map_or(own, |_| Tier::Remote))
    }

    /// The page's value in remote RAM, in either role.
    pub fn remote_value(&self, page: Page) -> Option<ValueId> {
        match self.entry(page)?.place()? {
            Place::Remote(version, _) => Some(ValueId {
                version,
                role: Role::Only,
                page,
            }),
            _ => self.replicas.get(page),
        }
    }

    /// Notes that the page's record also is, or no longer is, in remote RAM.
    pub fn set_replica(&mut self, page: Page, version: Option<Version>) {
        let version = version.filter(|version| !self.tiers.is_leaving(Place::Remote(*version, 0)));
        self.edit(page, |ledger| ledger.replicas.set(page, version));
    }

    pub fn pages_in(&self, remote: RemoteId) -> u64 {
        self.tally.remote_pages[usize::from(remote.0)]
    }

    pub fn remote_bytes(&self) -> u64 {
        self.tally.remote_bytes
    }

    /// The tier that a fault on the page would read.
    pub fn evicted_to(&self, page: Page) -> Option<Tier> {
        self.tier(page)
            .filter(|_| self.state(page) == PageState::Absent)
    }

    pub fn is_loading(&self, page: Page) -> bool {
        self.state(page) == PageState::Loading
    }

    pub fn is_untouched(&self, page: Page) -> bool {
        self.state(page) == PageState::Absent && self.entry(page).is_none()
    }

    /// The pages from `first` on that have entries.
    pub fn entries_from(&self, first: Page) -> impl Iterator<Item = Page> {
        self.map.pages_from(first)
    }

    /// Pages that are in the memfd, or on their way in.
    pub fn resident_pages(&self) -> u64 {
        self.tally.resident
    }

    pub fn evicted_pages(&self) -> ByTier {
        self.tally.evicted
    }

    /// Whether the memfd alone holds all of the guest's data, and will go on doing so.
    pub fn is_whole(&self) -> bool {
        self.tally.entries == 0 && self.tally.punching == 0
    }

    /// Absent to loading.
    pub fn begin_load(&mut self, page: Page) -> Option<Entry> {
        self.step(page, PageState::Absent, PageState::Loading);
        self.entry(page)
    }

    /// Loading to absent.
    pub fn abandon_load(&mut self, page: Page) {
        self.step(page, PageState::Loading, PageState::Absent);
    }

    /// Loading to clean if it was installed protected, and to dirty otherwise.
    pub fn finish_load(&mut self, page: Page, is_clean: bool) {
        if is_clean {
            self.step(page, PageState::Loading, PageState::Clean);
        } else {
            self.step(page, PageState::Loading, PageState::Dirty);
            self.drop_entry(page);
        }
    }

    pub fn can_open(&self, page: Page) -> bool {
        matches!(
            self.state(page),
            PageState::Clean | PageState::Dirty | PageState::Victim
        )
    }

    /// Clean, dirty or victim to opening. The entry goes now, before the guest can write.
    pub fn begin_open(&mut self, page: Page) {
        assert!(self.can_open(page), "{page:?} is busy");
        self.step(page, self.state(page), PageState::Opening);
        self.drop_entry(page);
    }

    /// Opening to dirty.
    pub fn finish_open(&mut self, page: Page) {
        self.step(page, PageState::Opening, PageState::Dirty);
    }

    /// Clean or dirty to victim. Returns whether the page was either.
    pub fn choose(&mut self, page: Page) -> bool {
        let state = self.state(page);
        let is_settled = matches!(state, PageState::Clean | PageState::Dirty);
        if is_settled {
            self.step(page, state, PageState::Victim);
        }
        is_settled
    }

    /// Victim to clean or dirty. Returns whether it is clean. A dirty page's protection stays until
    /// its next write.
    pub fn spare(&mut self, page: Page) -> bool {
        let is_clean = self.entry(page).is_some();
        let to = if is_clean {
            PageState::Clean
        } else {
            PageState::Dirty
        };
        self.step(page, PageState::Victim, to);
        is_clean
    }

    /// Victim to punching, with a `new` entry or the one that it has.
    pub fn begin_punch(&mut self, page: Page, new: Option<Entry>) -> io::Result<()> {
        if let Some(entry) = new {
            if self.is_too_late_for(entry) {
                return Err(io::Error::other("its remote is being drained"));
            }
            self.map.reserve(page)?;
            self.drop_entry(page);
            self.edit(page, |ledger| ledger.map.set(page, entry));
        }
        assert!(self.entry(page).is_some(), "{page:?} would be lost");
        self.step(page, PageState::Victim, PageState::Punching);
        Ok(())
    }

    /// Punching to absent.
    pub fn finish_punch(&mut self, page: Page) {
        self.step(page, PageState::Punching, PageState::Absent);
    }

    /// Points a page's entry at a copy of its record. Returns false, and changes nothing, if the entry
    /// is no longer `old` or is being read.
    pub fn relocate(&mut self, page: Page, old: Entry, new: Entry) -> bool {
        if self.entry(page) != Some(old) || self.is_loading(page) || self.is_too_late_for(new) {
            return false;
        }
        if matches!(new.place(), Some(Place::Remote(..))) {
            self.set_replica(page, None);
        }
        self.edit(page, |ledger| ledger.map.set(page, new));
        crash_point!("move-published");
        self.free(page, old);
        true
    }

    /// The page's content no longer matters. Returns whether it had any. The fault thread must
    /// cancel its load, if there is one.
    pub fn forget(&mut self, page: Page) -> bool {
        if self.is_untouched(page) {
            return false;
        }
        self.drop_entry(page);
        if self.state(page) != PageState::Punching {
            self.step(page, self.state(page), PageState::Absent);
        }
        true
    }

    /// Starts over from what is `present` in the memfds, which wins over any entry. No other thread
    /// may be at work on the VM.
    pub fn adopt(&mut self, present: &[PageRange], exists: impl Fn(Page) -> bool) {
        for page in self
            .states
            .written()
            .collect::<Vec<_>>()
            .into_iter()
            .flat_map(PageRange::pages)
        {
            self.step(page, self.state(page), PageState::Absent);
        }
        for page in present.iter().flat_map(|range| range.pages()) {
            self.begin_load(page);
            self.finish_load(page, false);
        }
        let unplugged: Vec<Page> = self
            .entries_from(Page(0))
            .filter(|page| !exists(*page))
            .collect();
        for page in unplugged {
            self.drop_entry(page);
        }
    }

    /// Gives back the space of an entry that is not, or is no longer, in the map.
    pub fn free(&mut self, page: Page, entry: Entry) {
        match entry.place() {
            Some(Place::Pool(slot)) => self.packer.free(slot),
            Some(Place::Disk(disk, extent)) => self.tiers.disk(disk).log.lock().free(extent, now()),
            Some(Place::Remote(version, _)) => self.replicas.condemn([ValueId {
                version,
                role: Role::Only,
                page,
            }]),
            None => {}
        }
    }

    /// A disk's log counts a record from before it is written. A remote's drain counts only entries,
    /// so none may be added behind its back.
    fn is_too_late_for(&self, entry: Entry) -> bool {
        entry
            .place()
            .is_some_and(|place| matches!(place, Place::Remote(..)) && self.tiers.is_leaving(place))
    }

    fn drop_entry(&mut self, page: Page) {
        if let Some(entry) = self.entry(page) {
            self.edit(page, |ledger| {
                ledger.map.clear(page);
                ledger.replicas.set(page, None);
            });
            self.free(page, entry);
        }
    }

    fn step(&mut self, page: Page, from: PageState, to: PageState) {
        assert_eq!(self.state(page), from, "{page:?} cannot become {to:?}");
        if from != to {
            self.edit(page, |ledger| ledger.states[page] = to);
        }
    }

    /// Changes a page's state or entry, and keeps the tally right.
    fn edit(&mut self, page: Page, change: impl FnOnce(&mut Self)) {
        self.count(page, -1);
        change(self);
        self.count(page, 1);
    }

    fn count(&mut self, page: Page, by: i64) {
        let (state, tier) = (self.state(page), self.tier(page));
        let add = |total: &mut u64, applies: bool| {
            *total = total.wrapping_add_signed(by * i64::from(applies))
        };
        add(&mut self.tally.resident, state != PageState::Absent);
        add(&mut self.tally.punching, state == PageState::Punching);
        add(&mut self.tally.entries, tier.is_some());
        if tier == Some(Tier::Remote)
            && let Some((value, place)) = self
                .remote_value(page)
                .zip(self.entry(page).and_then(Entry::place))
        {
            add(
                &mut self.tally.remote_pages[usize::from(value.version.remote().0)],
                true,
            );
            self.tally.remote_bytes = self
                .tally
                .remote_bytes
                .wrapping_add_signed(by * i64::from(place.len()));
        }
        let evicted = match tier {
            None => return,
            Some(Tier::Filled) => &mut self.tally.evicted.zero,
            Some(Tier::Pool) => &mut self.tally.evicted.pool,
            Some(Tier::Ssd) => &mut self.tally.evicted.ssd,
            Some(Tier::Remote) => &mut self.tally.evicted.remote,
            Some(Tier::Hdd) => &mut self.tally.evicted.hdd,
        };
        add(evicted, state == PageState::Absent);
    }
}
