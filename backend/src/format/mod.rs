//! The folder, on tmpfs, in which everything that a guest depends on outlives the daemon.
//!
//! ```text
//! state.json     the format's version, and the tiers that page maps refer to by number
//! vm-N/vm.json   who the VM is, and its QoS
//! vm-N/map       its page map
//! vm-N/pool      its compressed pages
//! shared-X/map   the same two for the records that pages share
//! shared-X/pool
//! shared-Y/      nothing: an owner has ended, and remote RAM may still have its values
//! ```

pub mod entry;
mod json;
pub mod map_file;
mod records;
mod vm_dir;

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use ebb_policy::VmId;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use self::records::{DiskRecord, DiskShape, RemoteRecord, ShareRecord, TierTable, VmRecord};
pub use self::vm_dir::{Leftover, VmDir, leftovers, shared_serials};
use crate::error::{At, Error};
use crate::problems::{Finding, NOTICE};
use crate::sys::files::{self, Space};
use crate::sys::lock;

/// The version of everything in the folder. The second only adds to the first.
const FORMAT: u32 = 2;

const MANIFEST: &str = "state.json";

#[derive(Serialize, Deserialize)]
struct Manifest {
    format: u32,
    #[serde(flatten)]
    table: TierTable,
}

pub struct StateDir {
    path: PathBuf,
    /// The folder, open and locked.
    lock: Mutex<File>,
    /// What `state.json` holds, unless that has an earlier format.
    saved: Mutex<Option<TierTable>>,
}

impl StateDir {
    /// Opens or makes the folder, for this daemon alone. Also returns its table of tiers.
    pub fn open(path: &Path) -> Result<(Self, TierTable), Error> {
        let lock = make_and_lock(path)?;
        let path = path.canonicalize().at("open the state folder", path)?;
        if rustix::fs::fstatfs(&lock).is_ok_and(|system| system.f_type != libc::TMPFS_MAGIC) {
            tracing::warn!(
                ?path,
                "the state folder is not on tmpfs, so the pool will reach a disk"
            );
        }
        let Manifest { format, table } = read_manifest(&path)?;
        let state = Self {
            path,
            lock: Mutex::new(lock),
            saved: Mutex::new((format == FORMAT).then(|| table.clone())),
        };
        Ok((state, table))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn space(&self) -> Option<Space> {
        files::space_around(&self.lock.lock())
    }

    /// Makes the folder anew if it has been deleted or moved.
    pub fn repair(&self) -> Result<(), Error> {
        if files::has_left(&self.lock.lock(), &self.path) {
            let lock = make_and_lock(&self.path)?;
            *self.lock.lock() = lock;
        }
        Ok(())
    }

    /// Writes only if the table has changed, or its file has gone.
    pub fn save_tiers(&self, table: TierTable) -> Result<(), Error> {
        let (mut saved, path) = (self.saved.lock(), self.path.join(MANIFEST));
        let is_unchanged = saved.as_ref() == Some(&table);
        let manifest = Manifest {
            format: FORMAT,
            table,
        };
        if is_unchanged {
            return json::make_whole(&path, || json::write(&path, &manifest));
        }
        json::write(&path, &manifest).map(|()| *saved = Some(manifest.table))
    }

    /// Whether the next daemon would find a table of tiers, if perhaps an older one.
    pub fn has_tier_table(&self) -> bool {
        self.path.join(MANIFEST).exists()
    }

    /// Where a new VM's folder goes.
    pub fn vm_dir(&self, id: VmId) -> VmDir {
        let path = self.path.join(format!("vm-{}", id.0));
        VmDir { id, path }
    }

    /// Removes the folder, which must hold no VM.
    pub fn remove(&self) -> io::Result<()> {
        json::remove(&self.path.join(MANIFEST))?;
        fs::remove_dir(&self.path)
    }
}

fn make_and_lock(path: &Path) -> Result<File, Error> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    made.at("make the state folder", path)?;
    let lock = lock::exclusive(|| File::open(path))
        .at("lock the state folder", path)?
        .ok_or_else(|| Error::refused(path, "another daemon uses this state folder"))?;
    let folder = lock.metadata().at("inspect", path)?;
    if folder.uid() != rustix::process::geteuid().as_raw() || folder.mode() & 0o002 != 0 {
        let reason = "other users can change this folder; give --state-dir a private one";
        return Err(Error::refused(path, reason));
    }
    Ok(lock)
}

fn read_manifest(folder: &Path) -> Result<Manifest, Error> {
    #[derive(Deserialize)]
    struct Version {
        format: u32,
    }
    let path = folder.join(MANIFEST);
    if let Ok(Some(Version { format })) = json::read(&path)
        && !(1..=FORMAT).contains(&format)
    {
        return Err(Error::refused(
            folder,
            format!(
                "its state has format {format} and this Ebb reads formats up to {FORMAT}; use a newer Ebb"
            ),
        ));
    }
    let failure = match json::read::<Manifest>(&path) {
        Ok(Some(manifest)) => return Ok(manifest),
        failure => failure.err(),
    };
    let vms = leftovers(folder)?;
    if vms.iter().any(Leftover::is_known_to_run) {
        // The same settings give the same numbers, and checksums catch a wrong guess.
        let cause = format!("{path:?} is missing or damaged, so the tiers are numbered anew");
        let remedy = "if a VM is stopped for a lost page, start it again";
        Finding::warning("state_folder", cause, remedy)
            .about(MANIFEST)
            .lasting(NOTICE)
            .raise();
    } else if vms.iter().any(|vm| vm.serial.is_none()) {
        let reason = format!("it has vm-N folders but no {MANIFEST}, so they may not be Ebb's");
        return Err(failure.unwrap_or_else(|| Error::refused(folder, reason)));
    }
    Ok(Manifest {
        format: FORMAT,
        table: TierTable::default(),
    })
}
