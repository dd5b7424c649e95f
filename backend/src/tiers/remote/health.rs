//! Whether a remote is up, takes writes and keeps what it is given.

use std::sync::atomic::Ordering;
use std::time::Duration;

use ebb_policy::Time;
use redis::{ErrorKind, RedisError, ServerErrorKind, cmd};

use super::link::{Link, TIMEOUT};
use super::url::Node;
use super::vault::{self, Role};
use super::{Remote, RemoteUrl};
use crate::problems::Finding;
use crate::sys::clock::now;
use crate::tiers::Origin;

/// How long a remote that has refused a write gets no other.
const REST: Duration = Duration::from_secs(5);

/// How often its nodes and its settings are looked at.
const INSPECTION_PERIOD: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Health {
    /// Why it is down. Only a probe brings it back, so that no fault waits to find out.
    failure: Option<String>,
    /// Until when it gets no write, and why.
    rest: Option<(Time, String)>,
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
}

impl Remote {
    /// Connects now. Returns what is wrong, and whether waiting may mend it.
    pub fn check(url: &RemoteUrl) -> Result<(), (String, bool)> {
        Link::open(url, &[]).map(drop).map_err(|error| {
            let is_denied = matches!(
                error.kind(),
                ErrorKind::AuthenticationFailed | ErrorKind::Server(ServerErrorKind::NoPerm)
            ) || error.code() == Some("NOAUTH");
            (format!("cannot use the remote {url}: {error}"), !is_denied)
        })
    }

    pub fn failure(&self) -> Option<String> {
        self.health.lock().failure.clone()
    }

    /// Why it takes no writes now, if that is a fault.
    pub fn objection(&self) -> Option<String> {
        let health = self.health.lock();
        let rest = health.rest.as_ref().filter(|(until, _)| now() < *until);
        health
            .failure
            .clone()
            .or(rest.map(|(_, cause)| cause.clone()))
    }

    pub fn takes_writes(&self) -> bool {
        self.objection().is_none()
            && self.origin != Origin::Leftover
            && !self.is_draining.load(Ordering::Acquire)
    }

    /// Whether the server may drop a page's only copy to make room.
    pub fn may_evict(&self) -> bool {
        if self.health.lock().inspected_at.is_none() {
            self.inspect();
        }
        self.health.lock().eviction_policy.is_some()
    }

    /// `None` while it is down.
    pub fn read_latency(&self) -> Option<Duration> {
        let health = self.health.lock();
        health.failure.is_none().then_some(health.read_latency)
    }

    pub fn nodes(&self) -> Vec<Node> {
        self.health.lock().nodes.clone()
    }

    /// What is wrong with it now.
    pub fn findings(&self, is_remote_only: bool, has_disks: bool) -> Vec<Finding> {
        let (url, health) = (&self.url, self.health.lock());
        let down = health.failure.as_ref().map(|cause| {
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
        let rest = health
            .rest
            .as_ref()
            .filter(|(until, _)| now() < *until + REST);
        let rest = rest.map(|(_, cause)| {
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
        let stray = (self.origin == Origin::Leftover).then(|| {
            let cause = format!(
                "the remote {url} is not in the settings, and stays in use for running VMs"
            );
            Finding::warning(
                "remote_unlisted",
                cause,
                "give it with --remote, or use `ebb tier drain`",
            )
        });
        let findings = [down, rest, evicts, stray].into_iter().flatten();
        findings.map(|finding| finding.about(self.id.0)).collect()
    }

    /// Asks every node that could hold a key, or just one while all is well.
    pub(super) fn probe(&self) {
        let count = if self.failure().is_some() {
            usize::MAX
        } else {
            1
        };
        let keys = vault::keys(0, Role::Copy).take(count);
        let commands = Vec::from_iter(keys.map(|key| cmd("EXISTS").arg(key).clone()));
        let start = now();
        if self.run(&commands).is_err() {
            return;
        }
        if self.health.lock().failure.take().is_none() {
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

    /// Gives it no write for a while. Returns the cause.
    pub(super) fn rest(&self, reason: &str) -> String {
        let cause = format!("the remote {} {reason}", self.url);
        self.health.lock().rest = Some((now() + REST, cause.clone()));
        cause
    }

    /// Returns the cause.
    pub(super) fn fail(&self, error: &RedisError) -> String {
        // A server that refuses writes still serves reads.
        match (error.kind(), error.code()) {
            (_, Some("OOM")) => return self.rest("is full"),
            (ErrorKind::Server(ServerErrorKind::ReadOnly), _) => {
                return self.rest("is a read-only replica");
            }
            (_, Some("NOREPLICAS" | "MISCONF")) => {
                return self.rest(&format!("refuses writes: {error}"));
            }
            _ => {}
        }
        let url = &self.url;
        let cause = match error.is_timeout() {
            true => format!(
                "the remote {url} is down: no answer within {} s",
                TIMEOUT.as_secs()
            ),
            false => format!("the remote {url} is down: {error}"),
        };
        if self.health.lock().failure.replace(cause.clone()).is_none() {
            self.traffic.errors.add(1);
        }
        self.idle_links.lock().clear();
        cause
    }
}
