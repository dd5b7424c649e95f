//! Carries out the store's steps on modelled devices, for pages that have no bytes.
//!
//! No page is equal to another, and a write changes too much of one for a delta.

use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::quality::FixedState;

use super::storage::VmSpace;
use crate::pager::{Fingerprint, Pager};
use crate::store::{self, Address, Codec, Content, Draft, Driver, Fill, Move, Options, Place};
use crate::store::{Records, Source, Tag, TierId, TierStates, Write};
use crate::{Class, Page, PageTable, Time};

pub struct Modelled<'a> {
    space: VmSpace,
    pool_quota_frames: u64,
    /// Whether each page has been written to since it came in, which stands for its content.
    is_written: &'a PageTable<bool>,
    pub slots: Vec<Page>,
    /// How many records it has written to the disks, other than to clean them.
    swap_outs: &'a mut u64,
}

pub fn fingerprint(is_written: bool) -> Fingerprint {
    Fingerprint([is_written.into(); 16])
}

impl<'a> Modelled<'a> {
    pub fn new(
        pager: &Pager<Records<VmSpace>>,
        is_written: &'a PageTable<bool>,
        swap_outs: &'a mut u64,
    ) -> Self {
        Self {
            space: pager.map().space().clone(),
            pool_quota_frames: pager.grant().pool_pages,
            is_written,
            slots: Vec::new(),
            swap_outs,
        }
    }

    fn index(&self) -> usize {
        self.space.0.0 as usize
    }

    fn write_to_pool(&self, why: Write, records: &[(Page, u16)]) -> Vec<Place> {
        let mut storage = self.space.1.borrow_mut();
        let (all, pool) = (storage.pool_fill(), &mut storage.pools[self.index()]);
        let others_frames = all.used_frames - pool.used_frames();
        let allocate = |&(page, len): &(Page, u16)| {
            let own = Fill {
                used_frames: pool.used_frames(),
                quota_frames: self.pool_quota_frames,
            };
            let host = Fill {
                used_frames: others_frames + own.used_frames,
                ..all
            };
            (own.has_room(host, why.purpose)).then(|| Place::Pool(pool.allocate(page, len)))
        };
        records.iter().map_while(allocate).collect()
    }
}

impl Driver for Modelled<'_> {
    type Space = VmSpace;

    fn now(&self) -> Time {
        self.space.1.borrow().now
    }

    fn options(&self) -> Options {
        Options::default()
    }

    fn tiers(&self) -> TierStates {
        self.space.1.borrow().tiers()
    }

    fn content(&self, _: usize, page: Page) -> Content {
        let [a, b, c, d, rest @ ..] = FixedState::default().hash_one(page).to_le_bytes();
        Content::Data {
            checksum: u32::from_le_bytes([a, b, c, d]),
            tag: Tag::of(&rest),
        }
    }

    fn fingerprint(&self, _: &VmSpace, slot: usize) -> Fingerprint {
        fingerprint(self.is_written[self.slots[slot]])
    }

    fn compress(&mut self, slot: usize, codec: Codec) -> Option<usize> {
        Some((self.space.1.borrow()).record_len(self.slots[slot], codec == Codec::Zstd))
    }

    fn diff(&mut self, _: usize, _: usize, _: usize) -> Option<usize> {
        None
    }

    fn read_pages(&mut self, sources: Vec<Source<VmSpace>>, first_slot: usize) -> Vec<bool> {
        self.slots.resize(first_slot, Page(0));
        self.slots.extend(sources.iter().map(|it| it.page));
        self.read_records(sources)
    }

    fn read_records(&mut self, sources: Vec<Source<VmSpace>>) -> Vec<bool> {
        let places = Vec::from_iter(sources.iter().map(|it| it.entry.place()));
        self.space.1.borrow_mut().read(&places, Class::BestEffort);
        vec![true; places.len()]
    }

    fn write(&mut self, _: &VmSpace, tier: TierId, why: Write, drafts: &[Draft]) -> Vec<Place> {
        let size = |it: &Draft| Some((it.page, it.len.try_into().ok()?));
        let records = Vec::from_iter(drafts.iter().map_while(size));
        let TierId::Disk(id) = tier else {
            return self.write_to_pool(why, &records);
        };
        let (now, mut storage) = (self.now(), self.space.1.borrow_mut());
        let disk = storage.disks.get_mut(&id).expect("it was listed");
        let extents = disk.append(self.space.0, why.purpose, &records, now);
        if why.purpose == store::Purpose::Store {
            *self.swap_outs += extents.len() as u64;
        }
        extents.into_iter().map(|it| Place::Disk(id, it)).collect()
    }

    fn next_move(&mut self, tier: TierId) -> Move {
        let (now, mut storage) = (self.now(), self.space.1.borrow_mut());
        if let TierId::Disk(id) = tier {
            let disk = storage.disks.get_mut(&id).expect("it was listed");
            return store::next_move_in_log(&mut disk.log, id, self.space.0, now);
        }
        let pool = &mut storage.pools[self.index()];
        while pool.poll_release().is_some() {}
        store::next_move_in_pool(pool, self.pool_quota_frames, now)
    }

    /// Only a base's is asked for.
    fn segment_of(&mut self, _: Address) -> Vec<Address> {
        Vec::new()
    }

    fn cold_pages(&mut self, age: Duration) -> Vec<Page> {
        let now = self.now();
        store::cold_pages(&mut self.space.1.borrow_mut().pools[self.index()], age, now)
    }
}
