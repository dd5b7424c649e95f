//! The modelled page maps, pool and SSD. Space that is freed loses its bytes at once, and is the next
//! to be handed out.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use crate::log::Extent;
use crate::packing::Slot;
use crate::store::{Address, Damage, DiskId, Entry, MapFile, Part, Place, Space, TierId};
use crate::{Page, Tier};

pub const VMS: usize = 2;
pub const PAGES: usize = 2;

/// Owners are numbered, and the shared store comes after the VMs.
pub const STORE: usize = VMS;

pub const SSD: TierId = TierId::Disk(DiskId(0));

/// What a page holds. Zero is a page of zeros.
pub type Value = u8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Bytes {
    Whole(Value),
    Delta { base: Value, new: Value },
}

/// A tier, and a number within it.
pub type Spot = (TierId, u64);

/// All that outlives the daemon.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Durable {
    pub maps: [BTreeMap<(Part, Page), Entry>; VMS + 1],
    pub bytes: BTreeMap<Spot, Bytes>,
    /// Whether each VM's record lists the store.
    pub has_joined: [bool; VMS],
    pub has_ended: [bool; VMS],
    pub ram: [[Option<Value>; PAGES]; VMS],
    /// What each guest should read. `None` where that does not matter.
    pub truth: [[Option<Value>; PAGES]; VMS],
}

#[derive(Default)]
pub struct Devices {
    durable: RefCell<Durable>,
    /// Each record that is in use, with its owner.
    pub live: RefCell<BTreeMap<Spot, (usize, Address)>>,
    /// How many records each tier takes, beside its reserve. `None` for any number.
    pub capacity: Cell<Option<[usize; 2]>>,
    /// Every state that a crash could have left.
    pub history: RefCell<Vec<Durable>>,
    /// How often each owner's entries have been gone through.
    pub scans: [Cell<u32>; VMS + 1],
    pub flaws: RefCell<BTreeSet<&'static str>>,
}

/// One owner's view of them.
#[derive(Clone)]
pub struct View(pub usize, pub Rc<Devices>);

pub fn spot_of(place: Place) -> Spot {
    match place {
        Place::Pool(Slot { offset, .. }) | Place::Disk(_, Extent { offset, .. }) => {
            (place.tier_id(), offset)
        }
        Place::Remote(..) => unreachable!("no remote is modelled"),
    }
}

impl Devices {
    pub fn after_crash(durable: Durable) -> Self {
        Self {
            durable: durable.into(),
            ..Self::default()
        }
    }

    pub fn get<T>(&self, look: impl FnOnce(&Durable) -> T) -> T {
        look(&self.durable.borrow())
    }

    /// One atomic step.
    pub fn change(&self, change: impl FnOnce(&mut Durable)) {
        change(&mut self.durable.borrow_mut());
        self.history.borrow_mut().push(self.get(Durable::clone));
    }

    pub fn require(&self, condition: bool, flaw: &'static str) {
        self.flaws.borrow_mut().extend((!condition).then_some(flaw));
    }

    pub fn records_in(&self, tier: TierId, owner: Option<usize>) -> Vec<Address> {
        let live = self.live.borrow();
        let there = live
            .iter()
            .filter(|(spot, it)| spot.0 == tier && owner.is_none_or(|owner| it.0 == owner));
        there.map(|(_, it)| it.1).collect()
    }

    pub fn has_room(&self, tier: TierId, reserve: usize) -> bool {
        let capacity = self
            .capacity
            .get()
            .map(|both| both[usize::from(tier == SSD)]);
        capacity.is_none_or(|most| self.records_in(tier, None).len() < most + reserve)
    }

    pub fn bytes_at(&self, entry: Entry) -> Option<Bytes> {
        self.get(|it| it.bytes.get(&spot_of(entry.place()?)).copied())
    }

    /// The page that these records give, if they give one.
    pub fn decode(&self, entry: Entry, base: Option<Entry>) -> Option<Value> {
        match (entry, self.bytes_at(entry)) {
            (Entry::Filled(_), _) => Some(0),
            (Entry::Record { .. }, Some(Bytes::Whole(value))) => Some(value),
            (Entry::Delta { .. }, Some(Bytes::Delta { base: old, new })) => {
                (self.decode(base?, None) == Some(old)).then_some(new)
            }
            _ => None,
        }
    }
}

impl View {
    pub fn allocate(&self, tier: TierId, page: Page, len: u16) -> Place {
        let mut live = self.1.live.borrow_mut();
        let offset = (0..).find(|it| !live.contains_key(&(tier, *it))).unwrap();
        let place = match tier {
            TierId::Disk(id) => Place::Disk(id, Extent { offset, len }),
            _ => Place::Pool(Slot { offset, len }),
        };
        live.insert((tier, offset), (self.0, Address::primary(page, place)));
        place
    }
}

impl Space for View {
    type Map = Self;
    type Error = Damage;

    fn kind_of(&self, _: DiskId) -> Tier {
        Tier::Ssd
    }

    fn free(&self, address: Address) {
        let spot = spot_of(address.place);
        let freed = self.1.live.borrow_mut().remove(&spot);
        self.1
            .require(freed == Some((self.0, address)), "a double free");
        self.1.change(|it| _ = it.bytes.remove(&spot));
    }

    fn restore(&self, address: Address) -> Result<(), Damage> {
        let taken = self
            .1
            .live
            .borrow_mut()
            .insert(spot_of(address.place), (self.0, address));
        taken.map_or(Ok(()), |_| Err(Damage::Misplaced))
    }

    fn pool_frames(&self) -> u64 {
        self.1.records_in(TierId::Pool, Some(self.0)).len() as u64
    }
}

impl MapFile for View {
    fn get(&self, part: Part, page: Page) -> Option<Entry> {
        self.1.get(|it| it.maps[self.0].get(&(part, page)).copied())
    }

    fn reserve(&mut self, _: Part, _: Page) -> bool {
        true
    }

    fn set(&mut self, part: Part, page: Page, entry: Entry) {
        // The checksum is stored apart from the rest.
        let is_atomic = self
            .get(part, page)
            .is_none_or(|old| old.checksum() == entry.checksum());
        self.1.require(is_atomic, "a torn entry");
        self.1
            .change(|it| _ = it.maps[self.0].insert((part, page), entry));
    }

    fn clear(&mut self, part: Part, page: Page) {
        self.1
            .change(|it| _ = it.maps[self.0].remove(&(part, page)));
    }

    fn pages_from(&self, part: Part, first: Page) -> impl Iterator<Item = Page> {
        self.1.scans[self.0].update(|count| count + u32::from(part == Part::Entries));
        let keys = (part, first)..(part, Page(u32::MAX));
        (self
            .1
            .get(|it| Vec::from_iter(it.maps[self.0].range(keys).map(|(key, _)| key.1))))
        .into_iter()
    }
}
