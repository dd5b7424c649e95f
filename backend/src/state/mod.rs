//! The folder, on tmpfs, in which everything that a guest depends on outlives the daemon.
//!
//! ```text
//! state.json     the format's version, and the tiers that page maps refer to by number
//! vm-N/vm.json   who the VM is, and its QoS
//! vm-N/map       its page map
//! vm-N/pool      its compressed pages
//! ```

pub mod page_map;
pub mod place;

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use ebb_policy::VmId;
use ebb_protocol::{Qos, VmName};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use self::place::{DiskId, RemoteId};
use crate::error::{At, Error};
use crate::sys::lock;
use crate::sys::process::{Process, ProcessId};

/// The version of everything in the folder.
const FORMAT: u32 = 1;

const MANIFEST: &str = "state.json";
const RECORD: &str = "vm.json";
const DRAFT: &str = "draft";

#[derive(Serialize, Deserialize)]
struct Manifest {
    format: u32,
    #[serde(flatten)]
    roster: Roster,
}

/// The tiers that page maps refer to by number.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Roster {
    pub disks: Vec<DiskRecord>,
    #[serde(default)]
    pub remotes: Vec<RemoteRecord>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RemoteRecord {
    pub id: RemoteId,
    pub address: String,
    /// Its whole URL, if `ebb tier add` gave it, so that the next daemon needs no flag for it.
    pub added: Option<String>,
}

/// What the next daemon needs to open a swap file that `ebb tier add` gave.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct AddedDisk {
    pub size_bytes: u64,
    pub is_hdd: bool,
}

/// A swap file that page maps may refer to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskRecord {
    pub id: DiskId,
    /// From its header, so that it is known under any path.
    pub serial: u64,
    /// It stays as it is while any VM survives, since a larger segment could have two owners.
    pub segment_bytes: u32,
    pub path: PathBuf,
    pub added: Option<AddedDisk>,
}

/// What must be remembered of a VM, its pages aside.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VmRecord {
    pub name: VmName,
    pub process: ProcessId,
    /// Who may control it.
    pub uid: u32,
    /// What it was given itself, by `ebb run` or `ebb set`.
    pub qos: Qos,
    /// What the configuration gives it. Each daemon works that out anew.
    #[serde(skip)]
    pub ruled: Qos,
    pub size_bytes: u64,
    /// Whether the operator holds it.
    pub held: bool,
    pub encrypted: bool,
    /// A random number, which names its keys in remote RAM.
    #[serde(default)]
    pub serial: u64,
    /// The helpers that map its memory. It is held until each has reconnected or ended.
    #[serde(default)]
    pub helpers: Vec<ProcessId>,
    /// Whether its memory came with data in it, and whoever wrote that may still map it.
    #[serde(default)]
    pub inherited: bool,
    /// Where VMMs connect, if it is a swap disk.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub disk_socket: Option<String>,
}

/// A VM's folder, as an earlier daemon left it.
pub struct Leftover {
    pub dir: VmDir,
    /// `None` if the folder has no record.
    pub serial: Option<u64>,
    /// `None` if the VM has ended.
    pub survivor: Option<(VmRecord, Process)>,
}

pub struct StateDir {
    path: PathBuf,
    _lock: File,
}

impl StateDir {
    /// Opens or makes the folder, for this daemon alone. Also returns its table of tiers.
    pub fn open(path: &Path) -> Result<(Self, Roster), Error> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
        made.at("make the state folder", path)?;
        let path = path.canonicalize().at("open the state folder", path)?;
        let lock = lock::exclusive(|| File::open(&path))
            .at("lock the state folder", &path)?
            .ok_or_else(|| Error::refused(&path, "another daemon uses this state folder"))?;
        let folder = lock.metadata().at("inspect", &path)?;
        if folder.uid() != rustix::process::geteuid().as_raw() || folder.mode() & 0o002 != 0 {
            let reason = "other users can change this folder; give --state-dir a private one";
            return Err(Error::refused(&path, reason));
        }
        if rustix::fs::fstatfs(&lock).is_ok_and(|system| system.f_type != libc::TMPFS_MAGIC) {
            tracing::warn!(
                ?path,
                "the state folder is not on tmpfs, so the pool will reach a disk"
            );
        }
        let roster = read_manifest(&path)?;
        Ok((Self { path, _lock: lock }, roster))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn save_roster(&self, roster: Roster) -> Result<(), Error> {
        let manifest = Manifest {
            format: FORMAT,
            roster,
        };
        write_json(&self.path.join(MANIFEST), &manifest)
    }

