//! Where records go. Each tier is one module that implements [`Tier`], and [`Tiers::add`] puts it to use.

pub mod disk;
pub mod limits;
mod manifest;
mod new_file;
pub mod pool;
mod readers;
mod registry;
pub mod remote;
pub mod start;

use std::any::Any;
use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use ebb_policy::store::{Move, Place, TierId, TierState, Write};
use ebb_policy::{Class, Page, Tier as Kind, VmId};
use ebb_protocol::control::TierStatus;

pub use self::readers::Readers;
pub use self::registry::Tiers;
use super::{Address, Error, Keys, OwnerId};
use crate::config::Config;
use crate::problems::Finding;

/// The size of the buffer that [`Tier::write`] and [`Tier::read`] may use: a disk's largest segment.
/// A read for a fault gets only one page.
pub const SCRATCH_BYTES: usize = 256 << 10;

/// A place for records. It displays as the name that an operator knows it by.
///
/// It never moves a record by itself. Several threads may write for one owner at once, but only that
/// owner's upkeep asks for its moves.
pub trait Tier: Any + Display + Send + Sync {
    fn info(&self) -> &Info;

    /// A record counts as used from before it is written, and none may be added to a tier that
    /// [`Info::is_draining`]. So a drain is over once this says that nothing is used.
    fn status(&self) -> TierStatus;

    /// Writes some of `records`, from the first on, and returns their places. It returns none if it is
    /// full or has failed. The records must outlive the daemon from then on.
    fn write(
        &self,
        keys: &Keys,
        why: Write,
        class: Class,
        records: &[(Page, &[u8])],
        scratch: &mut [u8],
    ) -> Vec<Place>;

    /// Passes each record that it finds to `found`, unverified. It may leave some of many for later.
    fn read(
        &self,
        keys: &Keys,
        wanted: &[Address],
        scratch: &mut [u8],
        found: &mut dyn FnMut(Page, &[u8]),
    ) -> Result<(), Error>;

    /// Frees a record. This runs under the pager's lock, so it must not wait for a device.
    fn free(&self, owner: OwnerId, address: Address);

    /// Marks a record that an earlier daemon wrote as used.
    fn restore(&self, owner: OwnerId, address: Address) -> Result<(), Error>;

    /// Frees all of an owner's records.
    fn remove_owner(&self, owner: VmId);

    /// Gives back the space of the owner's freed records, and says which live ones should move for more.
    fn next_move(&self, _owner: OwnerId) -> Move {
        Move::None
    }

    /// The owner's live records that share a segment with the one at `place`.
    fn segment_of(&self, _owner: OwnerId, _place: Place) -> Vec<Address> {
        Vec::new()
    }

    /// Frees some of the records that an earlier session wrote and never published, in a tier that
    /// `restore` alone does not rid of them. Returns whether the search goes on at `step + 1`.
    fn free_orphans(
        &self,
        _keys: &Keys,
        _step: u64,
        _place_of: &dyn Fn(Page) -> Option<Place>,
    ) -> Result<bool, Error> {
        Ok(false)
    }

    /// What is wrong that keeps it from taking writes now.
    fn write_blocker(&self) -> Option<Error> {
        None
    }

    fn takes_writes(&self) -> bool {
        self.write_blocker().is_none() && !self.info().is_draining()
    }

    /// What the choice among tiers goes by. This makes no system call.
    fn state(&self) -> TierState {
        TierState {
            takes_writes: self.takes_writes(),
            is_draining: self.info().is_draining(),
            read_latency: self.read_latency(),
            ..self.space()
        }
    }

    /// The part of that which is about its space and its writes.
    fn space(&self) -> TierState {
        TierState::new(self.info().id, self.info().kind)
    }

    /// Whether it may drop records to make room.
    fn may_lose_records(&self) -> bool {
        false
    }

    /// The time of one read, or zero if that is not known yet. `None` while it is down.
    fn read_latency(&self) -> Option<Duration> {
        Some(Duration::ZERO)
    }

    /// The threads that read for faults, if [`Self::read`] is too slow for the fault thread itself.
    fn readers(&self) -> Option<&Readers> {
        None
    }

    /// What is wrong with it now. This makes no system call.
    fn findings(&self, _config: &Config, _has_disks: bool) -> Vec<Finding> {
        Vec::new()
    }
}

/// Why the daemon has a tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Settings,
    /// `ebb tier add`.
    Added,
    /// The last daemon had it, and running VMs may have pages there.
    Leftover,
}

/// What every tier has.
#[derive(Debug)]
pub struct Info {
    pub id: TierId,
    pub kind: Kind,
    pub origin: Origin,
    pub traffic: Arc<Traffic>,
    is_draining: AtomicBool,
}

impl Info {
    pub fn new(id: TierId, kind: Kind, origin: Origin) -> Self {
        Self {
            id,
            kind,
            origin,
            traffic: Arc::default(),
            is_draining: AtomicBool::new(false),
        }
    }

    pub fn is_draining(&self) -> bool {
        self.is_draining.load(Ordering::SeqCst)
    }

    /// Returns whether it was being drained before.
    pub fn set_draining(&self, is_draining: bool) -> bool {
        self.is_draining.swap(is_draining, Ordering::SeqCst)
    }
}

/// A total that any thread may add to.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// What has gone in and out of one device, or of all pools.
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
