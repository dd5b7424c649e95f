//! What changes while the VMM logs the guest's writes, as it does for a live migration.
//!
//! KVM takes a page for written whenever it maps it writable, which it does for a read too if it can. A
//! page that is unmapped or evicted while the guest uses it is therefore sent again, and a guest that is
//! paged steadily would never finish migrating. So nothing is sampled or collapsed meanwhile, the VM may
//! keep every page that its guest brings back, and pages come back write-protected.

use super::{Access, PageMap, Pager};
use crate::budget::Qos;

#[derive(Clone, Copy, Debug)]
pub struct Migration {
    /// What was resident when it began.
    first_pages: u64,
    /// What the guest has brought back since.
    loaded_pages: u64,
    /// The part of that by which the VM's grant has yet to rise.
    pub(super) owed_pages: u64,
}

impl<M: PageMap> Pager<M> {
    /// Says whether the VMM logs the guest's writes.
    pub fn set_logs_writes(&mut self, logs_writes: bool) {
        let new = Migration {
            first_pages: self.resident_pages(),
            loaded_pages: 0,
            owed_pages: 0,
        };
        self.migration = logs_writes.then(|| self.migration.unwrap_or(new));
    }

    /// If it does, pages should be installed write-protected.
    pub fn logs_writes(&self) -> bool {
        self.migration.is_some()
    }

    /// A fault has begun to load `pages`. KVM reports a guest's reads as writes, so a read is the VMM's own,
    /// and those pages only pass through.
    pub(super) fn lend_for_migration(&mut self, pages: usize, access: Access) {
        if let Some(migration) = self.migration.as_mut().filter(|_| access != Access::Read) {
            migration.loaded_pages += pages as u64;
            migration.owed_pages += pages as u64;
        }
    }

    /// The QoS by which the budget is to go.
    pub(super) fn qos_for_migration(&self, mut qos: Qos, size_pages: u64) -> Qos {
        if let Some(migration) = self.migration {
            qos.limit_pages = qos.limit_pages.map(|limit| limit + migration.loaded_pages);
            let most = qos.limit_pages.unwrap_or(u64::MAX).min(size_pages);
            let kept = migration.first_pages + migration.loaded_pages;
            qos.min_pages = qos.min_pages.max(kept.min(most));
        }
        qos
    }
}
