//! Other machines' RAM, on Redis or Valkey.

mod link;
pub mod vault;

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use ebb_policy::{Page, Time};
use parking_lot::{Condvar, Mutex};
use redis::{Cmd, ErrorKind, RedisError, RedisResult, Value, cmd};

use self::link::Link;
pub use self::link::RemoteUrl;
use self::vault::{Role, ValueId, Vault};
use super::Traffic;
use crate::state::place::RemoteId;
use crate::sys::clock::now;

/// How many requests for faults may be on the network at once.
const READERS: usize = 8;

/// How often a remote is probed, and dead VMs' keys are removed.
const UPKEEP_PERIOD: Duration = Duration::from_millis(500);

/// How long a remote that is full is left alone.
const REST_WHEN_FULL: Duration = Duration::from_secs(5);

/// Copies that nothing has written beside for this long expire, so that a host that never comes back
/// leaves none behind. A VM that still wanted them reads its disk instead.
const COPY_LIFE_SECONDS: u64 = 24 * 3600;

type Job = Box<dyn FnOnce() + Send>;

/// The records that were found, and were genuine.
pub type Found = HashMap<Page, Vec<u8>>;

pub struct Remote {
    pub id: RemoteId,
    pub url: RemoteUrl,
    pub traffic: Traffic,
    pub is_draining: AtomicBool,
    idle_links: Mutex<Vec<Link>>,
    health: Mutex<Health>,
    jobs: Arc<(Mutex<VecDeque<Job>>, Condvar)>,
    dead_keys: Mutex<Vec<String>>,
    /// Held while those are being removed.
    purging: Mutex<()>,
}

#[derive(Default)]
struct Health {
    /// Why it is down. Only a probe brings it back, so that no fault waits to find out.
    failure: Option<String>,
    full_until: Time,
    read_latency: Duration,
}

impl Remote {
    /// It connects when it is first used.
    pub fn start(id: RemoteId, url: RemoteUrl) -> io::Result<Arc<Self>> {
        let remote = Arc::new(Self {
            id,
            url,
            traffic: Traffic::default(),
            is_draining: AtomicBool::new(false),
            idle_links: Mutex::default(),
            health: Mutex::default(),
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

    /// Connects now. Returns what is wrong, and whether waiting may mend it.
    pub fn check(url: &RemoteUrl) -> Result<(), (String, bool)> {
        Link::open(url).map(drop).map_err(|error| {
            let is_denied = error.kind() == ErrorKind::AuthenticationFailed
                || matches!(error.code(), Some("NOAUTH" | "NOPERM"));
            (format!("cannot use the remote {url}: {error}"), !is_denied)
        })
    }

    pub fn failure(&self) -> Option<String> {
        self.health.lock().failure.clone()
    }

    pub fn takes_writes(&self) -> bool {
        let health = self.health.lock();
        health.failure.is_none()
            && health.full_until <= now()
            && !self.is_draining.load(Ordering::Acquire)
    }

    /// `None` while it is down.
    pub fn read_latency(&self) -> Option<Duration> {
        let health = self.health.lock();
        health.failure.is_none().then_some(health.read_latency)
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
        self.run(commands)?;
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
        let answers = self.run(by_key("HMGET", vault.serial, ids))?;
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
        self.run(by_key("HDEL", serial, ids)).map(drop)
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
        if !keys.is_empty()
            && (self.failure().is_some() || self.run(keys.iter().map(unlink).collect()).is_err())
        {
            self.dead_keys.lock().extend(keys);
        }
    }

    /// Asks every node that could hold a key, or just one while all is well.
    fn probe(&self) {
        let count = if self.failure().is_some() {
            usize::MAX
        } else {
            1
        };
        let commands = vault::keys(0, Role::Copy)
            .take(count)
            .map(|key| cmd("EXISTS").arg(key).clone());
        let start = now();
        if self.run(commands.collect()).is_err() {
            return;
        }
        if self.health.lock().failure.take().is_some() {
            tracing::warn!(remote = %self.url, "the remote is back");
        } else {
            self.note_latency(now() - start);
        }
    }

    fn note_latency(&self, latency: Duration) {
        let average = &mut self.health.lock().read_latency;
        *average = (*average * 7 + latency) / 8;
    }

    fn run(&self, commands: Vec<Cmd>) -> Result<Vec<Value>, String> {
        self.try_run(commands).map_err(|error| self.fail(&error))
    }

    fn try_run(&self, commands: Vec<Cmd>) -> RedisResult<Vec<Value>> {
        let idle = self.idle_links.lock().pop();
        let mut link = idle.map_or_else(|| Link::open(&self.url), Ok)?;
        let answers = link.pipeline(commands)?;
        self.idle_links.lock().push(link);
        Ok(answers)
    }

    fn fail(&self, error: &RedisError) -> String {
        let cause = format!("the remote {}: {error}", self.url);
        let mut health = self.health.lock();
        if cause.contains("OOM") {
            health.full_until = now() + REST_WHEN_FULL;
        } else if health.failure.replace(cause.clone()).is_none() {
            self.traffic.errors.add(1);
            self.idle_links.lock().clear();
            tracing::warn!(cause, "the remote is down; will keep trying");
        }
        cause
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
