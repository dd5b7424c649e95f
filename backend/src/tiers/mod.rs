//! Where evicted pages go: the pool, and the log-structured store on SSDs and hard disks.

pub mod cipher;
pub mod codec;
pub mod disk;
pub mod pool;
pub mod swap_file;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::Thread;

use ebb_policy::{Tier, VmId};
use ebb_protocol::control::TierStatus;
use parking_lot::Mutex;

use self::disk::Disk;
use self::swap_file::SwapFile;
use crate::config::Config;
use crate::error::Error;
use crate::sabotage::crash_point;
use crate::state::place::DiskId;
use crate::state::{DiskRecord, StateDir};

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
    pub disks: Vec<Arc<Disk>>,
    pub pool_traffic: Traffic,
    /// Each VM's evictor, which alone may clean that VM's segments.
    evictors: Mutex<HashMap<VmId, Thread>>,
}

impl Tiers {
    /// Opens the swap files, and numbers them as `known` does. Nothing is written to them yet.
    pub fn open(config: &Config, state: &StateDir, known: &[DiskRecord]) -> Result<Self, Error> {
        let mut unused = (0..DiskId::COUNT)
            .map(DiskId)
            .filter(|id| known.iter().all(|k| k.id != *id));
        let mut disks: Vec<Arc<Disk>> = Vec::new();
        for wanted in &config.disks {
            let file = SwapFile::open(&wanted.path, wanted.size_bytes, state.path())?;
            if let Some(twin) = disks.iter().find(|disk| disk.file.serial == file.serial) {
                let reason = format!("it is a copy of {:?}", twin.file.path);
                return Err(Error::refused(&wanted.path, reason));
            }
            let before = known.iter().find(|k| k.serial == file.serial);
            let (id, segment_bytes) = before.map(|k| (k.id, k.segment_bytes)).unzip();
            let too_many = || {
                Error::refused(
                    &wanted.path,
                    format!("the limit is {} swap files", DiskId::COUNT),
                )
            };
            let id = id.or_else(|| unused.next()).ok_or_else(too_many)?;
            disks.push(Arc::new(Disk::new(
                id,
                wanted.tier,
                file,
                segment_bytes,
                config,
            )));
        }
        Ok(Self {
            disks,
            pool_traffic: Traffic::default(),
            evictors: Mutex::default(),
        })
    }

    /// Takes the swap files over. Every surviving page must have been restored to its log.
    pub fn start(&self, state: &StateDir) -> Result<(), Error> {
        let describe = |disk: &Arc<Disk>| DiskRecord {
            id: disk.id,
            serial: disk.file.serial,
            segment_bytes: disk.segment_bytes,
            path: disk.file.path.clone(),
        };
        state.save_disks(self.disks.iter().map(describe).collect())?;
        crash_point!("restart-recorded");
        self.disks
            .iter()
            .try_for_each(|disk| disk.start(state.path()))
    }

    pub fn find(&self, id: DiskId) -> Option<&Arc<Disk>> {
        self.disks.iter().find(|disk| disk.id == id)
    }

    /// The disk that a live entry names.
    pub fn disk(&self, id: DiskId) -> &Arc<Disk> {
        self.find(id)
            .expect("page maps are checked against the disks when they are opened")
    }

    pub fn of_tier(&self, tier: Tier) -> impl Iterator<Item = &Arc<Disk>> {
        self.disks.iter().filter(move |disk| disk.tier == tier)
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
        for disk in &self.disks {
            disk.log.lock().remove_owner(vm, crate::sys::clock::now());
        }
    }
}
