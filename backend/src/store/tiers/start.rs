//! Opens the tiers when the daemon starts.
//!
//! With no VM running, a tier that cannot be used stops the start. With guests waiting nothing does:
//! such a tier is left out, and one that the last daemon had is opened whatever the settings say.

use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{fs, thread};

use ebb_policy::Tier as Kind;
use ebb_policy::store::TierId;
use ebb_protocol::format_bytes;

use super::disk::swap_file::SwapFile;
use super::disk::{Disk, Identity, watch};
use super::manifest::{cannot_use, is_a_copy};
use super::new_file::NewFile;
use super::remote::{Remote, is_denial};
use super::{Origin, Tier, Tiers};
use crate::config::{Config, DiskConfig, RemoteUrl};
use crate::error::{At, Error};
use crate::format::{DiskRecord, DiskShape, RemoteRecord, StateDir, TierTable};
use crate::problems::{Finding, NOTICE, UNTIL_CLEARED};
use crate::sabotage::crash_point;
use crate::store::Role;

/// How long guests on other tiers are kept waiting for a device that does not answer.
const DEVICE_TIMEOUT: Duration = Duration::from_secs(5);

struct Start<'a> {
    tiers: Tiers,
    config: &'a Config,
    state: &'a StateDir,
    /// The last daemon's tiers. It is empty unless guests wait.
    known: &'a TierTable,
    do_guests_wait: bool,
}

/// Opens the tiers and puts them on record. No disk takes a page until [`Tiers::end_restoring`].
/// `known` is the last daemon's table, if any of its VMs may still run. `unswept` are its remotes, if any of
/// its owners may have values there.
pub fn open(
    config: &Config,
    state: &StateDir,
    known: Option<&TierTable>,
    unswept: &[RemoteRecord],
) -> Result<Tiers, Error> {
    let start = Start {
        tiers: Tiers::new(config.tier_prefetch, config.pool_bytes),
        config,
        state,
        known: known.unwrap_or(const { &TierTable::EMPTY }),
        do_guests_wait: known.is_some(),
    };
    let mut absent = Vec::new();
    for wanted in &config.disks {
        let opened = start.open_given_disk(wanted);
        start.go_on(opened.map(|is_open| absent.extend((!is_open).then_some(wanted))))?;
    }
    // Its file may have turned up since, at another of the given paths.
    for wanted in absent {
        start.go_on(start.open_given_disk(wanted).map(drop))?;
    }
    start
        .known
        .disks
        .iter()
        .for_each(|record| start.open_known_disk(record));
    for url in &config.remotes {
        start.go_on(start.open_given_remote(url))?;
    }
    for record in &start.known.remotes {
        start.go_on(start.open_known_remote(record))?;
    }
    for record in unswept {
        start.open_unswept_remote(record);
    }
    start.record()?;
    crash_point!("restart-recorded");
    let mut new_files = Vec::new();
    for disk in start.tiers.disks() {
        start.go_on(start.claim(&disk).map(|made| new_files.extend(made)))?;
        watch::start(&disk, state.path())?;
    }
    new_files.into_iter().for_each(NewFile::keep);
    Ok(start.tiers)
}

