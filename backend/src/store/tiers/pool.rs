//! One owner's part of the compressed pool: a sparse file on tmpfs, laid out by the policy's packer.
//!
//! It is read and written with system calls and never mapped, so that a full file system is an error
//! and not a signal.

use std::fmt;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use ebb_policy::packing::{Packer, Packing, Slot};
use ebb_policy::store::{self, Fill, Move, Place, Purpose, TierId, Write};
use ebb_policy::{Class, PAGE_BYTES, Page, Tier as Kind, VmId};
use ebb_protocol::control::TierStatus;
use parking_lot::{Mutex, RwLock};

use super::{Info, Origin, Tier, Tiers};
use crate::format::VmDir;
use crate::problems::Finding;
use crate::sabotage::crash_point;
use crate::store::{Address, Error, Keys, OwnerId};
use crate::sys::clock::now;
use crate::sys::holes;

const FRAME: u64 = PAGE_BYTES as u64;

/// How many records are written at a time.
const WRITE_RECORDS: usize = 64;

/// The RAM that one pool takes, or all of them, and may take. Every fault asks for it.
#[derive(Default)]
pub struct Frames {
    used: AtomicU64,
    quota: AtomicU64,
}

impl Frames {
    pub fn with_quota(quota: u64) -> Self {
        Self {
            used: AtomicU64::new(0),
            quota: AtomicU64::new(quota),
        }
    }

    pub fn set_quota(&self, frames: u64) {
        self.quota.store(frames, Ordering::Relaxed);
    }

    fn fill(&self) -> Fill {
        Fill {
            used_frames: self.used.load(Ordering::Relaxed),
            quota_frames: self.quota.load(Ordering::Relaxed),
        }
    }
}

pub struct Pool {
    info: Info,
    dir: VmDir,
    file: RwLock<File>,
    /// Held while slots are handed out, and from the naming of empty frames until they are punched. Faults
    /// free slots meanwhile, so this is not the packer's lock, and is taken before that.
    allocating: Mutex<()>,
    packer: Mutex<Packer>,
    frames: Frames,
    host_frames: Arc<Frames>,
}

impl Pool {
    pub fn open(dir: &VmDir, packing: Packing, tiers: &Tiers) -> Result<Self, crate::Error> {
        Ok(Self {
            info: Info {
                traffic: tiers.pool_traffic.clone(),
                ..Info::new(TierId::Pool, Kind::Pool, Origin::Settings)
            },
            dir: dir.clone(),
            file: RwLock::new(dir.open_pool()?),
            allocating: Mutex::default(),
            packer: Mutex::new(Packer::new(packing)),
            frames: Frames::default(),
            host_frames: Arc::clone(&tiers.pool_frames),
        })
    }

    pub fn folder(&self) -> &Path {
        &self.dir.path
    }

    pub fn used_frames(&self) -> u64 {
        self.frames.fill().used_frames
    }

    fn pack<T>(&self, change: impl FnOnce(&mut Packer) -> T) -> T {
        let mut packer = self.packer.lock();
        let outcome = change(&mut packer);
        self.count(packer.used_frames());
        outcome
    }

    fn count(&self, used_frames: u64) {
        let growth =
            used_frames.wrapping_sub(self.frames.used.swap(used_frames, Ordering::Relaxed));
        if growth != 0 {
            self.host_frames.used.fetch_add(growth, Ordering::Relaxed);
        }
    }

    pub fn cold_pages(&self, age: Duration) -> Vec<Page> {
        store::cold_pages(&mut self.packer.lock(), age, now())
    }

    pub fn set_quota(&self, frames: u64) {
        self.frames.set_quota(frames);
    }

    pub fn quota(&self) -> u64 {
        self.frames.fill().quota_frames
    }

    pub fn is_nearly_full(&self) -> bool {
        self.frames.fill().is_nearly_full()
    }

    fn allocate(&self, purpose: Purpose, records: &[(Page, &[u8])]) -> Vec<Slot> {
        let _allocating = self.allocating.lock();
        let mut packer = self.packer.lock();
        let allocate = |(page, bytes): &(Page, &[u8])| {
            let has_room = self
                .frames
                .fill()
                .has_room(self.host_frames.fill(), purpose);
            let slot = packer.allocate(*page, bytes.len().try_into().ok().filter(|_| has_room)?);
            self.count(packer.used_frames());
            Some(slot)
        };
        records
            .iter()
            .take(WRITE_RECORDS)
            .map_while(allocate)
            .collect()
    }

