//! A VM's group, and its memberships of shared stores.

use std::io;
use std::sync::Arc;

use ebb_policy::Page;
use ebb_policy::pager::PageMap;

use super::Vm;
use crate::engine::Pager;
use crate::engine::session::Session;
use crate::format::entry::{Entry, ShareId};
use crate::format::{ShareRecord, VmRecord};
use crate::problems::Finding;
use crate::sabotage::crash_point;
use crate::store::dedup::{Registry, Scope, SharedStore};
use crate::store::{self, Keys};

/// How many entries are changed under one hold of the lock.
const WINDOW_PAGES: usize = 512;

type Membership = (ShareId, Arc<SharedStore>);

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

    pub(super) fn open_stores(&self, registry: &Registry) -> Result<Vec<Membership>, store::Error> {
        let open = |share: &ShareRecord| {
            let scope = Scope {
                group: share.group,
                ..self.scope()
            };
            Ok((share.id, registry.restore(share.serial, scope)?))
        };
        self.shares.iter().map(open).collect()
    }
}

impl Vm {
    pub fn shared_stores(&self) -> Vec<Arc<SharedStore>> {
        let pager = self.pager();
        pager
            .map()
            .shares()
            .stores()
            .map(|(_, it)| Arc::clone(it))
            .collect()
    }

    /// Gives each of its stores its keys, which a restart has lost.
    pub(in crate::engine) fn unlock_stores(&self, keys: &Keys) -> io::Result<()> {
        for share in self.record().shares {
            let secret = keys.unwrap(share.serial, share.key)?;
            let store = self.pager().map().shares().store(share.id).cloned();
            store.map_or(Ok(()), |store| store.unlock(&secret))?;
        }
        Ok(())
    }

    /// Moves to the index of the group that its settings name. Only its evictor calls this.
    pub(in crate::engine) fn follow_group(&self) {
        let scope = self.record.lock().scope();
        let group = self.pager().map().shares().index().map(|index| index.group);
        if group != Some(scope.group) && self.config.tuning.dedup {
            self.unindex_all(|_, _| {});
            let index = self.dedup.index(scope);
            self.pager().map_mut().shares_mut().set_index(index);
        }
    }

    fn unindex_all(&self, mut visit: impl FnMut(&mut Pager, Page)) {
        let mut from = Some(Page(0));
        while let Some(first) = from {
            let mut pager = self.pager();
            let pages = Vec::from_iter(pager.map().pages_from(first).take(WINDOW_PAGES));
            from = pages.last().map(|last| Page(last.0 + 1));
            for page in pages {
                if let Some(entry) = pager.map().entry(page) {
                    pager.map_mut().shares_mut().unindex(page, entry);
                    visit(&mut pager, page);
                }
            }
        }
    }

    pub(in crate::engine) fn leave_unneeded_store(&self) {
        let unneeded = self.pager().map().shares().unneeded();
        if let Some(id) = unneeded
            && self
                .edit_record(|record| record.shares.retain(|it| it.id != id))
                .is_ok()
        {
            self.pager().map_mut().shares_mut().leave(id);
        }
    }

    /// Takes a VM that is gone out of its group. The records that other VMs have too stay.
    pub fn leave_group(&self) {
        let record = self.record();
        let is_grouped = |pager: &Pager| {
            pager
                .map()
                .shares()
                .index()
                .is_some_and(|it| it.group.is_some())
        };
        if !record.shares.is_empty() || is_grouped(&self.pager()) {
            self.unindex_all(|pager, page| {
                if matches!(pager.map().entry(page), Some(Entry::Shared { .. })) {
                    pager.edit_entry(page, |table| table.remove(page));
                }
            });
        }
        let mut pager = self.pager();
        record
            .shares
            .iter()
            .for_each(|it| pager.map_mut().shares_mut().leave(it.id));
    }
}

impl Session {
    /// The store of the VM's group, which it joins if there is one. One is made if it `is_needed`.
    pub(in crate::engine) fn shared_store(&self, is_needed: bool) -> Option<Membership> {
        let (vm, pager) = (&self.vm, self.vm.pager());
        let (current, group) = (
            pager.map().shares().current(),
            pager.map().shares().index()?.group,
        );
        drop(pager);
        if current.is_some() || group.is_none() && !is_needed {
            return current;
        }
        let scope = Scope {
            group,
            ..vm.record.lock().scope()
        };
        let joined = self.join(scope, is_needed).inspect_err(|error| {
            let cause = format!("equal pages are stored apart: {error}");
            let finding = Finding::warning("cannot_share", cause, "make room in the state folder");
            finding.of_vm(&vm.record()).raise();
        });
        joined.ok().flatten()
    }

    fn join(&self, scope: Scope, is_needed: bool) -> io::Result<Option<Membership>> {
        let vm = &self.vm;
        // Several workers may get here at once.
        let _has_files = vm.has_files.lock();
        if let Some(current) = vm.pager().map().shares().current() {
            return Ok(Some(current));
        }
        let Some(store) = vm.dedup.find(scope, is_needed).map_err(io::Error::other)? else {
            return Ok(None);
        };
        let taken = vm.record().shares;
        let mut ids = (0..ShareId::COUNT).map(ShareId);
        let Some(id) = ids.find(|id| taken.iter().all(|it| it.id != *id)) else {
            return Ok(None);
        };
        let share = ShareRecord {
            id,
            serial: store.tiers.owner.serial,
            group: scope.group,
            key: self.keys.wrap(store.keys())?,
        };
        crash_point!("share-joining");
        vm.edit_record(|record| record.shares.push(share))
            .map_err(io::Error::other)?;
        let (pool, mut pager) = (&store.tiers.pool, vm.pager());
        pool.set_quota(pool.quota().max(pager.grant().pool_pages));
        pager.map_mut().shares_mut().join(id, Arc::clone(&store));
        Ok(Some((id, store)))
    }
}
