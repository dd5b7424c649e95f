//! Other machines' RAM, on Redis or Valkey.

mod health;
mod link;
mod url;
pub mod vault;

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use ebb_policy::Page;
use parking_lot::{Condvar, Mutex};
use redis::{Cmd, RedisResult, Value, cmd, from_redis_value};

use self::health::Health;
use self::link::Link;
use self::url::Node;
pub use self::url::RemoteUrl;
use self::vault::{Role, ValueId, Vault};
use super::{Origin, Traffic};
use crate::state::place::RemoteId;
use crate::sys::clock::now;

/// How many requests for faults may be on the network at once.
const READERS: usize = 8;

/// How often a remote is probed, and dead VMs' keys are removed.
const UPKEEP_PERIOD: Duration = Duration::from_millis(500);

/// The most keys or values that one request removes, so that it ends well within its time-out.
const REMOVALS_AT_ONCE: usize = 4096;

/// Copies that nothing has written beside for this long expire, so that a host that never comes back
/// leaves none behind. A VM that still wanted them reads its disk instead.
const COPY_LIFE_SECONDS: u64 = 24 * 3600;

type Job = Box<dyn FnOnce() + Send>;

/// The records that were found, and were genuine.
pub type Found = HashMap<Page, Vec<u8>>;

pub struct Remote {
    pub id: RemoteId,
    pub url: RemoteUrl,
    pub origin: Origin,
    pub traffic: Traffic,
    pub is_draining: AtomicBool,
    idle_links: Mutex<Vec<Link>>,
    health: Mutex<Health>,
    jobs: Arc<(Mutex<VecDeque<Job>>, Condvar)>,
    dead_keys: Mutex<Vec<String>>,
    /// Held while those are being removed.
    purging: Mutex<()>,
}

impl Remote {
    /// It connects when it is first used.
    pub fn start(
        id: RemoteId,
        url: RemoteUrl,
        origin: Origin,
        nodes: Vec<Node>,
    ) -> io::Result<Arc<Self>> {
        let remote = Arc::new(Self {
            id,
            url,
            origin,
            traffic: Traffic::default(),
            is_draining: AtomicBool::new(false),
            idle_links: Mutex::default(),
            health: Mutex::new(Health::new(nodes)),
            jobs: Arc::default(),
            dead_keys: Mutex::default(),
            purging: Mutex::default(),
        });
        for work in [keep_up as fn(&Weak<Self>)]
            .into_iter()
            .chain([run_jobs as fn(&Weak<Self>); READERS])
        {
            let remote = Arc::downgrade(&remote);
            thread::Builder::new()
                .name("remote".into())
                .spawn(move || work(&remote))?;
        }
        Ok(remote)
    }

    /// Has a reader thread do `job`, before the others if it `is_urgent`.
    pub fn submit(self: &Arc<Self>, is_urgent: bool, job: impl FnOnce(&Self) + Send + 'static) {
        let ((jobs, posted), remote) = (&*self.jobs, Arc::clone(self));
        let job = move || job(&remote);
        if is_urgent {
            jobs.lock().push_front(Box::new(job))
        } else {
            jobs.lock().push_back(Box::new(job))
        }
        posted.notify_one();
    }

    pub fn put(&self, vault: &Vault, records: &[(ValueId, &[u8])]) -> Result<(), String> {
        // The last daemon's copies go first, since the new ones have the same keys.
        self.remove_dead_keys();
        let mut commands = Vec::new();
        for group in records.chunk_by(|a, b| a.0.version == b.0.version) {
            let (mut set, key) = (cmd("HSET"), group[0].0.key(vault.serial));
            set.arg(&key);
            for (id, record) in group {
                set.arg(&id.field()[..]).arg(vault.seal(*id, record));
            }
            commands.push(set);
            if group[0].0.role == Role::Copy {
                commands.push(cmd("EXPIRE").arg(key).arg(COPY_LIFE_SECONDS).clone());
            }
        }
        let is_only_copy = records.iter().any(|(id, _)| id.role == Role::Only);
        let write = |link: &mut Link| {
            link.pipeline(&commands)?;
            Ok(!is_only_copy || link.is_replicated()?)
        };
        if !self.with_link(write)? {
            return Err(self.rest("has a replica that does not confirm writes"));
        }
        self.traffic
            .written_bytes
            .add(records.iter().map(|(_, record)| record.len() as u64).sum());
        Ok(())
    }

