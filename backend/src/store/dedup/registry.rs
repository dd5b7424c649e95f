//! The host's groups and shared stores.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use ebb_policy::VmId;
use ebb_protocol::DedupGroup;
use ebb_protocol::plugin::Secret;
use parking_lot::Mutex;

use super::{Index, SharedStore};
use crate::config::Tuning;
use crate::error::At;
use crate::format::{self, VmDir};
use crate::store::{Error, Role, Tiers};
use crate::sys::random;

/// Whose pages may share records. Each user has groups of their own, whatever their names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scope {
    pub uid: u32,
    /// `None` for the pages of one VM.
    pub group: Option<DedupGroup>,
    /// An encrypted VM's pages never lie on a disk in the clear for another's sake.
    pub is_encrypted: bool,
}

pub struct Registry {
    folder: PathBuf,
    tiers: Arc<Tiers>,
    tuning: Tuning,
    indexes: Mutex<Vec<(Scope, Weak<Index>)>>,
    stores: Mutex<Stores>,
}

#[derive(Default)]
struct Stores {
    /// One that only this list holds has no members.
    open: Vec<Arc<SharedStore>>,
    opened_count: u32,
    /// Whether every page map that may name a shared record has been read.
    is_restored: bool,
}

impl Registry {
    pub fn new(folder: &Path, tiers: &Arc<Tiers>, tuning: Tuning) -> Self {
        Self {
            folder: folder.to_owned(),
            tiers: Arc::clone(tiers),
            tuning,
            indexes: Mutex::default(),
            stores: Mutex::default(),
        }
    }

    /// The group's index, or a new one for a VM that is in none. `None` if deduplication is off.
    pub fn index(&self, scope: Scope) -> Option<Arc<Index>> {
        let mut indexes = self.tuning.dedup.then(|| self.indexes.lock())?;
        indexes.retain(|(_, index)| index.strong_count() > 0);
        let known = indexes.iter().find(|(other, _)| *other == scope);
        Some(known.and_then(|(_, it)| it.upgrade()).unwrap_or_else(|| {
            let index = Arc::new(Index::of(scope.group));
            indexes.extend(scope.group.map(|_| (scope, Arc::downgrade(&index))));
            index
        }))
    }

    /// The store that a VM's record names.
    pub fn restore(&self, serial: u64, scope: Scope) -> Result<Arc<SharedStore>, Error> {
        let mut stores = self.stores.lock();
        match stores
            .open
            .iter()
            .find(|it| it.tiers.owner.serial == serial)
        {
            Some(store) => Ok(Arc::clone(store)),
            None => self.open(&mut stores, serial, scope),
        }
    }

    /// The store for a VM that has none in this scope. One is made if there is none and it `is_needed`.
    pub fn find(&self, scope: Scope, is_needed: bool) -> Result<Option<Arc<SharedStore>>, Error> {
        let mut stores = self.stores.lock();
        let is_it = |store: &&Arc<SharedStore>| store.scope == scope && scope.group.is_some();
        if let Some(store) = stores.open.iter().filter(is_it).find(|it| it.is_unlocked()) {
            return Ok(Some(Arc::clone(store)));
        }
        // The last daemon's store may yet be opened, or unlocked.
        let may_come = |store| is_it(&store) && Arc::strong_count(store) > 1;
        if !is_needed || self.tiers.is_restoring() || stores.open.iter().any(may_come) {
            return Ok(None);
        }
        let drawn = random().and_then(|serial| Ok((u64::from_ne_bytes(serial), Secret(random()?))));
        let (serial, secret) = drawn.at("make a shared store in", &self.folder)?;
        let dir = self.dir(serial, VmId(0));
        let created = dir.create_store().map_err(Error::from);
        let store = created.and_then(|()| self.open(&mut stores, serial, scope));
        let store = store.inspect_err(|_| drop(dir.remove()))?;
        store.unlock(&secret).at("make keys for", &dir.path)?;
        Ok(Some(store))
    }

    fn dir(&self, serial: u64, id: VmId) -> VmDir {
        let path = format::shared_folder(&self.folder, serial);
        VmDir { id, path }
    }

    fn open(
        &self,
        stores: &mut Stores,
        serial: u64,
        scope: Scope,
    ) -> Result<Arc<SharedStore>, Error> {
        // VMs are numbered from the other end.
        let id = VmId(u32::MAX - stores.opened_count);
        stores.opened_count += 1;
        let store = SharedStore::open(
            self.dir(serial, id),
            serial,
            scope,
            &self.tiers,
            &self.tuning,
        );
        let store = Arc::new(store.inspect_err(|_| self.tiers.remove_owner(id))?);
        stores.open.push(Arc::clone(&store));
        Ok(store)
    }

    /// Every page map that may name a shared record has been read. What none names goes.
    pub fn end_restoring(&self) {
        let mut stores = self.stores.lock();
        if stores.is_restored {
            return;
        }
        stores.is_restored = true;
        let is_open = |serial| stores.open.iter().any(|it| it.tiers.owner.serial == serial);
        for serial in format::shared_serials(&self.folder) {
            if !is_open(serial) {
                self.remove_files(serial);
            }
        }
        let open = stores.open.clone();
        drop(stores);
        open.iter().for_each(|store| store.end_restoring());
    }

    /// Removes the stores whose last member has gone.
    pub fn remove_unused(&self) {
        let mut stores = self.stores.lock();
        if stores.is_restored {
            for store in stores.open.extract_if(.., |it| Arc::strong_count(it) == 1) {
                if self.remove_files(store.tiers.owner.serial) {
                    self.tiers.remove_owner(store.dir.id);
                }
            }
        }
    }

    fn remove_files(&self, serial: u64) -> bool {
        self.tiers.purge(serial, &[Role::Replica, Role::Primary]);
        let removed = self.dir(serial, VmId(0)).remove();
        (removed.inspect_err(|error| tracing::error!(%error, "cannot clean up shared pages")))
            .is_ok()
    }

    /// Copies back the files that have been deleted. Returns whether any had.
    pub fn repair_files(&self) -> Result<bool, crate::Error> {
        let open = self.stores.lock().open.clone();
        let repaired = Vec::from_iter(open.iter().map(|store| store.repair_files()));
        (repaired.into_iter()).try_fold(false, |any, one| Ok(any | one?))
    }

    /// What names each store's values in remote RAM.
    pub fn serials(&self) -> Vec<u64> {
        let stores = self.stores.lock();
        stores.open.iter().map(|it| it.tiers.owner.serial).collect()
    }
}
