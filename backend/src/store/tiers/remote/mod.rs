//! Other machines' RAM, on Redis or Valkey.

mod deletion;
mod health;
mod link;
pub mod value;

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{fmt, io, thread};

use ebb_policy::store::{Move, Place, RemoteId, TierId, Write};
use ebb_policy::{Class, Page, Tier as Kind, VmId};
use ebb_protocol::control::TierStatus;
use parking_lot::Mutex;
use redis::{Cmd, RedisResult, Value, cmd};

use self::deletion::Usage;
use self::health::Health;
pub use self::health::{Failure, is_denial};
use self::link::Link;
use self::value::ValueId;
use super::{Info, Origin, Readers, Tier};
use crate::config::{Config, Node, RemoteUrl};
use crate::problems::Finding;
use crate::sabotage::crash_point;
use crate::store::{Address, Error, Keys, OwnerId, Role};
use crate::sys::clock::now;

/// How many requests for faults may be on the network at once.
const READERS: usize = 8;

/// How often a remote is probed, and dead VMs' keys are removed.
const PROBE_PERIOD: Duration = Duration::from_millis(500);

/// Records that are written under one version share a key, and can be read back in one command.
const VERSION_RECORDS: usize = 64;

/// Copies that nothing has written beside for this long expire, so that a host that never comes back
/// leaves none behind. A VM that still wanted them reads its disk instead.
const COPY_LIFE_SECONDS: u64 = 24 * 3600;

pub struct Remote {
    info: Info,
    pub(super) id: RemoteId,
    pub(super) url: RemoteUrl,
    idle_links: Mutex<Vec<Link>>,
    health: Mutex<Health>,
    readers: Readers,
    usage: Mutex<HashMap<VmId, Usage>>,
    /// By their owner's serial number.
    dead_keys: Mutex<BTreeSet<(u64, Role)>>,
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
            info: Info::new(TierId::Remote(id), Kind::Remote, origin),
            id,
            url,
            idle_links: Mutex::default(),
            health: Mutex::new(Health::new(nodes)),
            readers: Readers::new("remote", READERS)?,
            usage: Mutex::default(),
            dead_keys: Mutex::default(),
            purging: Mutex::default(),
        });
        let watched = Arc::downgrade(&remote);
        thread::Builder::new()
            .name("remote".into())
            .spawn(move || watch(&watched))?;
        Ok(remote)
    }

    /// Writes every value, or fails. Then some may have arrived.
    fn put(&self, keys: &Keys, ids: &[ValueId], records: &[(Page, &[u8])]) -> Result<(), Error> {
        // The last daemon's copies go first, since the new ones have the same keys.
        self.remove_dead_keys();
        let (mut commands, mut records) = (Vec::new(), records.iter());
        for group in ids.chunk_by(is_same_key) {
            let (mut set, key) = (cmd("HSET"), group[0].key(keys.owner.serial));
            set.arg(&key);
            for (id, (_, record)) in group.iter().zip(&mut records) {
                set.arg(&id.field()[..]).arg(keys.values.seal(*id, record));
            }
            commands.push(set);
            if group[0].role == Role::Replica {
                commands.push(cmd("EXPIRE").arg(key).arg(COPY_LIFE_SECONDS).clone());
            }
        }
        let is_only_copy = ids.iter().any(|id| id.role == Role::Primary);
        let write = |link: &mut Link| {
            link.pipeline(&commands)?;
            Ok(!is_only_copy || link.is_replicated()?)
        };
        match self.with_link(write)? {
            true => Ok(()),
            false => Err(self.fail(Failure::Unconfirmed)),
        }
    }

    fn run(&self, commands: &[Cmd]) -> Result<Vec<Value>, Error> {
        self.with_link(|link| link.pipeline(commands))
    }

    /// `work` may be repeated, since a server closes links that have been idle, and stopping and
    /// continuing the daemon interrupts a read.
    fn with_link<T>(&self, work: impl Fn(&mut Link) -> RedisResult<T>) -> Result<T, Error> {
        let work_on =
            |mut link: Link| work(&mut link).inspect(|_| self.idle_links.lock().push(link));
        let reconnect = || Link::open(&self.url, &self.nodes()).and_then(work_on);
        let idle = self.idle_links.lock().pop();
        let outcome = match idle.map(work_on) {
            Some(Err(error)) if error.is_io_error() && !error.is_timeout() => reconnect(),
            Some(outcome) => outcome,
            None => reconnect(),
        };
        outcome.map_err(|error| self.fail(error.into()))
    }
}

impl fmt::Display for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the remote {}", self.url)
    }
}

impl Tier for Remote {
    fn info(&self) -> &Info {
        &self.info
    }

