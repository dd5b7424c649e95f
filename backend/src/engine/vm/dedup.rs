//! A VM's group, and its memberships of shared stores.

use std::io;
use std::sync::Arc;

use ebb_policy::Page;
use ebb_policy::store::{self as policy, ShareId};
use parking_lot::MutexGuard;

use super::Vm;
use crate::format::map_file::MapFile;
use crate::format::{ShareRecord, VmRecord};
use crate::problems::Finding;
use crate::sabotage::crash_point;
use crate::store::dedup::{Registry, Scope};
use crate::store::{Error, Keys, OwnerTiers, Records, SharedStore};

/// How many entries are changed under one hold of the lock.
const WINDOW_PAGES: usize = 512;

type Membership = Arc<policy::Membership<OwnerTiers>>;

impl VmRecord {
    /// Whom it shares pages with now.
    pub(super) fn scope(&self) -> Scope {
        let group = self.qos.dedup.or(self.ruled.dedup);
        Scope {
            uid: self.uid,
            group: group.filter(|group| group.name().is_some()),
            is_encrypted: self.encrypted,
        }
    }

    /// A store that cannot be opened is forgotten, unless the page map refers to it.
    pub(super) fn open_records(
        &mut self,
        map: MapFile,
        tiers: &OwnerTiers,
        registry: &Registry,
    ) -> Result<Records, Error> {
        let (own, mut stores, mut failure) = (self.scope(), Vec::new(), None);
        self.shares.retain(|share| {
            let group = share.group;
            let opened = registry.restore(share.serial, Scope { group, ..own });
            let opened = opened.map(|store| stores.push((share.id, store)));
            opened.map_err(|error| failure = Some(error)).is_ok()
        });
        Records::open(map, tiers.clone(), stores).map_err(|error| match error {
            Error::UnknownShare => failure.unwrap_or(error),
            _ => error,
        })
    }
}

impl Vm {
    pub fn shared_stores(&self) -> Vec<Arc<SharedStore>> {
        self.pager().map().shares().stores().cloned().collect()
    }

    /// Gives each of its stores its keys, which a restart has lost.
    pub(in crate::engine) fn unlock_stores(&self, keys: &Keys) -> io::Result<()> {
        let record = self.record();
        for share in record.shares {
            let secret = keys.unwrap(share.serial, share.key)?;
            let store = self.pager().map().shares().find(share.id).cloned();
            if let Some(space) = store.as_deref().map(SharedStore::space) {
                space.unlock(Keys::new(space.owner, &secret, record.encrypted)?);
            }
        }
        Ok(())
    }

    /// Moves to the group that its settings name. Returns whether that is another.
    pub(in crate::engine) fn follow_group(&self) -> bool {
        let record = self.record.lock();
        let name = self
            .pager()
            .map()
            .shares()
            .group()
            .map(|group| group.name());
        let has_changed = name != Some(record.scope().group);
        if has_changed {
            let group = self.dedup.group(record.scope());
            self.pager().map_mut().shares_mut().set_group(group);
        }
        has_changed
    }

    /// The store stays for as long as the record may list it.
    pub(in crate::engine) fn leave_unneeded_store(&self) {
        let _joining = self.has_files.lock();
        let left = self.pager().map_mut().shares_mut().leave_unneeded();
        if let Some(left) = left
            && (self.edit_record(|record| record.shares.retain(|it| it.id != left.id()))).is_err()
        {
            self.pager()
                .map_mut()
                .shares_mut()
                .join(left.id(), Arc::clone(left.store()));
        }
    }

    /// Takes a VM that is gone out of its group. The records that other VMs have too stay.
    pub fn leave_group(&self) {
        let (mut pager, mut next) = (self.pager(), Some(Page(0)));
        while let Some(first) = next {
            next = pager.map_mut().leave_group(first, WINDOW_PAGES);
            MutexGuard::bump(&mut pager);
        }
    }

    /// The store of its group, which it joins if there is one. One is made if it `is_needed`.
    pub(in crate::engine) fn shared_store(&self, is_needed: bool) -> Option<Membership> {
        let current = self.pager().map().shares().current().cloned();
        current.or_else(|| {
            let joined = self.join(is_needed).inspect_err(|error| {
                let cause = format!("equal pages are stored apart: {error}");
                let finding =
                    Finding::warning("cannot_share", cause, "make room in the state folder");
                finding.of_vm(&self.record()).raise();
            });
            joined.ok()?
        })
    }

    fn join(&self, is_needed: bool) -> io::Result<Option<Membership>> {
        // Several threads may get here at once.
        let _joining = self.has_files.lock();
        let (record, pager) = (self.record(), self.pager());
        let (current, group) = (
            pager.map().shares().current().cloned(),
            pager.map().shares().group().and_then(|it| it.name()),
        );
        drop(pager);
        if current.is_some() || !self.config.tuning.dedup {
            return Ok(current);
        }
        let mut ids = (0..ShareId::COUNT).map(ShareId);
        let id = ids.find(|id| record.shares.iter().all(|it| it.id != *id));
        let store = self.dedup.find(
            Scope {
                group,
                ..record.scope()
            },
            is_needed,
        );
        let Some((id, store)) = id.zip(store.map_err(io::Error::other)?) else {
            return Ok(None);
        };
        let share = ShareRecord {
            id,
            serial: store.space().owner.serial,
            group,
            key: self.tiers.keys().wrap(&store.space().keys())?,
        };
        crash_point!("share-joining");
        (self.edit_record(|record| record.shares.push(share))).map_err(io::Error::other)?;
        let (pool, mut pager) = (&store.space().pool, self.pager());
        pool.set_quota(pool.quota().max(pager.grant().pool_pages));
        Ok(Some(pager.map_mut().shares_mut().join(id, store)))
    }
}
