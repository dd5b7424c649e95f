//! `ebb tier`: adds and drains tiers while guests run.

use std::path::Path;
use std::str::FromStr;
use std::thread;
use std::time::{Duration, Instant};

use ebb_policy::Tier as Kind;
use ebb_protocol::control::TierAction;

use super::{Client, Error, Outcome};
use crate::config::DiskConfig;
use crate::store::Tier;
use crate::store::tiers::Origin;

const POLL_PERIOD: Duration = Duration::from_millis(20);

/// A drain that gets no further for this long has failed.
const TIMEOUT: Duration = Duration::from_secs(10);

impl Client<'_> {
    pub(super) fn change_tiers(&self, action: TierAction) -> Outcome {
        if !self.peer.is_operator() {
            return Err(Error::NotOperator);
        }
        let (tiers, state) = (&self.daemon.tiers, &self.daemon.state);
        match action {
            TierAction::AddDisk {
                path,
                size_bytes,
                is_hdd,
            } => {
                let tier = if is_hdd { Kind::Hdd } else { Kind::Ssd };
                let disk = DiskConfig {
                    path,
                    size_bytes,
                    tier,
                };
                tiers.add_disk(&disk, Origin::Added, &self.daemon.config(), state)?;
                tracing::info!(path = &*disk.path.to_string_lossy(), "added a tier");
            }
            TierAction::AddRemote(url) => {
                let url = parse(&url)?;
                tiers.add_remote(&url, state)?;
                tracing::info!(remote = url.to_string(), "added a tier");
            }
            TierAction::DrainDisk(path) => {
                let disk = tiers.disks().find(|disk| is_same_file(&disk.path, &path));
                let disk = disk.ok_or(Error::NoSuchDisk(path))?;
                self.drain(&*disk)?;
                tracing::info!(path = &*disk.path.to_string_lossy(), "drained a tier");
            }
            TierAction::DrainRemote(url) => {
                let url = parse(&url)?;
                let remote = tiers.remote_at(&url);
                self.drain(&*remote.ok_or_else(|| Error::NoSuchRemote(url.clone()))?)?;
                tracing::info!(remote = url.to_string(), "drained a tier");
            }
            TierAction::Prefetch(policy) => tiers.set_prefetch(parse(&policy)?),
        }
        Ok(())
    }

    /// Has each owner's upkeep move its records off the tier. If that fails, the tier goes back into use.
    fn drain(&self, tier: &dyn Tier) -> Outcome {
        let (daemon, info) = (self.daemon, tier.info());
        if info.set_draining(true) {
            return Err(Error::AlreadyDraining);
        }
        self.wait_until_empty(tier)
            .inspect_err(|_| _ = info.set_draining(false))?;
        Ok(daemon
            .tiers
            .remove_drained(info.id, &daemon.serials(), &daemon.state)?)
    }

    fn wait_until_empty(&self, tier: &dyn Tier) -> Outcome {
        let total = tier.status().used_bytes;
        let (mut least, mut last_progress) = (total, Instant::now());
        while least > 0 {
            self.daemon.vms().iter().for_each(|vm| vm.wake());
            thread::sleep(POLL_PERIOD);
            let left = tier.status().used_bytes;
            if left < least {
                (least, last_progress) = (left, Instant::now());
            }
            self.send_progress(total - least, total)?;
            if last_progress.elapsed() > TIMEOUT {
                return Err(Error::DrainStuck);
            }
        }
        Ok(())
    }
}

fn parse<T: FromStr<Err = String>>(text: &str) -> Outcome<T> {
    text.parse().map_err(Error::BadValue)
}

fn is_same_file(a: &Path, b: &Path) -> bool {
    a == b
        || a.canonicalize()
            .ok()
            .is_some_and(|a| b.canonicalize().is_ok_and(|b| a == b))
}
