//! Writes drafts to the tiers that they belong in, or else to any that has room.
//!
//! Each function passes over the drafts that have places, and may change their order.

use foldhash::HashMap;
use parking_lot::Mutex;

use super::{Address, Draft, Driver, Form, Owner, Place, Purpose, Role, Space, TierId, Write};
use crate::{Page, Tier};

/// Writes for one owner.
pub struct Writer<'a, D, O: Owner> {
    driver: &'a mut D,
    owner: &'a Mutex<O>,
    space: O::Space,
}

impl<'a, D: Driver, O: Owner<Space = D::Space>> Writer<'a, D, O> {
    pub fn new(driver: &'a mut D, owner: &'a Mutex<O>) -> Self {
        let space = owner.lock().records().space().clone();
        Self {
            driver,
            owner,
            space,
        }
    }

    /// Writes whole records to the pool first, or only if no other tier takes them.
    pub fn anywhere(&mut self, drafts: &mut [Draft], is_pool_first: bool) {
        if is_pool_first {
            self.to(TierId::Pool, Purpose::Store, drafts);
        }
        self.outside_pool(drafts);
        self.to(TierId::Pool, Purpose::Store, drafts);
    }

    /// The last resort for shared records, which are about to free more than they take.
    pub fn in_reserves(&mut self, drafts: &mut [Draft]) {
        if !unwritten(drafts).is_empty() {
            for disk in self.driver.tiers().writable_disks(Tier::Ssd) {
                self.to(disk.id, Purpose::Merge, drafts);
            }
            self.to(TierId::Pool, Purpose::Merge, drafts);
        }
    }

    pub fn outside_pool(&mut self, drafts: &mut [Draft]) {
        if self.driver.options().remote_only {
            let drafts = unwritten(drafts);
            let places = self.remotely(Role::Primary, drafts);
            (drafts.iter_mut().zip(places)).for_each(|(draft, place)| draft.place = Some(place));
        }
        let drafts = unwritten(drafts);
        if drafts.is_empty() {
            return;
        }
        if self.driver.tiers().has_writable_disk() {
            self.replicate(drafts);
        }
        self.on_disks(drafts);
        for draft in unwritten(drafts) {
            if let Some(place) = draft.replica.take() {
                self.space.free(Address::replica(draft.page, place));
            }
        }
    }

    /// Gives each draft a replica in remote RAM, if a remote takes them.
    pub fn replicate(&mut self, drafts: &mut [Draft]) {
        let places = self.remotely(Role::Replica, drafts);
        (drafts.iter_mut().zip(places)).for_each(|(draft, place)| draft.replica = Some(place));
    }

    /// Writes to one tier, until it is full or fails. The pool takes only records that are compressed.
    pub fn to(&mut self, tier: TierId, purpose: Purpose, drafts: &mut [Draft]) {
        let mut rest = those(drafts, |it| {
            it.place.is_none() && (tier != TierId::Pool || it.form != Form::RAW)
        });
        let role = Role::Primary;
        while !rest.is_empty() {
            let places = (self.driver).write(&self.space, tier, Write { role, purpose }, rest);
            if places.is_empty() {
                return;
            }
            let (written, later) = rest.split_at_mut(places.len());
            (written.iter_mut().zip(places)).for_each(|(draft, place)| draft.place = Some(place));
            rest = later;
        }
    }

    /// Lays the drafts out over SSD and hard disk.
    fn on_disks(&mut self, drafts: &mut [Draft]) {
        let pages = Vec::from_iter(drafts.iter().map(|it| it.page));
        let (hdd_latency, now) = (self.driver.tiers().hdd_latency(), self.driver.now());
        let mut layout = self.owner.lock().layout(&pages, hdd_latency, now);
        if drafts[0].replica.is_some() {
            // The disk is only the second copy, and flash is too dear for that.
            layout.hdd.append(&mut layout.ssd);
        }
        let order = layout.ssd.iter().chain(&layout.hdd).copied();
        let ranks: HashMap<Page, usize> = order.zip(0..).collect();
        drafts.sort_by_cached_key(|it| ranks[&it.page]);
        let (for_ssd, for_hdd) = drafts.split_at_mut(layout.ssd.len());
        for (drafts, kind) in [(for_ssd, Tier::Ssd), (for_hdd, Tier::Hdd)] {
            for disk in self.driver.tiers().writable_disks(kind) {
                self.to(disk.id, Purpose::Store, drafts);
            }
        }
    }

    /// A remote that may lose records gets no only copy, if a disk can have that.
    fn remotely(&mut self, role: Role, drafts: &[Draft]) -> Vec<Place> {
        let tiers = self.driver.tiers();
        let must_keep = role == Role::Primary && tiers.has_disks();
        let is_fit = |remote: &TierId| !(must_keep && self.driver.may_lose_records(*remote));
        let remotes = Vec::from_iter(tiers.writable_of(Tier::Remote).filter(is_fit));
        if drafts.is_empty() || remotes.is_empty() {
            return Vec::new();
        }
        let turn = self.owner.lock().records_mut().next_remote_turn();
        let (remote, purpose) = (remotes[turn % remotes.len()], Purpose::Store);
        (self.driver).write(&self.space, remote, Write { role, purpose }, drafts)
    }
}

fn unwritten(drafts: &mut [Draft]) -> &mut [Draft] {
    those(drafts, |it| it.place.is_none())
}

/// Moves the drafts that are wanted to the end, in their order, and returns them.
fn those(drafts: &mut [Draft], is_wanted: impl Fn(&Draft) -> bool) -> &mut [Draft] {
    drafts.sort_by_key(&is_wanted);
    let first = drafts.partition_point(|it| !is_wanted(it));
    &mut drafts[first..]
}