    pub fn get(&self, vault: &Vault, ids: &mut [ValueId]) -> Result<Found, String> {
        // Copies that were queued before it went down must not each wait for a time-out.
        if let Some(failure) = self
            .failure()
            .filter(|_| ids.iter().all(|id| id.role == Role::Copy))
        {
            return Err(failure);
        }
        let start = now();
        let answers = self.run(&by_key("HMGET", vault.serial, ids))?;
        if ids.len() == 1 {
            self.note_latency(now() - start);
        }
        let groups = ids.chunk_by(is_same_key).zip(answers);
        let values = groups
            .flat_map(|(ids, answer)| ids.iter().zip(answer.into_sequence().unwrap_or_default()));
        let genuine = values.filter_map(|(id, value)| match value {
            Value::BulkString(value) => Some((id.page, vault.open(*id, value)?)),
            _ => None,
        });
        let found: Found = genuine.collect();
        self.traffic
            .read_bytes
            .add(found.values().map(|record| record.len() as u64).sum());
        self.traffic.errors.add((ids.len() - found.len()) as u64);
        Ok(found)
    }

    pub fn delete(&self, serial: u64, ids: &mut [ValueId]) -> Result<(), String> {
        ids.chunks_mut(REMOVALS_AT_ONCE)
            .try_for_each(|part| self.run(&by_key("HDEL", serial, part)).map(drop))
    }

    /// The only copies that one of a VM's keys holds.
    pub fn list(&self, serial: u64, shard: u64) -> Result<Vec<ValueId>, String> {
        let command = cmd("HKEYS")
            .arg(vault::key(serial, Role::Only, shard))
            .clone();
        let fields = self
            .run(&[command])?
            .pop()
            .and_then(|answer| from_redis_value(answer).ok());
        let fields: Vec<Vec<u8>> = fields.unwrap_or_default();
        let ids = fields
            .iter()
            .filter_map(|field| ValueId::from_field(field, self.id, Role::Only));
        Ok(ids.collect())
    }

    /// Removes all of a VM's values in one role, as soon as the remote can be reached.
    pub fn purge(&self, serial: u64, role: Role) {
        self.dead_keys.lock().extend(vault::keys(serial, role));
    }

    /// Removes what [`Self::purge`] has named.
    pub fn remove_dead_keys(&self) {
        let _purging = self.purging.lock();
        let keys = std::mem::take(&mut *self.dead_keys.lock());
        let unlink = |key| cmd("UNLINK").arg(key).clone();
        for part in keys.chunks(REMOVALS_AT_ONCE) {
            if self.failure().is_some()
                || self.run(&Vec::from_iter(part.iter().map(unlink))).is_err()
            {
                self.dead_keys.lock().extend_from_slice(part);
            }
        }
    }

    fn run(&self, commands: &[Cmd]) -> Result<Vec<Value>, String> {
        self.with_link(|link| link.pipeline(commands))
    }

    /// `work` may be repeated, since a server closes links that have been idle, and stopping and
    /// continuing the daemon interrupts a read.
    fn with_link<T>(&self, work: impl Fn(&mut Link) -> RedisResult<T>) -> Result<T, String> {
        let work_on =
            |mut link: Link| work(&mut link).inspect(|_| self.idle_links.lock().push(link));
        let afresh = || Link::open(&self.url, &self.nodes()).and_then(work_on);
        let idle = self.idle_links.lock().pop();
        let outcome = match idle.map(work_on) {
            Some(Err(error)) if error.is_io_error() && !error.is_timeout() => afresh(),
            Some(outcome) => outcome,
            None => afresh(),
        };
        outcome.map_err(|error| self.fail(&error))
    }
}

fn is_same_key(a: &ValueId, b: &ValueId) -> bool {
    (a.version, a.role) == (b.version, b.role)
}

/// Sorts `ids`, and makes one command for each run of them that [`is_same_key`].
fn by_key(verb: &str, serial: u64, ids: &mut [ValueId]) -> Vec<Cmd> {
    ids.sort_unstable();
    let command = |group: &[ValueId]| {
        let mut command = cmd(verb);
        command.arg(group[0].key(serial));
        for id in group {
            command.arg(&id.field()[..]);
        }
        command
    };
    ids.chunk_by(is_same_key).map(command).collect()
}

fn run_jobs(remote: &Weak<Remote>) {
    // Each job that waits holds the remote, so none is left undone.
    let Some(queue) = remote.upgrade().map(|remote| Arc::clone(&remote.jobs)) else {
        return;
    };
    let (jobs, posted) = &*queue;
    while remote.strong_count() > 0 {
        let mut jobs = jobs.lock();
        let Some(job) = jobs.pop_front() else {
            posted.wait_for(&mut jobs, 10 * UPKEEP_PERIOD);
            continue;
        };
        drop(jobs);
        job();
    }
}

fn keep_up(remote: &Weak<Remote>) {
    while let Some(remote) = remote.upgrade() {
        remote.probe();
        remote.remove_dead_keys();
        drop(remote);
        thread::sleep(UPKEEP_PERIOD);
    }
}
