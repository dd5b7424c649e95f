//! The tiers as one VM, or one shared store, sees them: its own pool, and those that all owners share.

use std::sync::Arc;

use ebb_policy::packing::Slot;
use ebb_policy::pager::PageMap;
use ebb_policy::store::{self, DiskId, Entry, Place, Space, TierId};
use ebb_policy::{Page, Tier as Kind};
use parking_lot::RwLock;

use super::tiers::pool::Pool;
use super::{Address, Error, Keys, OwnerId, Tier, Tiers};
use crate::config::Tuning;
use crate::error::At;
use crate::format::VmDir;
use crate::format::map_file::MapFile;

pub type Records = store::Records<OwnerTiers>;
pub type SharedStore = store::SharedStore<OwnerTiers>;
pub type Source = store::Source<OwnerTiers>;

#[derive(Clone)]
pub struct OwnerTiers {
    pub owner: OwnerId,
    pub pool: Arc<Pool>,
    pub shared: Arc<Tiers>,
    /// After a restart, unknown until the VM, or a member of the store, has connected.
    keys: Arc<RwLock<Option<Arc<Keys>>>>,
}

impl OwnerTiers {
    pub fn open(
        dir: &VmDir,
        owner: OwnerId,
        shared: &Arc<Tiers>,
        tuning: &Tuning,
    ) -> Result<Self, crate::Error> {
        Ok(Self {
            owner,
            pool: Arc::new(Pool::open(dir, tuning.packing, shared)?),
            shared: Arc::clone(shared),
            keys: Arc::default(),
        })
    }

    /// A tier is listed for as long as it has a live record.
    pub fn get(&self, id: TierId) -> Option<Arc<dyn Tier>> {
        match id {
            TierId::Pool => Some(self.pool.clone()),
            _ => self.shared.get(id),
        }
    }

    /// The pool comes first.
    pub fn all(&self) -> impl Iterator<Item = Arc<dyn Tier>> + use<> {
        self.get(TierId::Pool).into_iter().chain(self.shared.all())
    }

    pub fn keys(&self) -> Arc<Keys> {
        let keys = self.keys.read().clone();
        keys.expect("a session unlocks its VM and its stores, and joins no locked one")
    }

    pub fn is_unlocked(&self) -> bool {
        self.keys.read().is_some()
    }

    /// Each of a VM's sessions brings keys of its own.
    pub fn set_keys(&self, keys: Arc<Keys>) {
        *self.keys.write() = Some(keys);
    }

    /// A store keeps the first that it gets, since its fingerprints depend on them.
    pub fn unlock(&self, keys: Keys) {
        self.keys.write().get_or_insert_with(|| Arc::new(keys));
    }
}

impl Space for OwnerTiers {
    type Map = MapFile;
    type Error = Error;

    fn kind_of(&self, disk: DiskId) -> Kind {
        self.shared.kind_of(disk)
    }

    fn free(&self, address: Address) {
        if let Some(tier) = self.get(address.place.tier_id()) {
            tier.free(self.owner, address);
        }
    }

    fn restore(&self, address: Address) -> Result<(), Error> {
        let tier = self
            .get(address.place.tier_id())
            .ok_or(match address.place {
                Place::Remote(..) => Error::UnknownRemote,
                _ => Error::UnknownDisk,
            })?;
        tier.restore(self.owner, address)
    }

    fn end_restoring(&self, live: Vec<Slot>) -> Result<(), Error> {
        Ok((self.pool.release_all_but(live)).at("tidy the pool in", self.pool.folder())?)
    }

    fn pool_frames(&self) -> u64 {
        self.pool.used_frames()
    }
}

/// Where the page is stored, for the log.
pub fn describe(records: &Records, page: Page) -> String {
    let addresses = records
        .primary(page)
        .into_iter()
        .chain(records.replica(page));
    let tiers = addresses.filter_map(|address| records.space().get(address.place.tier_id()));
    let names = Vec::from_iter(tiers.map(|tier| tier.to_string()));
    match records.entry(page) {
        None => "has no stored copy".into(),
        Some(Entry::Filled(_)) => "is same-filled".into(),
        Some(Entry::Shared { record, .. }) => format!("is shared record {}", record.0),
        Some(_) => format!("is stored in {}", names.join(" and in ")),
    }
}
