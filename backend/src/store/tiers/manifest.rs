//! Which swap files and remotes are in use, as they are added and drained, and the record of that.

use std::path::Path;
use std::sync::Arc;

use ebb_policy::store::{DiskId, RemoteId, TierId};

use super::disk::swap_file::SwapFile;
use super::disk::{Disk, Identity, watch};
use super::new_file::NewFile;
use super::remote::Remote;
use super::{Origin, Tier, Tiers};
use crate::config::{Config, DiskConfig, RemoteUrl};
use crate::error::Error;
use crate::format::{DiskRecord, DiskShape, RemoteRecord, StateDir, TierTable};
use crate::store::Role;

impl Tiers {
    /// It is on record before any page goes there.
    pub fn add_disk(
        &self,
        wanted: &DiskConfig,
        origin: Origin,
        config: &Config,
        state: &StateDir,
    ) -> Result<(), Error> {
        let _changing = self.changing.lock();
        let file = SwapFile::open(&wanted.path, wanted.size_bytes, state.path())?;
        let new_file = NewFile::of(&file);
        let identity = self.identify(&file, origin, &TierTable::default())?;
        file.reset()?;
        file.claim(state.path())?;
        let disk = Arc::new(Disk::new(identity, wanted.clone(), Some(file), config));
        watch::start(&disk, state.path())?;
        let mut table = self.table();
        table.disks.push(describe_disk(&disk));
        state.save_tiers(table)?;
        new_file.keep();
        disk.end_restoring();
        self.add(disk);
        Ok(())
    }

    pub fn add_remote(&self, url: &RemoteUrl, state: &StateDir) -> Result<(), Error> {
        let _changing = self.changing.lock();
        Remote::check(url).map_err(|error| cannot_use(url, &error))?;
        let remote = self.new_remote(url, Origin::Added, &TierTable::default())?;
        let mut table = self.table();
        table.remotes.push(describe_remote(&remote));
        state.save_tiers(table)?;
        self.add(remote);
        Ok(())
    }

    /// Stops using a tier that holds nothing, and gives back what the VMs with these `serials` had there.
    pub fn remove_drained(
        &self,
        id: TierId,
        serials: &[u64],
        state: &StateDir,
    ) -> Result<(), Error> {
        if let Some(remote) = self.remotes().find(|remote| remote.info().id == id) {
            serials
                .iter()
                .for_each(|serial| remote.purge(*serial, &[Role::Replica, Role::Primary]));
            remote.remove_dead_keys();
        }
        let disk = self.disks().find(|disk| disk.info().id == id);
        let removed = self.remove(id, state);
        // A device that cannot discard loses nothing by it.
        let _ = disk.map(|disk| disk.discard(&(0..disk.log_bytes())));
        removed
    }

    /// No entry may refer to the tier any more.
    pub(super) fn remove(&self, id: TierId, state: &StateDir) -> Result<(), Error> {
        let _changing = self.changing.lock();
        self.list.write().retain(|tier| tier.info().id != id);
        state.save_tiers(self.table())
    }

    /// Brings the record up to date with files that have moved and clusters that have changed.
    pub fn save(&self, state: &StateDir) -> Result<(), Error> {
        // A change that is under way may wait for a device, and saves the record itself.
        let _changing = self.changing.try_lock();
        _changing
            .as_ref()
            .map_or(Ok(()), |_| state.save_tiers(self.table()))
    }

    /// The remote with this address, whatever its password.
    pub fn remote_at(&self, url: &RemoteUrl) -> Option<Arc<dyn Tier>> {
        let is_there = |remote: &Arc<Remote>| remote.url.to_string() == url.to_string();
        Some(self.remotes().find(is_there)?)
    }

    /// Gives a file the number that `known` has for it, or else a free one.
    pub(super) fn identify(
        &self,
        file: &SwapFile,
        origin: Origin,
        known: &TierTable,
    ) -> Result<Identity, Error> {
        if let Some(twin) = self.disks().find(|disk| disk.serial == file.serial) {
            return Err(is_a_copy(&file.path, &twin.path));
        }
        let before = known.disks.iter().find(|disk| disk.serial == file.serial);
        let (id, segment_bytes) = before.map(|disk| (disk.id, disk.segment_bytes)).unzip();
        let is_unused = |id: &DiskId| {
            self.get(TierId::Disk(*id)).is_none() && known.disks.iter().all(|disk| disk.id != *id)
        };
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

    pub(super) fn new_remote(
        &self,
        url: &RemoteUrl,
        origin: Origin,
        known: &TierTable,
    ) -> Result<Arc<Remote>, Error> {
        if self.remote_at(url).is_some() {
            return Err(Error::Host(format!("the remote {url} is given twice")));
        }
        let before = known
            .remotes
            .iter()
            .find(|remote| remote.address == url.to_string());
        let is_unused = |id: &RemoteId| {
            self.get(TierId::Remote(*id)).is_none()
                && known.remotes.iter().all(|remote| remote.id != *id)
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

    fn table(&self) -> TierTable {
        TierTable {
            disks: self.disks().map(|disk| describe_disk(&disk)).collect(),
            remotes: self
                .remotes()
                .map(|remote| describe_remote(&remote))
                .collect(),
        }
    }
}

pub(super) fn is_a_copy(path: &Path, original: &Path) -> Error {
    Error::refused(path, format!("it is a copy of {original:?}"))
}

pub(super) fn cannot_use(url: &RemoteUrl, error: &redis::RedisError) -> Error {
    Error::Host(format!("cannot use the remote {url}: {error}"))
}

fn describe_disk(disk: &Disk) -> DiskRecord {
    let shape = DiskShape {
        size_bytes: disk.size_bytes,
        is_hdd: disk.is_hdd(),
    };
    DiskRecord {
        id: disk.id,
        serial: disk.serial,
        segment_bytes: disk.segment_bytes,
        path: disk.seen_at.lock().clone(),
        added: (disk.info().origin == Origin::Added).then_some(shape),
        shape: Some(shape),
    }
}

fn describe_remote(remote: &Remote) -> RemoteRecord {
    let url = remote.url.expose();
    RemoteRecord {
        id: remote.id,
        address: remote.url.to_string(),
        added: (remote.info().origin == Origin::Added).then(|| url.into()),
        url: Some(url.into()),
        nodes: remote.nodes(),
    }
}
