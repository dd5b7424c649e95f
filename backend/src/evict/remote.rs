//! Puts records in remote RAM, and deletes the values that are no longer wanted.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::batch::Record;
use super::porter::Porter;
use crate::sabotage::crash_point;
use crate::state::place::{Place, Version};
use crate::sys::clock::now;
use crate::tiers::remote::Remote;
use crate::tiers::remote::vault::{Role, SHARDS, ValueId};

/// Records that are written under one version share a key, and can be read back in one command.
const VERSION_RECORDS: usize = 64;

/// How long deletions that have failed are left alone.
const DELETION_PAUSE: Duration = Duration::from_secs(1);

impl Porter<'_> {
    /// Gives each record a copy in remote RAM, if a remote takes them.
    pub(super) fn replicate(&mut self, records: Vec<Record>) -> Vec<Record> {
        self.put(&records, Role::Copy).unwrap_or(records)
    }

    /// Makes remote RAM the records' only place. Returns them if no remote takes them.
    pub(super) fn store_remotely(&mut self, records: Vec<Record>) -> io::Result<Vec<Record>> {
        let Some(stored) = self.put(&records, Role::Only) else {
            return Ok(records);
        };
        let place = |mut record: Record| {
            let version = record.replica.take()?;
            Some((record, Place::Remote(version, record.len)))
        };
        self.publish(&stored.into_iter().filter_map(place).collect::<Vec<_>>())?;
        Ok(Vec::new())
    }

    /// Returns the records, each with the version that it was written under.
    fn put(&mut self, records: &[Record], role: Role) -> Option<Vec<Record>> {
        let remote = (!records.is_empty()).then(|| self.next_remote(role))??;
        let mut stored = records.to_vec();
        let mut values = Vec::new();
        for group in stored.chunks_mut(VERSION_RECORDS) {
            self.last_version += 1;
            let version = Version::new(remote.id, self.last_version);
            for record in group {
                record.replica = Some(version);
                values.push((
                    ValueId {
                        version,
                        role,
                        page: record.page,
                    },
                    self.batch.bytes_of(record),
                ));
            }
        }
        if remote.put(&self.session.vault, &values).is_err() {
            // Some may have arrived.
            self.session
                .vm
                .books
                .lock()
                .ledger
                .replicas
                .condemn(values.iter().map(|(id, _)| *id));
            return None;
        }
        crash_point!("remote-written");
        Some(stored)
    }

    /// The remotes that take writes take turns. One that evicts gets no only copy, if a disk can have one.
    pub(super) fn next_remote(&mut self, role: Role) -> Option<Arc<Remote>> {
        let tiers = &self.session.vm.tiers;
        let must_keep = role == Role::Only && !tiers.disks().is_empty();
        let mut remotes = tiers.remotes();
        remotes.retain(|remote| remote.takes_writes() && !(must_keep && remote.may_evict()));
        self.remote_turn = self.remote_turn.wrapping_add(1);
        let turn = self.remote_turn.checked_rem(remotes.len())?;
        Some(remotes.swap_remove(turn))
    }

    /// What cannot be deleted now is tried again later, and at the latest goes with the VM.
    pub(super) fn delete_dead_values(&mut self) {
        if now() < self.next_deletion {
            return;
        }
        let vm = &self.session.vm;
        let mut dead = vm.books.lock().ledger.replicas.take_condemned();
        dead.sort_unstable();
        for ids in dead.chunk_by_mut(|a, b| a.version.remote() == b.version.remote()) {
            let Some(remote) = vm.tiers.remote(ids[0].version.remote()) else {
                continue;
            };
            if remote.failure().is_some() || remote.delete(self.session.vault.serial, ids).is_err()
            {
                vm.books.lock().ledger.replicas.condemn(ids.iter().copied());
                self.next_deletion = now() + DELETION_PAUSE;
            }
        }
    }

    /// Looks through one key for only copies that no entry names: the last daemon may have died before it
    /// could publish or delete them. No write of this thread is under way. Returns whether it did.
    pub(super) fn find_orphans(&mut self) -> bool {
        let (vm, serial) = (&self.session.vm, self.session.vault.serial);
        if self.searched_shards == SHARDS || !self.session.is_resumed || !vm.config.remote_only {
            return false;
        }
        for remote in vm.tiers.remotes() {
            let listed = remote
                .failure()
                .is_none()
                .then(|| remote.list(serial, self.searched_shards));
            let Some(Ok(mut ids)) = listed else {
                return false;
            };
            let ledger = &mut vm.books.lock().ledger;
            ids.retain(|id| ledger.remote_value(id.page) != Some(*id));
            ledger.replicas.condemn(ids);
        }
        self.searched_shards += 1;
        true
    }
}
