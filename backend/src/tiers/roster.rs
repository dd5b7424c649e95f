//! Which swap files and remotes are in use, as they are added and drained, and the record of that.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use ebb_policy::Tier;

use super::disk::{Disk, Identity};
use super::remote::{Remote, RemoteUrl};
use super::swap_file::SwapFile;
use super::{Origin, Tiers, disk_watch};
use crate::config::{Config, DiskConfig};
use crate::error::Error;
use crate::state::place::{DiskId, RemoteId};
use crate::state::{DiskRecord, DiskShape, RemoteRecord, Roster, StateDir};

impl Tiers {
    /// It is on record before any page goes there.
    pub fn add_disk(
        &self,
        wanted: &DiskConfig,
        config: &Config,
        state: &StateDir,
    ) -> Result<(), Error> {
        let _changing = self.changing.lock();
        let file = SwapFile::open(&wanted.path, wanted.size_bytes, state.path())?;
        let identity = self.identify(&file, Origin::Added, &Roster::default())?;
        file.start_afresh()?;
        file.claim(state.path())?;
        let disk = Arc::new(Disk::new(identity, wanted.clone(), Some(file), config));
        disk_watch::start(&disk, state.path())?;
        let mut roster = self.roster();
        roster.disks.push(describe_disk(&disk));
        state.save_roster(roster)?;
        disk.is_restoring.store(false, Ordering::SeqCst);
        self.insert(disk);
        Ok(())
    }

    pub fn add_remote(&self, url: &RemoteUrl, state: &StateDir) -> Result<(), Error> {
        let _changing = self.changing.lock();
        Remote::check(url).map_err(|(cause, _)| Error::Host(cause))?;
        let remote = self.new_remote(url, Origin::Added, &Roster::default())?;
        let mut roster = self.roster();
        roster.remotes.push(describe_remote(&remote));
        state.save_roster(roster)?;
        self.remotes.write().push(remote);
        Ok(())
    }

    /// Stops using tiers that have been drained. No entry may refer to them any more.
    pub fn remove(
        &self,
        disk: Option<DiskId>,
        remote: Option<RemoteId>,
        state: &StateDir,
    ) -> Result<(), Error> {
        let _changing = self.changing.lock();
        self.disks.write().retain(|other| Some(other.id) != disk);
        self.remotes
            .write()
            .retain(|other| Some(other.id) != remote);
        state.save_roster(self.roster())
    }

    /// Brings the record up to date with files that have moved and clusters that have changed.
    pub fn save(&self, state: &StateDir) -> Result<(), Error> {
        // A change that is under way may wait for a device, and saves the record itself.
        let _changing = self.changing.try_lock();
        _changing
            .as_ref()
            .map_or(Ok(()), |_| state.save_roster(self.roster()))
    }

    /// The remote with this address, whatever its password.
    pub fn remote_at(&self, url: &RemoteUrl) -> Option<Arc<Remote>> {
        self.remotes()
            .into_iter()
            .find(|remote| remote.url.to_string() == url.to_string())
    }

    /// Gives a file the number that `known` has for it, or else a free one.
    pub(super) fn identify(
        &self,
        file: &SwapFile,
        origin: Origin,
        known: &Roster,
    ) -> Result<Identity, Error> {
        if let Some(twin) = self.disks().iter().find(|disk| disk.serial == file.serial) {
            return Err(is_a_copy(&file.path, &twin.path));
        }
        let before = known.disks.iter().find(|disk| disk.serial == file.serial);
        let (id, segment_bytes) = before.map(|disk| (disk.id, disk.segment_bytes)).unzip();
        let is_unused =
            |id: &DiskId| self.find(*id).is_none() && known.disks.iter().all(|disk| disk.id != *id);
        let id = id.or_else(|| (0..DiskId::COUNT).map(DiskId).find(is_unused));
        let too_many = || {
            Error::refused(
                &file.path,
                format!("the limit is {} swap files", DiskId::COUNT),
            )
        };
        Ok(Identity {
            id: id.ok_or_else(too_many)?,
            serial: file.serial,
            origin,
            segment_bytes,
        })
    }

    pub(super) fn insert(&self, disk: Arc<Disk>) {
        self.is_hdd[usize::from(disk.id.0)].store(disk.tier == Tier::Hdd, Ordering::Relaxed);
        self.disks.write().push(disk);
    }

    pub(super) fn new_remote(
        &self,
        url: &RemoteUrl,
        origin: Origin,
        known: &Roster,
    ) -> Result<Arc<Remote>, Error> {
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
        let nodes = before
            .map(|remote| remote.nodes.clone())
            .unwrap_or_default();
        Remote::start(id, url.clone(), origin, nodes)
            .map_err(|error| Error::Host(format!("cannot start threads for {url}: {error}")))
    }

    fn roster(&self) -> Roster {
        Roster {
            disks: self
                .disks()
                .iter()
                .map(|disk| describe_disk(disk))
                .collect(),
            remotes: self
                .remotes()
                .iter()
                .map(|remote| describe_remote(remote))
                .collect(),
        }
    }
}

pub(super) fn is_a_copy(path: &Path, original: &Path) -> Error {
    Error::refused(path, format!("it is a copy of {original:?}"))
}

fn describe_disk(disk: &Disk) -> DiskRecord {
    let shape = DiskShape {
        size_bytes: disk.size_bytes,
        is_hdd: disk.tier == Tier::Hdd,
    };
    DiskRecord {
        id: disk.id,
        serial: disk.serial,
        segment_bytes: disk.segment_bytes,
        path: disk.seen_at.lock().clone(),
        added: (disk.origin == Origin::Added).then_some(shape),
        shape: Some(shape),
    }
}

fn describe_remote(remote: &Remote) -> RemoteRecord {
    let url = remote.url.expose();
    RemoteRecord {
        id: remote.id,
        address: remote.url.to_string(),
        added: (remote.origin == Origin::Added).then(|| url.into()),
        url: Some(url.into()),
        nodes: remote.nodes(),
    }
}
