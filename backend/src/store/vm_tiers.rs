//! The tiers as one VM, or one shared store, sees them: its own pool, and those that all VMs share.

use std::sync::Arc;

use super::tiers::pool::Pool;
use super::{Address, Owner, Tier, Tiers};
use crate::config::Tuning;
use crate::format::VmDir;
use crate::format::entry::TierId;

#[derive(Clone)]
pub struct VmTiers {
    pub owner: Owner,
    pub pool: Arc<Pool>,
    pub shared: Arc<Tiers>,
}

impl VmTiers {
    pub fn open(
        dir: &VmDir,
        owner: Owner,
        shared: &Arc<Tiers>,
        tuning: &Tuning,
    ) -> Result<Self, crate::Error> {
        Ok(Self {
            owner,
            pool: Arc::new(Pool::open(dir, tuning.packing, shared)?),
            shared: Arc::clone(shared),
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

    pub fn free(&self, address: Address) {
        if let Some(tier) = self.get(address.place.tier_id()) {
            tier.free(self.owner, address);
        }
    }
}