    pub fn make_vm(&self, id: VmId) -> Result<VmDir, Error> {
        let path = self.path.join(format!("vm-{}", id.0));
        DirBuilder::new()
            .mode(0o700)
            .create(&path)
            .at("make", &path)?;
        Ok(VmDir { id, path })
    }

    /// Removes the folder, which must hold no VM.
    pub fn remove(&self) -> io::Result<()> {
        fs::remove_file(self.path.join(MANIFEST))?;
        fs::remove_dir(&self.path)
    }
}

fn read_manifest(folder: &Path) -> Result<Roster, Error> {
    #[derive(Deserialize)]
    struct Version {
        format: u32,
    }
    let path = folder.join(MANIFEST);
    match read_json::<Version>(&path)? {
        Some(Version { format: FORMAT }) => Ok(read_json::<Manifest>(&path)?
            .map(|manifest| manifest.roster)
            .unwrap_or_default()),
        Some(Version { format }) => Err(Error::refused(
            folder,
            format!(
                "its state has format {format} and this Ebb reads format {FORMAT}; use a newer Ebb"
            ),
        )),
        None if vm_dirs(folder)?.is_empty() => Ok(Roster::default()),
        None => Err(Error::refused(
            folder,
            format!("it has vm-N folders but no {MANIFEST}, so they may not be Ebb's"),
        )),
    }
}

fn vm_dirs(folder: &Path) -> Result<Vec<VmDir>, Error> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).at("list", folder)? {
        let path = entry.at("list", folder)?.path();
        let name = path.file_name().and_then(|name| name.to_str());
        if let Some(id) = name.and_then(|name| name.strip_prefix("vm-")?.parse().ok()) {
            found.push(VmDir { id: VmId(id), path });
        }
    }
    Ok(found)
}

/// The VMs in a state folder. It changes nothing, so the folder may be another daemon's.
pub fn leftovers(folder: &Path) -> Result<Vec<Leftover>, Error> {
    let inspect = |dir: VmDir| {
        let record = read_json::<VmRecord>(&dir.path.join(RECORD))?;
        let serial = record.as_ref().map(|record| record.serial);
        let survivor = match record {
            Some(record) => Process::find(&record.process)
                .at("find the process of", &dir.path)?
                .map(|process| (record, process)),
            None => None,
        };
        Ok(Leftover {
            dir,
            serial,
            survivor,
        })
    };
    vm_dirs(folder)?.into_iter().map(inspect).collect()
}

/// One VM's folder. Its name is a number, so that the VM's name never reaches a path.
#[derive(Debug)]
pub struct VmDir {
    pub id: VmId,
    pub path: PathBuf,
}

impl VmDir {
    pub fn save(&self, record: &VmRecord) -> Result<(), Error> {
        write_json(&self.path.join(RECORD), record)
    }

    /// Fills a new folder. The record comes last, so that a VM with a record has all of its files.
    pub fn furnish(&self, record: &VmRecord) -> Result<(), Error> {
        for (name, len) in [("map", page_map::FILE_BYTES as u64), ("pool", 0)] {
            let path = self.path.join(name);
            let made = private().open(&path).and_then(|file| file.set_len(len));
            made.at("make", &path)?;
        }
        self.save(record)
    }

    /// Opens the file `name`. It is never made anew: an empty page map would read as zeros.
    pub fn file(&self, name: &str) -> Result<File, Error> {
        let path = self.path.join(name);
        let opened = File::options().read(true).write(true).open(&path);
        opened.at("open", &path)
    }

    /// The record goes first, so that a crash leaves no VM with half of its files.
    pub fn remove(&self) -> Result<(), Error> {
        match fs::remove_file(self.path.join(RECORD)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => fs::remove_dir_all(&self.path),
        }
        .at("remove", &self.path)
    }
}

fn private() -> fs::OpenOptions {
    let mut options = File::options();
    options.write(true).create(true).mode(0o600);
    options
}

fn read_json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, Error> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        text => serde_json::from_slice(&text.at("read", path)?).at("read", path),
    }
}

/// Replaces the file in one step.
fn write_json(path: &Path, value: &impl Serialize) -> Result<(), Error> {
    let draft = path.with_extension(DRAFT);
    let text = serde_json::to_vec_pretty(value).at("write", path)?;
    let written = private()
        .truncate(true)
        .open(&draft)
        .and_then(|mut file| file.write_all(&text));
    written
        .and_then(|()| fs::rename(&draft, path))
        .at("write", path)
}