impl Start<'_> {
    fn go_on(&self, outcome: Result<(), Error>) -> Result<(), Error> {
        match outcome {
            Err(error) if self.do_guests_wait => {
                report_unusable(&error);
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Gives up on `work` if guests wait and the device takes too long. The work then ends by itself.
    fn in_time<T: Send + 'static>(
        &self,
        path: &Path,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        if !self.do_guests_wait {
            return work();
        }
        let (sender, outcome) = mpsc::channel();
        let worker = thread::Builder::new().spawn(move || drop(sender.send(work())));
        worker.at("start a thread for", path)?;
        let outcome = outcome.recv_timeout(DEVICE_TIMEOUT);
        outcome.map_err(|_| Error::refused(path, "it does not answer"))?
    }

    /// Whether the last daemon had a file at `path` that has not been opened.
    fn misses_file_at(&self, path: &Path) -> bool {
        let is_open = |record: &DiskRecord| self.tiers.get(TierId::Disk(record.id)).is_some();
        (self.known.disks.iter()).any(|record| record.path == path && !is_open(record))
    }

    /// Returns false, and makes no new file, if one that may have pages is absent: that may only have been
    /// moved, or its file system not be mounted yet.
    fn open_given_disk(&self, wanted: &DiskConfig) -> Result<bool, Error> {
        let DiskConfig {
            path, size_bytes, ..
        } = wanted.clone();
        let (state_dir, known) = (self.state.path().to_owned(), self.known.disks.clone());
        let is_missed = self.misses_file_at(&path);
        let file = self.in_time(&wanted.path, move || {
            if is_missed && matches!(path.try_exists(), Ok(false)) {
                return Ok(None);
            }
            let mut file = SwapFile::open(&path, size_bytes, &state_dir)?;
            if let Some(record) = known.iter().find(|record| record.serial == file.serial) {
                keep_as_it_was(&mut file, record)?;
            }
            Ok(Some(file))
        })?;
        let Some(file) = file else {
            return Ok(false);
        };
        let identity = self.tiers.identify(&file, Origin::Settings, self.known)?;
        let wanted = DiskConfig {
            size_bytes: file.size_bytes,
            ..wanted.clone()
        };
        self.tiers.add(Arc::new(Disk::new(
            identity,
            wanted,
            Some(file),
            self.config,
        )));
        Ok(true)
    }

    /// A file that cannot be opened keeps its place, so that its VMs get their other pages.
    fn open_known_disk(&self, record: &DiskRecord) {
        let Some(shape) = self
            .shape_of(record)
            .filter(|_| self.tiers.get(TierId::Disk(record.id)).is_none())
        else {
            return;
        };
        let (path, serial, state_dir) = (
            record.path.clone(),
            record.serial,
            self.state.path().to_owned(),
        );
        let file = self.in_time(&record.path, move || {
            let is_there = SwapFile::serial_at(&path) == Some(serial);
            is_there
                .then(|| SwapFile::open(&path, shape.size_bytes, &state_dir))
                .transpose()
        });
        let is_given = self
            .config
            .disks
            .iter()
            .any(|disk| disk.path == record.path);
        let identity = Identity {
            id: record.id,
            serial,
            origin: if is_given {
                Origin::Settings
            } else {
                origin_of(record.added.is_some())
            },
            segment_bytes: Some(record.segment_bytes),
        };
        let wanted = DiskConfig {
            path: record.path.clone(),
            size_bytes: shape.size_bytes,
            tier: if shape.is_hdd { Kind::Hdd } else { Kind::Ssd },
        };
        let file = file.ok().flatten().filter(|file| file.serial == serial);
        self.tiers
            .add(Arc::new(Disk::new(identity, wanted, file, self.config)));
    }

    /// The first releases recorded no size for a swap file from the settings.
    fn shape_of(&self, record: &DiskRecord) -> Option<DiskShape> {
        let given = || {
            let given = self
                .config
                .swap_spaces()
                .find(|disk| disk.path == record.path)?;
            Some((given.size_bytes, given.is_hdd))
        };
        let found = || Some((fs::metadata(&record.path).ok()?.len(), false));
        let guess = || {
            given()
                .or_else(found)
                .map(|(size_bytes, is_hdd)| DiskShape { size_bytes, is_hdd })
        };
        let shape = record.shape.or(record.added).or_else(guess);
        shape.filter(|shape| SwapFile::SIZES.contains(&shape.size_bytes))
    }

    /// A remote that is down may come back, but a wrong password stays wrong.
    fn open_given_remote(&self, url: &RemoteUrl) -> Result<(), Error> {
        let is_unchanged = |record: &RemoteRecord| {
            record.address == url.to_string()
                && record.url.as_ref().is_none_or(|old| old == url.expose())
        };
        if !self.known.remotes.iter().any(is_unchanged)
            && let Some(error) = Remote::check(url).err().filter(is_denial)
        {
            return Err(cannot_use(url, &error));
        }
        let remote = self.tiers.new_remote(url, Origin::Settings, self.known)?;
        self.tiers.add(remote);
        Ok(())
    }

    fn open_known_remote(&self, record: &RemoteRecord) -> Result<(), Error> {
        if self.tiers.get(TierId::Remote(record.id)).is_none() {
            let origin = origin_of(record.added.is_some());
            (self.tiers).add(
                self.tiers
                    .new_remote(&url_of(record)?, origin, self.known)?,
            );
        }
        Ok(())
    }

    /// It takes no pages, and is dropped once the values of ended owners are gone.
    fn open_unswept_remote(&self, record: &RemoteRecord) {
        // This fails for one that is open already.
        let opened = url_of(record)
            .and_then(|url| self.tiers.new_remote(&url, Origin::Leftover, self.known));
        opened.into_iter().for_each(|remote| self.tiers.add(remote));
    }

    /// A page may go only to a tier that the next daemon will know.
    fn record(&self) -> Result<(), Error> {
        let Err(error) = self.tiers.save(self.state) else {
            return Ok(());
        };
        let mut list = self.tiers.list.write();
        let count = list.len();
        // With no table at all, the numbers are the guess that the next daemon makes too.
        if *self.known != TierTable::EMPTY {
            list.retain(|tier| match tier.info().id {
                TierId::Disk(id) => self.known.disks.iter().any(|record| record.id == id),
                TierId::Remote(id) => self.known.remotes.iter().any(|record| record.id == id),
                TierId::Pool => true,
            });
        }
        if self.do_guests_wait && list.len() == count {
            return Ok(());
        }
        self.go_on(Err(Error::Host(format!(
            "no new tier can be used: {error}"
        ))))
    }

    /// A new file that cannot be claimed is left out. A known one can still be read.
    fn claim(&self, disk: &Disk) -> Result<Option<NewFile>, Error> {
        let Ok(file) = disk.file() else {
            return Ok(None);
        };
        let (state_dir, holds_nothing) = (
            self.state.path().to_owned(),
            !self.do_guests_wait || file.is_fresh,
        );
        let is_new = file.is_fresh;
        let claimed = self.in_time(&disk.path, move || {
            let new_file = NewFile::of(&file);
            if holds_nothing {
                file.reset()?;
            }
            file.claim(&state_dir).map(|()| Some(new_file))
        });
        claimed.inspect_err(|_| {
            if is_new {
                self.tiers
                    .list
                    .write()
                    .retain(|other| other.info().id != disk.info().id);
            }
        })
    }
}

fn report_unusable(error: &Error) {
    let remedy = "correct that, and restart the daemon or use `ebb tier add`";
    let finding = Finding::error("tier_unusable", error, remedy).about(error);
    finding.lasting(UNTIL_CLEARED).raise();
}

fn url_of(record: &RemoteRecord) -> Result<RemoteUrl, Error> {
    let url = record.url.clone().or(record.added.clone());
    let url = url.unwrap_or_else(|| format!("redis://{}", record.address));
    url.parse().map_err(Error::Host)
}

fn origin_of(is_added: bool) -> Origin {
    if is_added {
        Origin::Added
    } else {
        Origin::Leftover
    }
}

/// Running VMs may have pages anywhere in the file that the last daemon had, and only in that one.
fn keep_as_it_was(file: &mut SwapFile, record: &DiskRecord) -> Result<(), Error> {
    if !file.is_at(&record.path) && SwapFile::serial_at(&record.path) == Some(file.serial) {
        return Err(is_a_copy(&file.path, &record.path));
    }
    let (path, found) = (&file.path, file.found_file_bytes());
    let recorded = record.shape.map(|shape| shape.size_bytes);
    if found
        .zip(recorded)
        .is_some_and(|(found, recorded)| found < recorded)
    {
        let cause =
            format!("{path:?} has been cut short, so a VM that needs a lost page will be stopped");
        let finding = Finding::error("swap_truncated", cause, "find what cut it");
        finding.about(record.id.0).lasting(NOTICE).raise();
    }
    if let Some(before) = recorded
        .or(found)
        .filter(|before| *before > file.size_bytes)
    {
        let cause = format!(
            "{path:?} keeps its size of {}, since running VMs may have pages anywhere in it",
            format_bytes(before)
        );
        let remedy = "restart the daemon while no VM runs, or drain the file and add it again";
        let finding = Finding::warning("setting", cause, remedy).about(record.id.0);
        finding.lasting(UNTIL_CLEARED).raise();
        file.size_bytes = before;
    }
    Ok(())
}

impl Tiers {
    /// Sets aside all space that may hold the pages of a VM whose page map cannot be read. Returns false,
    /// and sets nothing aside, if that would leave the other VMs none on some disk.
    pub fn set_aside_unknown_space(&self) -> bool {
        let set_aside = |disk: &Arc<Disk>| {
            let parts = disk.file().ok()?.written_parts()?;
            let mut log = disk.log.lock();
            parts.into_iter().for_each(|part| log.set_aside(part));
            (!log.is_full()).then_some(())
        };
        let is_done = self.disks().all(|disk| set_aside(&disk).is_some());
        if !is_done {
            self.disks()
                .for_each(|disk| disk.log.lock().end_setting_aside());
        }
        is_done
    }

    /// Every page map that can be read has been, so the logs know which space is free.
    pub fn end_restoring(&self) {
        self.disks().for_each(|disk| disk.end_restoring());
    }

    pub fn is_restoring(&self) -> bool {
        self.disks().any(|disk| disk.is_restoring())
    }

    /// Lets go of what nobody needs, once every running VM's pages are accounted for: space that was set
    /// aside, files that are missing, and tiers that the settings no longer give. `serials` lists the owners,
    /// and a remote stays until it has no values of those that have `ended`. Returns the paths of the
    /// files that it has given up.
    pub fn drop_unneeded(
        &self,
        state: &StateDir,
        ended: &[u64],
        serials: impl Fn() -> Vec<u64>,
    ) -> Vec<PathBuf> {
        let mut given_up = Vec::new();
        // The record is saved again at the next check.
        let remove = |tier: &dyn Tier| drop(self.remove(tier.info().id, state));
        for disk in self.disks() {
            let is_stray = disk.info().origin == Origin::Leftover || disk.file().is_err();
            if is_stray && disk.close_if_empty() {
                remove(&*disk);
                given_up.push(disk.path.clone());
            } else {
                disk.log.lock().end_setting_aside();
            }
        }
        for remote in self.remotes() {
            let is_empty = || {
                remote.status().used_bytes == 0 && !ended.iter().any(|it| remote.is_purging(*it))
            };
            if remote.info().origin == Origin::Leftover && is_empty() {
                serials()
                    .into_iter()
                    .for_each(|serial| remote.purge(serial, &[Role::Primary]));
                remove(&*remote);
                remote.remove_dead_keys_soon();
            }
        }
        given_up
    }

    /// Makes the file that the settings give at `path`, now that nobody waits for the one that was there.
    /// That has a thread of its own, since a file system may hang.
    pub fn make_anew(self: &Arc<Self>, path: &Path, config: Arc<Config>, state: Arc<StateDir>) {
        let Some(wanted) = config.disks.iter().find(|disk| disk.path == path).cloned() else {
            return;
        };
        let tiers = Arc::clone(self);
        let make = move || {
            if matches!(wanted.path.try_exists(), Ok(false)) {
                let added = tiers.add_disk(&wanted, Origin::Settings, &config, &state);
                added.unwrap_or_else(|error| report_unusable(&error));
            }
        };
        if let Err(error) = thread::Builder::new()
            .spawn(make)
            .at("start a thread for", path)
        {
            report_unusable(&error);
        }
    }
}
