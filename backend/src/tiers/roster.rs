//! Which swap files and remotes are in use: at the start, and as they are added and drained.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use ebb_policy::Tier;

use super::Tiers;
use super::disk::Disk;
use super::remote::{Remote, RemoteUrl};
use super::swap_file::SwapFile;
use crate::config::{Config, DiskConfig};
use crate::error::Error;
use crate::sabotage::crash_point;
use crate::state::place::{DiskId, RemoteId};
use crate::state::{AddedDisk, DiskRecord, RemoteRecord, Roster, StateDir};

impl Tiers {
    /// Opens the configured tiers and those that were added to the last daemon, under the numbers that
    /// `known` gives them. Nothing is written to them yet.
    pub fn open(config: &Config, state: &StateDir, known: &Roster) -> Result<Self, Error> {
        let tiers = Self::new(config.tier_prefetch);
        let added = known.disks.iter().filter_map(DiskRecord::as_added);
        let added: Vec<DiskConfig> = added
            .filter(|disk| config.disks.iter().all(|own| own.path != disk.path))
            .collect();
        for wanted in config.disks.iter().chain(&added) {
            let disk = tiers.open_disk(wanted, config, state.path(), known)?;
            tiers.insert(disk);
        }
        for url in &config.remotes {
            tiers.start_remote(url, known)?;
        }
        for url in known
            .remotes
            .iter()
            .filter_map(|remote| remote.added.as_ref()?.parse().ok())
        {
            if tiers.remote_at(&url).is_none() {
                tiers.start_remote(&url, known)?;
            }
        }
        Ok(tiers)
    }

    /// Takes the swap files over. Every surviving page must have been restored to its log.
    pub fn start(&self, config: &Config, state: &StateDir) -> Result<(), Error> {
        state.save_roster(self.roster(config, &self.disks()))?;
        crash_point!("restart-recorded");
        self.disks()
            .iter()
            .try_for_each(|disk| disk.start(state.path()))
    }

    /// It is on record before any page goes there.
    pub fn add_disk(
        &self,
        wanted: &DiskConfig,
        config: &Config,
        state: &StateDir,
    ) -> Result<(), Error> {
        let _changing = self.changing.lock();
        let disk = self.open_disk(wanted, config, state.path(), &Roster::default())?;
        disk.start(state.path())?;
        state
            .save_roster(self.roster(config, &[self.disks(), vec![Arc::clone(&disk)]].concat()))?;
        self.insert(disk);
        Ok(())
    }

    pub fn add_remote(
        &self,
        url: &RemoteUrl,
        config: &Config,
        state: &StateDir,
    ) -> Result<(), Error> {
        let _changing = self.changing.lock();
        Remote::check(url).map_err(|(cause, _)| Error::Host(cause))?;
        let remote = self.new_remote(url, &Roster::default())?;
        let mut roster = self.roster(config, &self.disks());
        roster.remotes.push(describe(&remote, config));
        state.save_roster(roster)?;
        self.remotes.write().push(remote);
        Ok(())
    }

    /// Stops using tiers that have been drained. No entry may refer to them any more.
    pub fn remove(
        &self,
        disk: Option<DiskId>,
        remote: Option<RemoteId>,
        config: &Config,
        state: &StateDir,
    ) -> Result<(), Error> {
        let _changing = self.changing.lock();
        self.disks.write().retain(|other| Some(other.id) != disk);
        self.remotes
            .write()
            .retain(|other| Some(other.id) != remote);
        state.save_roster(self.roster(config, &self.disks()))
    }

    /// The remote with this address, whatever its password.
    pub fn remote_at(&self, url: &RemoteUrl) -> Option<Arc<Remote>> {
        self.remotes()
            .into_iter()
            .find(|remote| remote.url.to_string() == url.to_string())
    }

