//! Carries out the steps of `ebb_policy::store` on real bytes and devices.

use std::sync::Arc;
use std::time::Duration;

use ebb_policy::migration::TierPrefetch;
use ebb_policy::pager::Fingerprint;
use ebb_policy::store::{
    self, Address, Allowance, Codec, Content, Draft, Driver, Form, Membership,
};
use ebb_policy::store::{Move, Options, Place, Tag, TierId, TierStates, Write};
use ebb_policy::{Class, Page, Time};
use foldhash::HashMap;

use super::upkeep::Scheduler;
use super::vm::Vm;
use crate::sabotage::{crash_point, is_taken_out};
use crate::store::reader::Fetcher;
use crate::store::{OwnerTiers, Slots, Source, codec};
use crate::sys::clock::now;

/// One thread's means to work for one owner.
pub struct Devices<'a> {
    pub tiers: &'a OwnerTiers,
    /// `None` if the owner is a shared store.
    pub vm: Option<&'a Vm>,
    pub options: Options,
    pub scheduler: &'a Arc<Scheduler>,
    pub slots: &'a mut Slots,
    pub fetcher: &'a mut Fetcher,
    pub work: Work,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Work {
    Eviction,
    Upkeep,
}

impl Devices<'_> {
    /// No guest waits for upkeep.
    fn class(&self) -> Class {
        let evicting = self.vm.filter(|_| self.work == Work::Eviction);
        evicting.map_or(Class::BestEffort, Vm::class)
    }
}

impl Driver for Devices<'_> {
    type Space = OwnerTiers;

    fn now(&self) -> Time {
        now()
    }

    fn options(&self) -> Options {
        self.options
    }

    fn tiers(&self) -> TierStates {
        self.tiers.shared.states()
    }

    fn content(&self, slot: usize, page: Page) -> Content {
        let content = self.slots.page(slot);
        let data = || Content::Data {
            checksum: store::checksum(page, content),
            tag: Tag::of(content),
        };
        codec::filling(content).map_or_else(data, Content::Filled)
    }

    fn fingerprint(&self, space: &OwnerTiers, slot: usize) -> Fingerprint {
        match is_taken_out!("share-compare") && space.owner.id != self.tiers.owner.id {
            true => Fingerprint([0; 16]),
            false => space.keys().fingerprints.of(self.slots.page(slot)),
        }
    }

    fn compress(&mut self, slot: usize, codec: Codec) -> Option<usize> {
        if self.work == Work::Upkeep && codec == Codec::Zstd {
            crash_point!("recompressed");
        }
        self.slots.compress(slot, codec)
    }

    fn diff(&mut self, slot: usize, base_slot: usize, room_bytes: usize) -> Option<usize> {
        let len = self.slots.diff(slot, base_slot, room_bytes)?;
        crash_point!("delta-encoded");
        Some(len)
    }

    fn read_pages(&mut self, sources: Vec<Source>, first_slot: usize) -> Vec<bool> {
        let ranks: HashMap<Page, usize> = sources.iter().map(|it| it.page).zip(0..).collect();
        let (mut have_come, class) = (vec![false; sources.len()], self.class());
        self.fetcher
            .read_pages(self.tiers, sources, class, |page, content| {
                self.slots
                    .put(first_slot + ranks[&page], Form::RAW, content);
                have_come[ranks[&page]] = true;
                if self.work == Work::Upkeep {
                    crash_point!("merge-read");
                }
            });
        have_come
    }

    fn read_records(&mut self, sources: Vec<Source>) -> Vec<bool> {
        let entries = sources
            .iter()
            .enumerate()
            .map(|(slot, it)| (it.page, (slot, it.entry)));
        let (entries, mut have_come) = (HashMap::from_iter(entries), vec![false; sources.len()]);
        self.fetcher
            .read_records(self.tiers, sources, |page, record| {
                let (slot, entry) = entries[&page];
                self.slots.put(slot, Form::of(entry), record);
                have_come[slot] = true;
                crash_point!("move-read");
                if entry.place().and_then(Place::extent).is_some() {
                    crash_point!("clean-read");
                }
            });
        have_come
    }

    fn write(
        &mut self,
        space: &OwnerTiers,
        tier: TierId,
        why: Write,
        drafts: &[Draft],
    ) -> Vec<Place> {
        let (is_shared, class) = (space.owner.id != self.tiers.owner.id, self.class());
        let Some(tier) = space
            .get(tier)
            .filter(|_| !(is_shared && is_taken_out!("share-room")))
        else {
            return Vec::new();
        };
        let places = self.slots.write(&*tier, &space.keys(), why, class, drafts);
        if !places.is_empty() && is_shared {
            crash_point!("share-written");
        }
        if !places.is_empty() && (is_shared || self.work == Work::Upkeep) {
            crash_point!("move-written");
        }
        places
    }

    fn next_move(&mut self, tier: TierId) -> Move {
        let next = self
            .tiers
            .get(tier)
            .map_or(Move::None, |it| it.next_move(self.tiers.owner));
        if let Move::Wait(owner) = next {
            self.scheduler.wake(owner);
        }
        next
    }

    fn segment_of(&mut self, address: Address) -> Vec<Address> {
        let tier = self.tiers.get(address.place.tier_id());
        tier.map_or(Vec::new(), |it| {
            it.segment_of(self.tiers.owner, address.place)
        })
    }

    fn cold_pages(&mut self, age: Duration) -> Vec<Page> {
        self.tiers.pool.cold_pages(age)
    }

    fn join(&mut self) -> Option<Arc<Membership<OwnerTiers>>> {
        self.vm?.shared_store(true)
    }

    fn within(&mut self, allowance: Allowance, work: impl FnOnce(&mut Self) -> bool) -> bool {
        let scheduler = self.scheduler;
        scheduler.allowances.within(allowance, || work(self))
    }

    fn may_lose_records(&self, remote: TierId) -> bool {
        self.tiers
            .get(remote)
            .is_some_and(|it| it.may_lose_records())
    }

    fn tier_prefetch(&self) -> (TierPrefetch, u64) {
        (
            self.tiers.shared.prefetch(),
            self.tiers.keys().last_version(),
        )
    }
}
