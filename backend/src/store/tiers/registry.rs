//! The tiers that all owners share.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ebb_policy::migration::TierPrefetch;
use ebb_policy::store::{DiskId, TierId, TierStates};
use ebb_policy::{PAGE_BYTES, Tier as Kind, VmId};
use parking_lot::{Mutex, RwLock};

use super::disk::Disk;
use super::pool::Frames;
use super::remote::Remote;
use super::{Tier, Traffic};
use crate::store::{Error, Role};

pub struct Tiers {
    pub(super) list: RwLock<Vec<Arc<dyn Tier>>>,
    /// By disk number, so that a page's tier is known without a lock.
    is_hdd: [AtomicBool; DiskId::COUNT as usize],
    /// One change of the list at a time.
    pub(super) changing: Mutex<()>,
    prefetch: Mutex<TierPrefetch>,
    pub pool_traffic: Arc<Traffic>,
    pub pool_frames: Arc<Frames>,
}

impl Tiers {
    pub(super) fn new(prefetch: TierPrefetch, pool_bytes: u64) -> Self {
        Self {
            list: RwLock::default(),
            is_hdd: std::array::from_fn(|_| AtomicBool::new(false)),
            changing: Mutex::default(),
            prefetch: Mutex::new(prefetch),
            pool_traffic: Arc::default(),
            pool_frames: Arc::new(Frames::with_quota(pool_bytes / PAGE_BYTES as u64)),
        }
    }

    pub fn add(&self, tier: Arc<dyn Tier>) {
        if let TierId::Disk(DiskId(id)) = tier.info().id {
            self.is_hdd[usize::from(id)].store(tier.info().kind == Kind::Hdd, Ordering::Relaxed);
        }
        self.list.write().push(tier);
    }

    pub fn all(&self) -> Vec<Arc<dyn Tier>> {
        self.list.read().clone()
    }

    pub fn get(&self, id: TierId) -> Option<Arc<dyn Tier>> {
        let list = self.list.read();
        list.iter().find(|tier| tier.info().id == id).cloned()
    }

    pub fn of_kind(&self, kind: Kind) -> impl Iterator<Item = Arc<dyn Tier>> + use<> {
        self.all()
            .into_iter()
            .filter(move |tier| tier.info().kind == kind)
    }

    pub fn is_empty(&self) -> bool {
        self.list.read().is_empty()
    }

    pub fn has(&self, kind: Kind) -> bool {
        self.list.read().iter().any(|tier| tier.info().kind == kind)
    }

    pub fn has_disks(&self) -> bool {
        self.has(Kind::Ssd) || self.has(Kind::Hdd)
    }

    pub fn kind_of(&self, id: DiskId) -> Kind {
        match self.is_hdd[usize::from(id.0)].load(Ordering::Relaxed) {
            true => Kind::Hdd,
            false => Kind::Ssd,
        }
    }

    /// The swap files, for what only they have: a file, and direct I/O.
    pub fn disks(&self) -> impl Iterator<Item = Arc<Disk>> + use<> {
        self.all().into_iter().filter_map(downcast)
    }

    pub fn disk(&self, id: DiskId) -> Option<Arc<Disk>> {
        downcast(self.get(TierId::Disk(id))?)
    }

    pub(super) fn remotes(&self) -> impl Iterator<Item = Arc<Remote>> + use<> {
        self.all().into_iter().filter_map(downcast)
    }

    pub fn states(&self) -> TierStates {
        TierStates(self.all().iter().map(|tier| tier.state()).collect())
    }

    /// Why records found no place. A disk's reason comes before a remote's.
    pub fn write_blocker(&self) -> Error {
        let mut tiers = self.all();
        tiers.sort_by_key(|tier| tier.info().kind == Kind::Remote);
        let blocker = tiers.iter().find_map(|tier| tier.write_blocker());
        blocker.unwrap_or(Error::Full)
    }

    pub fn prefetch(&self) -> TierPrefetch {
        *self.prefetch.lock()
    }

    pub fn set_prefetch(&self, policy: TierPrefetch) {
        *self.prefetch.lock() = policy;
    }

    /// Has every remote remove the values of the VM with this serial number, in these roles.
    pub fn purge(&self, serial: u64, roles: &[Role]) {
        self.remotes()
            .for_each(|remote| remote.purge(serial, roles));
    }

    /// Waits for what [`Self::purge`] has begun, as far as the remotes answer.
    pub fn finish_purges(&self) {
        self.remotes().for_each(|remote| remote.remove_dead_keys());
    }

    /// Whether that is still under way for this serial number.
    pub fn is_purging(&self, serial: u64) -> bool {
        self.remotes().any(|remote| remote.is_purging(serial))
    }

    /// Frees all of an owner's space.
    pub fn remove_owner(&self, owner: VmId) {
        self.all().iter().for_each(|tier| tier.remove_owner(owner));
    }
}

fn downcast<T: Tier>(tier: Arc<dyn Tier>) -> Option<Arc<T>> {
    let tier: Arc<dyn Any + Send + Sync> = tier;
    tier.downcast().ok()
}