    fn open_disk(
        &self,
        wanted: &DiskConfig,
        config: &Config,
        state_dir: &Path,
        known: &Roster,
    ) -> Result<Arc<Disk>, Error> {
        let file = SwapFile::open(&wanted.path, wanted.size_bytes, state_dir)?;
        if let Some(twin) = self
            .disks()
            .iter()
            .find(|disk| disk.file.serial == file.serial)
        {
            return Err(Error::refused(
                &wanted.path,
                format!("it is a copy of {:?}", twin.file.path),
            ));
        }
        let before = known.disks.iter().find(|disk| disk.serial == file.serial);
        let (id, segment_bytes) = before.map(|disk| (disk.id, disk.segment_bytes)).unzip();
        let is_unused =
            |id: &DiskId| self.find(*id).is_none() && known.disks.iter().all(|disk| disk.id != *id);
        let id = id.or_else(|| (0..DiskId::COUNT).map(DiskId).find(is_unused));
        let id = id.ok_or_else(|| {
            Error::refused(
                &wanted.path,
                format!("the limit is {} swap files", DiskId::COUNT),
            )
        })?;
        Ok(Arc::new(Disk::new(
            id,
            wanted.tier,
            file,
            segment_bytes,
            config,
        )))
    }

    fn insert(&self, disk: Arc<Disk>) {
        self.is_hdd[usize::from(disk.id.0)].store(disk.tier == Tier::Hdd, Ordering::Relaxed);
        self.disks.write().push(disk);
    }

    fn start_remote(&self, url: &RemoteUrl, known: &Roster) -> Result<(), Error> {
        let remote = self.new_remote(url, known)?;
        self.remotes.write().push(remote);
        Ok(())
    }

    fn new_remote(&self, url: &RemoteUrl, known: &Roster) -> Result<Arc<Remote>, Error> {
        if self.remote_at(url).is_some() {
            return Err(Error::Host(format!("the remote {url} is given twice")));
        }
        let before = known
            .remotes
            .iter()
            .find(|remote| remote.address == url.to_string());
        let is_unused = |id: &RemoteId| {
            self.remote(*id).is_none() && known.remotes.iter().all(|remote| remote.id != *id)
        };
        let id = before
            .map(|remote| remote.id)
            .or_else(|| (0..RemoteId::COUNT).map(RemoteId).find(is_unused));
        let id =
            id.ok_or_else(|| Error::Host(format!("the limit is {} remotes", RemoteId::COUNT)))?;
        Remote::start(id, url.clone())
            .map_err(|error| Error::Host(format!("cannot start threads for {url}: {error}")))
    }

    fn roster(&self, config: &Config, disks: &[Arc<Disk>]) -> Roster {
        let describe_disk = |disk: &Arc<Disk>| DiskRecord {
            id: disk.id,
            serial: disk.file.serial,
            segment_bytes: disk.segment_bytes,
            path: disk.file.path.clone(),
            added: config
                .disks
                .iter()
                .all(|own| own.path != disk.file.path)
                .then(|| AddedDisk {
                    size_bytes: disk.file.size_bytes,
                    is_hdd: disk.tier == Tier::Hdd,
                }),
        };
        Roster {
            disks: disks.iter().map(describe_disk).collect(),
            remotes: self
                .remotes()
                .iter()
                .map(|remote| describe(remote, config))
                .collect(),
        }
    }
}

fn describe(remote: &Remote, config: &Config) -> RemoteRecord {
    RemoteRecord {
        id: remote.id,
        address: remote.url.to_string(),
        added: (!config.remotes.contains(&remote.url)).then(|| remote.url.expose().into()),
    }
}

impl DiskRecord {
    fn as_added(&self) -> Option<DiskConfig> {
        let AddedDisk { size_bytes, is_hdd } = self.added?;
        Some(DiskConfig {
            path: self.path.clone(),
            size_bytes,
            tier: if is_hdd { Tier::Hdd } else { Tier::Ssd },
        })
    }
}
