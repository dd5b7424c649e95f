//! Whose records an evictor works on: its VM's own, or those of a store that the VM shares.

use std::sync::Arc;

use crate::engine::Locked;
use crate::engine::session::Session;
use crate::store::dedup::SharedStore;
use crate::store::{Keys, VmTiers};

#[derive(Clone)]
pub struct Target<'a> {
    pub session: &'a Session,
    /// The evictor holds its `writing`.
    pub shared: Option<Arc<SharedStore>>,
}

impl Target<'_> {
    pub fn pager(&self) -> Locked<'_> {
        (self.shared.as_ref()).map_or_else(|| self.session.vm.pager(), |store| store.pager())
    }

    pub fn tiers(&self) -> &VmTiers {
        (self.shared.as_ref()).map_or(&self.session.vm.tiers, |store| &store.tiers)
    }

    pub fn keys(&self) -> &Keys {
        (self.shared.as_ref()).map_or(&self.session.keys, |store| store.keys())
    }
}