    /// Only the server knows its capacity.
    fn status(&self) -> TierStatus {
        let used_bytes = self.usage.lock().values().map(|vm| vm.bytes).sum();
        self.info.traffic.status(0, used_bytes)
    }

    fn write(
        &self,
        keys: &Keys,
        why: Write,
        _: Class,
        records: &[(Page, &[u8])],
        _: &mut [u8],
    ) -> Vec<Place> {
        let mut addresses = Vec::new();
        for group in records.chunks(VERSION_RECORDS) {
            let (version, role) = (keys.values.next_version(self.id), why.role);
            addresses.extend(group.iter().map(|&(page, bytes)| {
                let len = bytes.len().try_into().expect("a record is at most a page");
                let place = Place::Remote(version, len);
                Address { page, place, role }
            }));
        }
        let bytes = records.iter().map(|(_, bytes)| bytes.len() as u64).sum();
        // Looked at under the lock, so that an empty remote that is being drained stays empty.
        let mut usage = self.usage.lock();
        if self.info.is_draining() {
            return Vec::new();
        }
        usage.entry(keys.owner.id).or_default().bytes += bytes;
        drop(usage);
        if self.put(keys, &value_ids(&addresses), records).is_err() {
            addresses
                .into_iter()
                .for_each(|address| self.free(keys.owner, address));
            return Vec::new();
        }
        crash_point!("remote-written");
        self.info.traffic.written_bytes.add(bytes);
        addresses.into_iter().map(|it| it.place).collect()
    }

    /// It finds only values that are genuine.
    fn read(
        &self,
        keys: &Keys,
        wanted: &[Address],
        _: &mut [u8],
        found: &mut dyn FnMut(Page, &[u8]),
    ) -> Result<(), Error> {
        // Copies that were queued before it went down must not each wait for a time-out.
        if wanted.iter().all(|address| address.role == Role::Replica) {
            self.check_up()?;
        }
        let (start, mut ids) = (now(), value_ids(wanted));
        let answers = self.run(&by_key("HMGET", keys.owner.serial, &mut ids))?;
        if ids.len() == 1 {
            self.note_latency(now() - start);
        }
        let mut missing = ids.len() as u64;
        for (ids, answer) in ids.chunk_by(is_same_key).zip(answers) {
            for (id, value) in ids.iter().zip(answer.into_sequence().unwrap_or_default()) {
                if let Value::BulkString(value) = value
                    && let Some(record) = keys.values.open(*id, value)
                {
                    self.info.traffic.read_bytes.add(record.len() as u64);
                    missing -= 1;
                    found(id.page, &record);
                }
            }
        }
        self.info.traffic.errors.add(missing);
        Ok(())
    }

    fn free(&self, owner: OwnerId, address: Address) {
        if let Some(usage) = self.usage.lock().get_mut(&owner.id) {
            usage.bytes -= u64::from(address.place.len());
            usage.to_delete.extend(ValueId::of(address));
        }
    }

    fn restore(&self, owner: OwnerId, address: Address) -> Result<(), Error> {
        self.usage.lock().entry(owner.id).or_default().bytes += u64::from(address.place.len());
        Ok(())
    }

    /// The values themselves go with [`Self::purge`].
    fn remove_owner(&self, owner: VmId) {
        self.usage.lock().remove(&owner);
    }

    fn next_move(&self, owner: OwnerId) -> Move {
        self.delete_queued(owner);
        Move::None
    }

    fn free_orphans(
        &self,
        keys: &Keys,
        step: u64,
        place_of: &dyn Fn(Page) -> Option<Place>,
    ) -> Result<bool, Error> {
        self.queue_orphans(keys, step, place_of)?;
        Ok(step + 1 < value::SHARDS)
    }

    fn write_blocker(&self) -> Option<Error> {
        self.health.lock().write_blocker()
    }

    fn takes_writes(&self) -> bool {
        self.write_blocker().is_none()
            && self.info.origin != Origin::Leftover
            && !self.info.is_draining()
    }

    fn may_lose_records(&self) -> bool {
        self.may_evict()
    }

    fn read_latency(&self) -> Option<Duration> {
        self.health.lock().read_latency()
    }

    fn readers(&self) -> Option<&Readers> {
        Some(&self.readers)
    }

    fn findings(&self, config: &Config, has_disks: bool) -> Vec<Finding> {
        self.health_findings(config.remote_only, has_disks)
    }
}

fn value_ids(addresses: &[Address]) -> Vec<ValueId> {
    addresses.iter().copied().filter_map(ValueId::of).collect()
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

fn watch(remote: &Weak<Remote>) {
    while let Some(remote) = remote.upgrade() {
        remote.probe();
        remote.remove_dead_keys();
        drop(remote);
        thread::sleep(PROBE_PERIOD);
    }
}
