//! Whether a remote is up, takes writes and keeps what it is given.

use std::time::Duration;

use ebb_policy::Time;
use redis::{ErrorKind, RedisError, RedisResult, ServerErrorKind, cmd};

use super::link::{Link, TIMEOUT};
use super::{Remote, value};
use crate::config::{Node, RemoteUrl};
use crate::problems::Finding;
use crate::store::tiers::Origin;
use crate::store::{Error, Role};
use crate::sys::clock::now;

/// How long a remote that has refused a write gets no other.
const BACKOFF: Duration = Duration::from_secs(5);

/// How often its nodes and its settings are looked at.
const INSPECTION_PERIOD: Duration = Duration::from_secs(2);

/// What is wrong with a remote. It continues a sentence that begins with the remote's name.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    #[error("is full")]
    Full,
    #[error("is a read-only replica")]
    ReadOnly,
    #[error("refuses writes: {0}")]
    RefusesWrites(RedisError),
    #[error("has a replica that does not confirm writes")]
    Unconfirmed,
    #[error("is down: no answer within {} s", TIMEOUT.as_secs())]
    Timeout,
    #[error("is down: {0}")]
    Down(RedisError),
}

impl From<RedisError> for Failure {
    fn from(error: RedisError) -> Self {
        match (error.kind(), error.code()) {
            (_, Some("OOM")) => Self::Full,
            (ErrorKind::Server(ServerErrorKind::ReadOnly), _) => Self::ReadOnly,
            (_, Some("NOREPLICAS" | "MISCONF")) => Self::RefusesWrites(error),
            _ if error.is_timeout() => Self::Timeout,
            _ => Self::Down(error),
        }
    }
}

/// Whether the server has turned the daemon away, which waiting does not change.
pub fn is_denial(error: &RedisError) -> bool {
    use ErrorKind::{AuthenticationFailed, Server};
    matches!(
        error.kind(),
        AuthenticationFailed | Server(ServerErrorKind::NoPerm)
    ) || error.code() == Some("NOAUTH")
}

#[derive(Default)]
pub struct Health {
    /// Why it is down. Only a probe brings it back, so that no fault waits to find out.
    outage: Option<Error>,
    /// Until when it gets no write, and why.
    backoff: Option<(Time, Error)>,
    read_latency: Duration,
    inspected_at: Option<Time>,
    eviction_policy: Option<String>,
    nodes: Vec<Node>,
}

impl Health {
    pub fn new(nodes: Vec<Node>) -> Self {
        Self {
            nodes,
            ..Self::default()
        }
    }

    pub fn write_blocker(&self) -> Option<Error> {
        let backoff = self.backoff.as_ref().filter(|(until, _)| now() < *until);
        self.outage
            .as_ref()
            .or(backoff.map(|(_, cause)| cause))
            .cloned()
    }

    pub fn read_latency(&self) -> Option<Duration> {
        self.outage.is_none().then_some(self.read_latency)
    }
}

impl Remote {
    /// Connects now.
    pub fn check(url: &RemoteUrl) -> RedisResult<()> {
        Link::open(url, &[]).map(drop)
    }

    pub(super) fn check_up(&self) -> Result<(), Error> {
        self.health.lock().outage.clone().map_or(Ok(()), Err)
    }

    /// Whether the server may drop a page's only copy to make room.
    pub(super) fn may_evict(&self) -> bool {
        if self.health.lock().inspected_at.is_none() {
            self.inspect();
        }
        self.health.lock().eviction_policy.is_some()
    }

    pub fn nodes(&self) -> Vec<Node> {
        self.health.lock().nodes.clone()
    }

    pub(super) fn health_findings(&self, is_remote_only: bool, has_disks: bool) -> Vec<Finding> {
        let (url, health) = (&self.url, self.health.lock());
        let down = health.outage.as_ref().map(|cause| {
            let kind = if is_remote_only {
                Finding::error
            } else {
                Finding::warning
            };
            kind(
                "remote_down",
                cause,
                "bring the server back; the daemon keeps trying",
            )
        });
        let refuses = health
            .backoff
            .as_ref()
            .filter(|(until, _)| now() < *until + BACKOFF);
        let refuses = refuses.map(|(_, cause)| {
            Finding::warning(
                "remote_refuses",
                cause,
                "give the server more memory, and check its replicas",
            )
        });
        let policy = health.eviction_policy.as_ref().filter(|_| is_remote_only);
        let evicts = policy.map(|policy| {
            let fact =
                format!("the remote {url} has maxmemory-policy {policy}, and may drop pages");
            let remedy = "set maxmemory-policy to noeviction";
            match has_disks {
                true => {
                    Finding::warning("remote_evicts", fact + ", so a disk keeps a copy", remedy)
                }
                false => Finding::error(
                    "remote_evicts",
                    fact + ", which would stop their VMs",
                    remedy,
                ),
            }
        });
        let stray = (self.info.origin == Origin::Leftover).then(|| {
            let cause = format!(
                "the remote {url} is not in the settings, and stays in use for running VMs"
            );
            Finding::warning(
                "remote_unlisted",
                cause,
                "give it with --remote, or use `ebb tier drain`",
            )
        });
        let findings = [down, refuses, evicts, stray].into_iter().flatten();
        findings.map(|finding| finding.about(self.id.0)).collect()
    }

    /// Asks every node that could hold a key, or just one while all is well.
    pub(super) fn probe(&self) {
        let count = if self.check_up().is_err() {
            usize::MAX
        } else {
            1
        };
        let keys = value::keys(0, Role::Replica).take(count);
        let commands = Vec::from_iter(keys.map(|key| cmd("EXISTS").arg(key).clone()));
        let start = now();
        if self.run(&commands).is_err() {
            return;
        }
        if self.health.lock().outage.take().is_none() {
            self.note_latency(now() - start);
        }
        let inspected_at = self.health.lock().inspected_at;
        if inspected_at.is_none_or(|then| now() - then >= INSPECTION_PERIOD) {
            self.inspect();
        }
    }

    fn inspect(&self) {
        if let Ok((nodes, policy)) =
            self.with_link(|link| Ok((link.nodes()?, link.eviction_policy()?)))
        {
            let mut health = self.health.lock();
            (health.inspected_at, health.eviction_policy, health.nodes) =
                (Some(now()), policy, nodes);
        }
    }

    pub(super) fn note_latency(&self, latency: Duration) {
        let average = &mut self.health.lock().read_latency;
        *average = (*average * 7 + latency) / 8;
    }

    pub(super) fn fail(&self, failure: Failure) -> Error {
        let is_down = matches!(failure, Failure::Timeout | Failure::Down(_));
        let error = Error::Remote(self.url.clone(), failure);
        if is_down {
            let was_up = self.health.lock().outage.replace(error.clone()).is_none();
            self.info.traffic.errors.add(was_up.into());
            self.idle_links.lock().clear();
        } else {
            // A server that refuses writes still serves reads.
            self.health.lock().backoff = Some((now() + BACKOFF, error.clone()));
        }
        error
    }
}
