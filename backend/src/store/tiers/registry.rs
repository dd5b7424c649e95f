//! The tiers that all VMs share, and the choice among them.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::Thread;
use std::time::Duration;

use ebb_policy::cpu_allowance::CpuAllowance;
use ebb_policy::migration::TierPrefetch;
use ebb_policy::{Tier as Kind, VmId};
use parking_lot::{Mutex, RwLock};

use super::disk::Disk;
use super::remote::Remote;
use super::{Tier, Traffic};
use crate::format::entry::{DiskId, TierId};
use crate::store::{Error, Role};
use crate::sys::clock::{now, thread_cpu_time};

/// All VMs together spend at most this part of a core on compressing records again.
const RECOMPRESSION_DIVISOR: u32 = 4;
/// The same for merging records that are stored already.
const MERGING_DIVISOR: u32 = 8;

pub struct Tiers {
    pub(super) list: RwLock<Vec<Arc<dyn Tier>>>,
    /// By disk number, so that a page's tier is known without a lock.
    is_hdd: [AtomicBool; DiskId::COUNT as usize],
    /// One change of the list at a time.
    pub(super) changing: Mutex<()>,
    prefetch: Mutex<TierPrefetch>,
    pub pool_traffic: Arc<Traffic>,
    pub recompression: Mutex<CpuAllowance>,
    pub merging: Mutex<CpuAllowance>,
    /// Each VM's evictor, which alone may move that VM's records.
    evictors: Mutex<HashMap<VmId, Thread>>,
}

impl Tiers {
    pub(super) fn new(prefetch: TierPrefetch) -> Self {
        Self {
            list: RwLock::default(),
            is_hdd: std::array::from_fn(|_| AtomicBool::new(false)),
            changing: Mutex::default(),
            prefetch: Mutex::new(prefetch),
            pool_traffic: Arc::default(),
            recompression: Mutex::new(CpuAllowance::new(RECOMPRESSION_DIVISOR)),
            merging: Mutex::new(CpuAllowance::new(MERGING_DIVISOR)),
            evictors: Mutex::default(),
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

    /// The SSDs and hard disks that take writes: those of `kind` first, and among those the emptiest.
    pub fn writable_disks(&self, kind: Kind) -> Vec<Arc<dyn Tier>> {
        let mut disks = self.all();
        disks.retain(|it| matches!(it.info().kind, Kind::Ssd | Kind::Hdd) && it.takes_writes());
        disks.sort_by_cached_key(|disk| {
            let status = disk.status();
            let sixteenths = status.used_bytes / (status.capacity_bytes / 16);
            (disk.info().kind != kind, sixteenths)
        });
        disks
    }

    /// The remotes that take writes. One that may lose records gets no only copy, if a disk can have that.
    pub fn writable_remotes(&self, role: Role) -> Vec<Arc<dyn Tier>> {
        let must_keep = role == Role::Primary && self.has_disks();
        self.of_kind(Kind::Remote)
            .filter(|remote| remote.takes_writes() && !(must_keep && remote.may_lose_records()))
            .collect()
    }

    /// Whether a record from the pool would find a place.
    pub fn has_room(&self, is_remote_only: bool) -> bool {
        self.next_tier(is_remote_only).is_some()
    }

    /// The fastest tier that would serve a record from the pool, if any has room for it, with the time
    /// of one read there.
    pub fn next_tier(&self, is_remote_only: bool) -> Option<(Kind, Duration)> {
        let mut tiers = self.all();
        tiers.retain(|tier| tier.takes_writes() && !tier.is_full());
        let has_home = is_remote_only || tiers.iter().any(|it| it.info().kind != Kind::Remote);
        let speeds =
            (tiers.iter()).map(|it| (it.info().kind, it.read_latency().unwrap_or_default()));
        speeds.min().filter(|_| has_home)
    }

    /// Why records found no place. A disk's reason comes before a remote's.
    pub fn write_blocker(&self) -> Error {
        let mut tiers = self.all();
        tiers.sort_by_key(|tier| tier.info().kind == Kind::Remote);
        let blocker = tiers.iter().find_map(|tier| tier.write_blocker());
        blocker.unwrap_or(Error::Full)
    }

    /// The slowest hard disk's time for a read, if placement has a choice between SSD and hard disk.
    pub fn hdd_latency(&self) -> Option<Duration> {
        let latencies = self.of_kind(Kind::Hdd).filter_map(|it| it.read_latency());
        latencies.max().filter(|_| self.has(Kind::Ssd))
    }

    /// The time to write a page over the time to read one, on the disk where that is least.
    pub fn write_cost(&self) -> f64 {
        let costs = self.disks().map(|disk| disk.write_cost());
        costs.reduce(f64::min).unwrap_or(0.0)
    }

    pub fn is_draining(&self) -> bool {
        self.list.read().iter().any(|it| it.info().is_draining())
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

    pub fn set_evictor(&self, vm: VmId, evictor: Thread) {
        self.evictors.lock().insert(vm, evictor);
    }

    pub fn wake_evictor(&self, vm: VmId) {
        if let Some(evictor) = self.evictors.lock().get(&vm) {
            evictor.unpark();
        }
    }

    /// Frees all of a VM's space.
    pub fn remove_owner(&self, vm: VmId) {
        self.evictors.lock().remove(&vm);
        self.all().iter().for_each(|tier| tier.remove_owner(vm));
    }
}

/// Does background work, and charges its CPU time, unless the allowance is used up.
pub fn within_allowance<T>(allowance: &Mutex<CpuAllowance>, work: impl FnOnce() -> T) -> Option<T> {
    let start = allowance.lock().is_in_credit(now()).then(thread_cpu_time)?;
    let outcome = work();
    allowance
        .lock()
        .charge(thread_cpu_time().saturating_sub(start), now());
    Some(outcome)
}

fn downcast<T: Tier>(tier: Arc<dyn Tier>) -> Option<Arc<T>> {
    let tier: Arc<dyn Any + Send + Sync> = tier;
    tier.downcast().ok()
}
