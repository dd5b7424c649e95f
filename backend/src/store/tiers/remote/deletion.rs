//! Deletes the values that are no longer wanted. What cannot be deleted now is tried again later, and
//! at the latest goes with its VM.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use ebb_policy::{Page, Time};
use redis::{cmd, from_redis_value};

use super::value::{self, ValueId};
use super::{Remote, by_key};
use crate::format::entry::Place;
use crate::store::{Error, Owner, Role};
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
    pub(super) fn delete_queued(&self, owner: Owner) {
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

    /// Looks through one of a VM's keys for only copies that no entry names.
    pub(super) fn queue_orphans(
        &self,
        owner: Owner,
        shard: u64,
        place_of: &dyn Fn(Page) -> Option<Place>,
    ) -> Result<(), Error> {
        self.check_up()?;
        let key = value::key(owner.serial, Role::Primary, shard);
        let answer = self.run(&[cmd("HKEYS").arg(key).clone()])?.pop();
        let fields: Option<Vec<Vec<u8>>> = answer.and_then(|it| from_redis_value(it).ok());
        let ids = fields
            .iter()
            .flatten()
            .filter_map(|field| ValueId::from_field(field, self.id, Role::Primary))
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
        let keys = roles.iter().flat_map(|role| value::keys(serial, *role));
        self.dead_keys.lock().extend(keys);
    }

    /// Removes what [`Self::purge`] has named.
    pub fn remove_dead_keys(&self) {
        let _purging = self.purging.lock();
        let keys = mem::take(&mut *self.dead_keys.lock());
        for part in keys.chunks(REMOVALS_AT_ONCE) {
            let commands = Vec::from_iter(part.iter().map(|key| cmd("UNLINK").arg(key).clone()));
            if self.check_up().and_then(|()| self.run(&commands)).is_err() {
                self.dead_keys.lock().extend_from_slice(part);
            }
        }
    }

    /// The same, on another thread.
    pub fn remove_dead_keys_soon(self: &Arc<Self>) {
        let remote = Arc::clone(self);
        self.readers.spawn(false, move || remote.remove_dead_keys());
    }
}