    /// Gives a run of empty frames back to the host. Returns whether there was one.
    fn release(&self) -> bool {
        let _allocating = self.allocating.lock();
        let Some(frames) = self.pack(Packer::poll_release) else {
            return false;
        };
        self.info
            .traffic
            .discarded_bytes
            .add(frames.end - frames.start);
        if let Err(error) = holes::punch(&self.file.read(), frames) {
            self.report(&error);
        }
        crash_point!("pool-released");
        true
    }

    /// Copies the file back, if it has been deleted or moved. Returns whether it had.
    pub fn repair(&self) -> Result<bool, crate::Error> {
        if !self.dir.has_lost_pool(&self.file.read()) {
            return Ok(false);
        }
        let mut file = self.file.write();
        *file = self.dir.put_back_pool(&file)?;
        Ok(true)
    }

    /// Gives back what an earlier daemon had freed or half written: all but the frames of `live`.
    pub fn release_all_but(&self, mut live: Vec<Slot>) -> io::Result<()> {
        live.sort_unstable_by_key(|slot| slot.offset);
        let mut free_from = 0;
        for slot in live {
            let frame = slot.offset / FRAME * FRAME;
            if free_from < frame {
                holes::punch(&self.file.read(), free_from..frame)?;
            }
            free_from = (slot.offset + u64::from(slot.len)).next_multiple_of(FRAME);
        }
        self.file.read().set_len(free_from)
    }

    fn report(&self, error: &io::Error) {
        let folder = self.dir.path.parent().unwrap_or(&self.dir.path);
        let cause = format!("cannot write to the pool in {folder:?}: {error}");
        let remedy = "make room on its file system, or lower --pool";
        Finding::warning("pool_error", cause, remedy).raise();
        self.info.traffic.errors.add(1);
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the pool in {:?}", self.dir.path)
    }
}

impl Tier for Pool {
    fn info(&self) -> &Info {
        &self.info
    }

    fn status(&self) -> TierStatus {
        self.info
            .traffic
            .status(self.quota() * FRAME, self.used_frames() * FRAME)
    }

    fn write(
        &self,
        _: &Keys,
        why: Write,
        _: Class,
        records: &[(Page, &[u8])],
        _: &mut [u8],
    ) -> Vec<Place> {
        let slots = self.allocate(why.purpose, records);
        for (slot, (_, bytes)) in slots.iter().zip(records) {
            if let Err(error) = self.file.read().write_all_at(bytes, slot.offset) {
                self.report(&error);
                slots.iter().for_each(|slot| self.pack(|it| it.free(*slot)));
                return Vec::new();
            }
            self.info.traffic.written_bytes.add(slot.len.into());
        }
        slots.into_iter().map(Place::Pool).collect()
    }

    /// A record that cannot be read from tmpfs is not there.
    fn read(
        &self,
        _: &Keys,
        wanted: &[Address],
        scratch: &mut [u8],
        found: &mut dyn FnMut(Page, &[u8]),
    ) -> Result<(), Error> {
        for address in wanted {
            let record = &mut scratch[..address.place.len().into()];
            if let Place::Pool(slot) = address.place
                && self.file.read().read_exact_at(record, slot.offset).is_ok()
            {
                self.info.traffic.read_bytes.add(slot.len.into());
                found(address.page, record);
            }
        }
        Ok(())
    }

    fn free(&self, _: OwnerId, address: Address) {
        if let Place::Pool(slot) = address.place {
            self.pack(|it| it.free(slot));
        }
    }

    fn restore(&self, _: OwnerId, Address { page, place, .. }: Address) -> Result<(), Error> {
        match place {
            Place::Pool(slot) if self.pack(|it| it.restore(page, slot)).is_ok() => Ok(()),
            _ => Err(Error::Misplaced),
        }
    }

    /// The file goes with the VM's folder.
    fn remove_owner(&self, _: VmId) {}

    fn next_move(&self, _: OwnerId) -> Move {
        while self.release() {}
        store::next_move_in_pool(&mut self.packer.lock(), self.quota(), now())
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.count(0);
    }
}
