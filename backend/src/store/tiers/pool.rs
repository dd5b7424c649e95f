//! One VM's part of the compressed pool: a sparse file on tmpfs, laid out by the policy's packer.
//!
//! It is read and written with system calls and never mapped, so that a full file system is an error
//! and not a signal.

use std::fmt;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use ebb_policy::log::Stream;
use ebb_policy::packing::{Packer, Packing, Slot};
use ebb_policy::{PAGE_BYTES, Page, Tier as Kind, VmId};
use ebb_protocol::control::TierStatus;
use parking_lot::{Mutex, RwLock};

use super::{Cleaning, Info, Origin, Tier, Tiers, Write};
use crate::format::VmDir;
use crate::format::entry::{Place, TierId};
use crate::problems::Finding;
use crate::sabotage::crash_point;
use crate::store::{Address, Error, Keys, Owner};
use crate::sys::clock::now;
use crate::sys::holes;

const FRAME: u64 = PAGE_BYTES as u64;

/// How many records are written, and how many are moved, at a time.
const WRITE_RECORDS: usize = 64;
const MOVE_RECORDS: usize = 256;

/// The pool spills when it is within this part of its quota, so that new victims still fit.
const SLACK_DIVISOR: u64 = 16;

pub struct Pool {
    info: Info,
    dir: VmDir,
    file: RwLock<File>,
    packer: Mutex<Packer>,
    /// The packer's count, which every fault asks for.
    used_frames: AtomicU64,
    quota_frames: AtomicU64,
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
            packer: Mutex::new(Packer::new(packing)),
            used_frames: AtomicU64::new(0),
            quota_frames: AtomicU64::new(0),
        })
    }

    pub fn used_frames(&self) -> u64 {
        self.used_frames.load(Ordering::Relaxed)
    }

    fn pack<T>(&self, change: impl FnOnce(&mut Packer) -> T) -> T {
        let mut packer = self.packer.lock();
        let outcome = change(&mut packer);
        self.used_frames
            .store(packer.used_frames(), Ordering::Relaxed);
        outcome
    }

    /// Some of the pages whose records have been there for `age`. Each is named about once.
    pub fn poll_cold(&self, age: Duration) -> Vec<Page> {
        let mut slots = Vec::new();
        self.packer
            .lock()
            .poll_cold(age, MOVE_RECORDS, now(), &mut slots);
        slots.into_iter().map(|(page, _)| page).collect()
    }

    pub fn set_quota(&self, frames: u64) {
        self.quota_frames.store(frames, Ordering::Relaxed);
    }

    pub fn quota(&self) -> u64 {
        self.quota_frames.load(Ordering::Relaxed)
    }

    /// Whether its oldest records should spill.
    pub fn is_nearly_full(&self) -> bool {
        let quota = self.quota();
        self.used_frames() > quota - quota / SLACK_DIVISOR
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

    fn write(&self, _: &Keys, why: Write, records: &[(Page, &[u8])], _: &mut [u8]) -> Vec<Place> {
        let slots = self.pack(|packer| {
            let allocate = |(page, bytes): &(Page, &[u8])| {
                let len = u16::try_from(bytes.len()).ok()?;
                (why.stream == Stream::Survivor || packer.used_frames() < self.quota())
                    .then(|| packer.allocate(*page, len))
            };
            Vec::from_iter(records.iter().take(WRITE_RECORDS).map_while(allocate))
        });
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

    fn free(&self, _: Owner, address: Address) {
        if let Place::Pool(slot) = address.place {
            self.pack(|it| it.free(slot));
        }
    }

    fn restore(&self, _: Owner, Address { page, place, .. }: Address) -> Result<(), Error> {
        match place {
            Place::Pool(slot) if self.pack(|it| it.restore(page, slot)).is_ok() => Ok(()),
            _ => Err(Error::Misplaced),
        }
    }

    /// The file goes with the VM's folder.
    fn remove_owner(&self, _: VmId) {}

    fn clean(&self, _: Owner) -> io::Result<Cleaning> {
        let next_empty = || self.pack(Packer::poll_release);
        while let Some(frames) = next_empty() {
            self.info
                .traffic
                .discarded_bytes
                .add(frames.end - frames.start);
            holes::punch(&self.file.read(), frames)?;
            crash_point!("pool-released");
        }
        let (mut packer, mut slots) = (self.packer.lock(), Vec::new());
        packer.handle_time(now());
        packer.sparsest(MOVE_RECORDS, &mut slots);
        if !slots.is_empty() {
            let address = |(page, slot)| Address::primary(page, Place::Pool(slot));
            return Ok(Cleaning::Compact(slots.into_iter().map(address).collect()));
        }
        if self.is_nearly_full() {
            packer.oldest(MOVE_RECORDS, &mut slots);
        }
        Ok(match slots.is_empty() {
            true => Cleaning::Done,
            false => Cleaning::Spill(slots.into_iter().map(|(page, _)| page).collect()),
        })
    }
}
