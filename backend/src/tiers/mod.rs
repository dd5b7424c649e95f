//! Where evicted pages go: the pool, the log-structured store on SSDs and hard disks, and remote RAM.

pub mod cipher;
pub mod codec;
pub mod disk;
mod disk_watch;
pub mod pool;
pub mod remote;
mod roster;
pub mod start;
pub mod swap_file;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::Thread;

use ebb_policy::migration::TierPrefetch;
use ebb_policy::{Tier, VmId};
use ebb_protocol::control::TierStatus;
use parking_lot::{Mutex, RwLock};

use self::disk::Disk;
use self::remote::Remote;
use self::remote::vault::Role;
use crate::state::place::{DiskId, Place, RemoteId};

/// Why the daemon has a tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Settings,
    /// `ebb tier add`.
    Added,
    /// The last daemon had it, and running VMs may have pages there.
    Leftover,
}

/// A total that any thread may add to.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// What has gone in and out of one device, or of the pool.
#[derive(Debug, Default)]
pub struct Traffic {
    pub read_bytes: Counter,
    pub written_bytes: Counter,
    pub cleaned_bytes: Counter,
    pub discarded_bytes: Counter,
    pub errors: Counter,
}

impl Traffic {
    pub fn status(&self, capacity_bytes: u64, used_bytes: u64) -> TierStatus {
        TierStatus {
            capacity_bytes,
            used_bytes,
            free_bytes: capacity_bytes.saturating_sub(used_bytes),
            read_bytes: self.read_bytes.get(),
            written_bytes: self.written_bytes.get(),
            cleaned_bytes: self.cleaned_bytes.get(),
            discarded_bytes: self.discarded_bytes.get(),
            errors: self.errors.get(),
        }
    }
}

/// The storage that all VMs share.
pub struct Tiers {
    disks: RwLock<Vec<Arc<Disk>>>,
    remotes: RwLock<Vec<Arc<Remote>>>,
    /// By disk number, so that a page's tier is known without a lock.
    is_hdd: [AtomicBool; DiskId::COUNT as usize],
    /// One change of the two lists at a time.
    changing: Mutex<()>,
    prefetch: Mutex<TierPrefetch>,
    pub pool_traffic: Traffic,
    /// Each VM's evictor, which alone may clean that VM's segments.
    evictors: Mutex<HashMap<VmId, Thread>>,
}

impl Tiers {
    fn new(prefetch: TierPrefetch) -> Self {
        Self {
            disks: RwLock::default(),
            remotes: RwLock::default(),
            is_hdd: std::array::from_fn(|_| AtomicBool::new(false)),
            changing: Mutex::default(),
            prefetch: Mutex::new(prefetch),
            pool_traffic: Traffic::default(),
            evictors: Mutex::default(),
        }
    }

    pub fn disks(&self) -> Vec<Arc<Disk>> {
        self.disks.read().clone()
    }

    pub fn find(&self, id: DiskId) -> Option<Arc<Disk>> {
        self.disks.read().iter().find(|disk| disk.id == id).cloned()
    }

    /// The disk that a live entry names.
    pub fn disk(&self, id: DiskId) -> Arc<Disk> {
        self.find(id)
            .expect("a disk is listed for as long as its log has a live record")
    }

    pub fn tier_of(&self, id: DiskId) -> Tier {
        if self.is_hdd[usize::from(id.0)].load(Ordering::Relaxed) {
            Tier::Hdd
        } else {
            Tier::Ssd
        }
    }

    pub fn has(&self, tier: Tier) -> bool {
        self.disks.read().iter().any(|disk| disk.tier == tier)
    }

    pub fn of_tier(&self, tier: Tier) -> impl Iterator<Item = Arc<Disk>> {
        self.disks()
            .into_iter()
            .filter(move |disk| disk.tier == tier)
    }

    pub fn remotes(&self) -> Vec<Arc<Remote>> {
        self.remotes.read().clone()
    }

    pub fn remote(&self, id: RemoteId) -> Option<Arc<Remote>> {
        self.remotes
            .read()
            .iter()
            .find(|remote| remote.id == id)
            .cloned()
    }

    /// Whether any tier is being drained.
    pub fn is_draining(&self) -> bool {
        self.disks
            .read()
            .iter()
            .any(|disk| disk.is_draining.load(Ordering::SeqCst))
            || self
                .remotes
                .read()
                .iter()
                .any(|remote| remote.is_draining.load(Ordering::SeqCst))
    }

    /// Whether the place's tier is being drained, or has been.
    pub fn is_leaving(&self, place: Place) -> bool {
        match place {
            Place::Pool(_) => false,
            Place::Disk(id, _) => self
                .find(id)
                .is_none_or(|disk| disk.is_draining.load(Ordering::SeqCst)),
            Place::Remote(version, _) => self
                .remote(version.remote())
                .is_none_or(|remote| remote.is_draining.load(Ordering::SeqCst)),
        }
    }

    pub fn prefetch(&self) -> TierPrefetch {
        *self.prefetch.lock()
    }

    pub fn set_prefetch(&self, policy: TierPrefetch) {
        *self.prefetch.lock() = policy;
    }

    /// Has every remote remove the values of the VM with this serial number, in these roles.
    pub fn purge(&self, serial: u64, roles: &[Role]) {
        for remote in self.remotes() {
            roles.iter().for_each(|role| remote.purge(serial, *role));
        }
    }

    pub fn set_evictor(&self, vm: VmId, evictor: Thread) {
        self.evictors.lock().insert(vm, evictor);
    }

    /// Wakes a VM's evictor, because its segments need cleaning.
    pub fn summon(&self, vm: VmId) {
        if let Some(evictor) = self.evictors.lock().get(&vm) {
            evictor.unpark();
        }
    }

    /// Frees all of a VM's space.
    pub fn forget(&self, vm: VmId) {
        self.evictors.lock().remove(&vm);
        for disk in self.disks() {
            disk.log.lock().remove_owner(vm, crate::sys::clock::now());
        }
    }
}
