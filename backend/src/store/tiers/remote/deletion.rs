//! Deletes the values that are no longer wanted. What cannot be deleted now is tried again later, and
//! at the latest goes with its VM.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use ebb_policy::store::Place;
use ebb_policy::{Page, Time};
use redis::{cmd, from_redis_value};

use super::value::{self, ValueId};
use super::{Remote, by_key};
use crate::store::{Error, Keys, OwnerId, Role};
use crate::sys::clock::now;

/// The most keys or values that one request removes, so that it ends well within its time-out.
const REMOVALS_AT_ONCE: usize = 4096;

/// How long deletions that have failed are left alone.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// What one VM has in one remote.
#[derive(Default)]
pub struct Usage {
    /// Of its live records.
    pub bytes: u64,
    /// A remote that is down takes no new values, so these are never more than it held.
    pub to_delete: Vec<ValueId>,
    retry_at: Time,
}

impl Remote {
    pub(super) fn delete_queued(&self, owner: OwnerId) {
        let mut ids = match self.usage.lock().get_mut(&owner.id) {
            Some(usage) if now() >= usage.retry_at => mem::take(&mut usage.to_delete),
            _ => return,
        };
        let delete = |part: &mut [ValueId]| {
            self.check_up()?;
            self.run(&by_key("HDEL", owner.serial, part)).map(drop)
        };
        ids.sort_unstable();
        if ids
            .chunks_mut(REMOVALS_AT_ONCE)
            .try_for_each(delete)
            .is_err()
            && let Some(usage) = self.usage.lock().get_mut(&owner.id)
        {
            usage.to_delete.append(&mut ids);
            usage.retry_at = now() + RETRY_PAUSE;
        }
    }

    /// Looks through one of an owner's keys for only copies that no entry names, and none is about to.
    pub(super) fn queue_orphans(
        &self,
        keys: &Keys,
        shard: u64,
        place_of: &dyn Fn(Page) -> Option<Place>,
    ) -> Result<(), Error> {
        self.check_up()?;
        let owner = keys.owner;
        let key = value::key(owner.serial, Role::Primary, shard);
        let answer = self.run(&[cmd("HKEYS").arg(key).clone()])?.pop();
        let fields: Option<Vec<Vec<u8>>> = answer.and_then(|it| from_redis_value(it).ok());
        let ids = fields
            .iter()
            .flatten()
            .filter_map(|field| ValueId::from_field(field, self.id, Role::Primary))
            .filter(|id| !keys.values.has_issued(id.version))
            .filter(|id| place_of(id.page).and_then(Place::version) != Some(id.version));
        let mut orphans = Vec::from_iter(ids);
        self.usage
            .lock()
            .entry(owner.id)
            .or_default()
            .to_delete
            .append(&mut orphans);
        Ok(())
    }

    /// Removes all of a VM's values in these roles, as soon as the remote can be reached.
    pub fn purge(&self, serial: u64, roles: &[Role]) {
        (self.dead_keys.lock()).extend(roles.iter().map(|role| (serial, *role)));
    }

    pub fn is_purging(&self, serial: u64) -> bool {
        let own = (serial, Role::Replica)..=(serial, Role::Primary);
        let is_listed = |_purging| self.dead_keys.lock().range(own).next().is_some();
        self.purging.try_lock().is_none_or(is_listed)
    }

    /// Removes what [`Self::purge`] has named.
    pub fn remove_dead_keys(&self) {
        let _purging = self.purging.lock();
        let dead = Vec::from_iter(mem::take(&mut *self.dead_keys.lock()));
        for part in dead.chunks(REMOVALS_AT_ONCE / value::keys(0, Role::Primary).count()) {
            let keys = part
                .iter()
                .flat_map(|(serial, role)| value::keys(*serial, *role));
            let commands = Vec::from_iter(keys.map(|key| cmd("UNLINK").arg(key).clone()));
            if self.check_up().and_then(|()| self.run(&commands)).is_err() {
                self.dead_keys.lock().extend(part);
            }
        }
    }

    /// The same, on another thread.
    pub fn remove_dead_keys_soon(self: &Arc<Self>) {
        let remote = Arc::clone(self);
        self.readers.spawn(false, move || remote.remove_dead_keys());
    }
}
