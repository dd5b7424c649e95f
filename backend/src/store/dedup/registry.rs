//! The host's groups and shared stores.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use ebb_policy::VmId;
use ebb_policy::store::{Group, Owner};
use ebb_protocol::DedupGroup;
use ebb_protocol::plugin::Secret;
use parking_lot::Mutex;

use crate::config::Tuning;
use crate::error::At;
use crate::format::map_file::MapFile;
use crate::format::{self, VmDir};
use crate::store::{EndedOwners, Error, Keys, OwnerId, OwnerTiers, SharedStore, Tiers};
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
    groups: Mutex<Vec<(Scope, Weak<Group>)>>,
    stores: Mutex<Stores>,
}

#[derive(Default)]
struct Stores {
    /// One that only this list holds has no members.
    open: Vec<(Scope, Arc<SharedStore>)>,
    opened_count: u32,
    /// Whether every page map that may name a shared record has been read.
    is_restored: bool,
}

impl Stores {
    fn get(&self, serial: u64) -> Option<Arc<SharedStore>> {
        let mut stores = self.open.iter().map(|(_, store)| store);
        stores.find(|it| it.space().owner.serial == serial).cloned()
    }

    fn all(&self) -> Vec<Arc<SharedStore>> {
        self.open.iter().map(|(_, it)| Arc::clone(it)).collect()
    }
}

impl Registry {
    pub fn new(folder: &Path, tiers: &Arc<Tiers>, tuning: Tuning) -> Self {
        Self {
            folder: folder.to_owned(),
            tiers: Arc::clone(tiers),
            tuning,
            groups: Mutex::default(),
            stores: Mutex::default(),
        }
    }

    /// The group of this scope, or a new one for a VM that is in none.
    pub fn group(&self, scope: Scope) -> Arc<Group> {
        let mut groups = self.groups.lock();
        groups.retain(|(_, group)| group.strong_count() > 0);
        let known = groups.iter().find(|(other, _)| *other == scope);
        known.and_then(|(_, it)| it.upgrade()).unwrap_or_else(|| {
            let group = Arc::new(Group::new(scope.group, self.tuning.dedup));
            groups.extend(scope.group.map(|_| (scope, Arc::downgrade(&group))));
            group
        })
    }

    /// The store that a VM's record names.
    pub fn restore(&self, serial: u64, scope: Scope) -> Result<Arc<SharedStore>, Error> {
        let mut stores = self.stores.lock();
        (stores.get(serial)).map_or_else(|| self.open(&mut stores, serial, scope), Ok)
    }

    /// The store for a VM that has none in this scope. One is made if there is none and it `is_needed`.
    pub fn find(&self, scope: Scope, is_needed: bool) -> Result<Option<Arc<SharedStore>>, Error> {
        let mut stores = self.stores.lock();
        let in_scope = || {
            let alike = stores
                .open
                .iter()
                .filter(|it| it.0 == scope && scope.group.is_some());
            alike.map(|(_, store)| store)
        };
        if let Some(store) = in_scope().find(|it| it.space().is_unlocked()) {
            return Ok(Some(Arc::clone(store)));
        }
        // The last daemon's store may yet be opened, or unlocked.
        let may_come = self.tiers.is_restoring() || in_scope().any(|it| Arc::strong_count(it) > 1);
        if !is_needed || may_come {
            return Ok(None);
        }
        let drawn = random().and_then(|serial| Ok((u64::from_ne_bytes(serial), Secret(random()?))));
        let (serial, secret) = drawn.at("make a shared store in", &self.folder)?;
        let dir = VmDir::of_store(&self.folder, serial, VmId(0));
        let created = dir.create_store().map_err(Error::from);
        let store = created.and_then(|()| self.open(&mut stores, serial, scope));
        let store = store.inspect_err(|_| drop(dir.remove()))?;
        let keys = Keys::new(store.space().owner, &secret, scope.is_encrypted);
        store.space().unlock(keys.at("make keys for", &dir.path)?);
        Ok(Some(store))
    }

    fn dir(&self, owner: OwnerId) -> VmDir {
        VmDir::of_store(&self.folder, owner.serial, owner.id)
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
        let (owner, dir) = (OwnerId { id, serial }, self.dir(OwnerId { id, serial }));
        let map = MapFile::open_in(&dir)?;
        let tiers = OwnerTiers::open(&dir, owner, &self.tiers, &self.tuning)?;
        let store = SharedStore::open(map, tiers, scope.group);
        let store = Arc::new(store.inspect_err(|_| self.tiers.remove_owner(id))?);
        stores.open.push((scope, Arc::clone(&store)));
        Ok(store)
    }

    /// Every page map that may name a shared record has been read. What none names goes.
    pub fn end_restoring(&self, ended: &EndedOwners) {
        let mut stores = self.stores.lock();
        if std::mem::replace(&mut stores.is_restored, true) {
            return;
        }
        let mut unused = format::shared_serials(&self.folder);
        unused.retain(|serial| stores.get(*serial).is_none());
        let open = stores.all();
        drop(stores);
        for serial in unused {
            ended.add(
                &VmDir::of_store(&self.folder, serial, VmId(0)),
                Some(serial),
            );
        }
        open.iter().for_each(|store| store.end_restoring());
    }

    /// Removes the stores whose last member has gone.
    pub fn remove_unused(&self, ended: &EndedOwners) {
        let (mut stores, mut unused) = (self.stores.lock(), Vec::new());
        if stores.is_restored {
            for (scope, store) in std::mem::take(&mut stores.open) {
                // From this instant on, its upkeep cannot reach it.
                match Arc::try_unwrap(store) {
                    Ok(store) => unused.push(store),
                    Err(store) => stores.open.push((scope, store)),
                }
            }
        }
        drop(stores);
        for owner in unused.iter().map(|store| store.space().owner) {
            if ended.add(&self.dir(owner), Some(owner.serial)) {
                self.tiers.remove_owner(owner.id);
            }
        }
    }

    /// Copies back the files that have been deleted. Returns whether any had.
    pub fn repair_files(&self) -> Result<bool, crate::Error> {
        let repair = |store: &Arc<SharedStore>| {
            let (had_lost_pool, dir) =
                (store.space().pool.repair()?, self.dir(store.space().owner));
            Ok(had_lost_pool
                | store
                    .catalog()
                    .lock()
                    .records_mut()
                    .file_mut()
                    .repair(&dir)?)
        };
        let open = self.stores.lock().all();
        let repaired: Vec<Result<bool, crate::Error>> = open.iter().map(repair).collect();
        (repaired.into_iter()).try_fold(false, |any, one| Ok(any | one?))
    }

    /// What names each store's values in remote RAM.
    pub fn serials(&self) -> Vec<u64> {
        let stores = self.stores.lock();
        stores
            .open
            .iter()
            .map(|(_, it)| it.space().owner.serial)
            .collect()
    }
}
