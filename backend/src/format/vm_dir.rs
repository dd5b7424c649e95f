//! The folder of one VM, or of one shared store. Its name is a number, so that no user's text ever
//! reaches a path.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use ebb_policy::VmId;

use super::{VmRecord, json, map_file};
use crate::error::{At, Error};
use crate::sys::files;
use crate::sys::process::Process;

const RECORD: &str = "vm.json";
const MAP: &str = "map";
const POOL: &str = "pool";
const LOST: &str = "lost";
const SHARED_PREFIX: &str = "shared-";

#[derive(Clone, Debug)]
pub struct VmDir {
    pub id: VmId,
    pub path: PathBuf,
}

/// A VM's folder, as an earlier daemon left it.
pub struct Leftover {
    pub dir: VmDir,
    /// `None` if the folder has no record that can be read.
    pub serial: Option<u64>,
    /// `None` if the VM has ended, and an error if that is not known.
    pub survivor: Result<Option<(VmRecord, Process)>, Error>,
}

impl Leftover {
    pub fn is_known_to_run(&self) -> bool {
        matches!(self.survivor, Ok(Some(_)))
    }

    pub fn may_run(&self) -> bool {
        !matches!(self.survivor, Ok(None))
    }
}

/// The VMs in a state folder, which may not exist. It changes nothing, so the folder may be another
/// daemon's.
pub fn leftovers(folder: &Path) -> Result<Vec<Leftover>, Error> {
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.at("list", folder)?,
    };
    let mut found = Vec::new();
    for entry in entries {
        let path = entry.at("list", folder)?.path();
        let name = path.file_name().and_then(|name| name.to_str());
        if let Some(id) = name.and_then(|name| name.strip_prefix("vm-")?.parse().ok()) {
            found.push(VmDir { id: VmId(id), path }.inspect());
        }
    }
    Ok(found)
}

/// Where the shared store with this serial number is.
fn shared_folder(state_folder: &Path, serial: u64) -> PathBuf {
    state_folder.join(format!("{SHARED_PREFIX}{serial:016x}"))
}

/// The shared stores in a state folder.
pub fn shared_serials(state_folder: &Path) -> Vec<u64> {
    let entries = fs::read_dir(state_folder).into_iter().flatten().flatten();
    let serial = |entry: fs::DirEntry| {
        let name = entry.file_name();
        let serial = u64::from_str_radix(name.to_str()?.strip_prefix(SHARED_PREFIX)?, 16).ok()?;
        (shared_folder(state_folder, serial) == entry.path()).then_some(serial)
    };
    entries.filter_map(serial).collect()
}

impl VmDir {
    /// The folder of the shared store with this serial number.
    pub fn of_store(state_folder: &Path, serial: u64, id: VmId) -> Self {
        let path = shared_folder(state_folder, serial);
        Self { id, path }
    }

    fn inspect(self) -> Leftover {
        let record = json::read::<VmRecord>(&self.path.join(RECORD));
        let serial = record.iter().flatten().next().map(|record| record.serial);
        let find = |record: VmRecord| {
            let process = Process::find(&record.process).at("find the process of", &self.path)?;
            Ok(process.map(|process| (record, process)))
        };
        Leftover {
            survivor: record.and_then(|record| record.map_or(Ok(None), find)),
            serial,
            dir: self,
        }
    }

    pub fn save(&self, record: &VmRecord) -> Result<(), Error> {
        json::write(&self.path.join(RECORD), record)
    }

    /// Calls `save` if the record or its copy is missing.
    pub fn repair_record(&self, save: impl FnOnce() -> Result<(), Error>) -> Result<(), Error> {
        json::make_whole(&self.path.join(RECORD), save)
    }

    /// Makes a new VM's folder. The record comes last, so that a VM with a record has all of its files.
    pub fn create_files(&self, record: &VmRecord) -> Result<(), Error> {
        self.create_store()?;
        self.save(record)
    }

    /// Makes the folder, with an empty page map and an empty pool.
    pub fn create_store(&self) -> Result<(), Error> {
        self.make()?;
        let map = self.create(MAP)?;
        map.set_len(map_file::FILE_BYTES as u64)
            .at("make", &self.path.join(MAP))?;
        self.create(POOL).map(drop)
    }

    /// It is never made anew: an empty page map would read as zeros.
    pub fn open_map(&self) -> Result<File, Error> {
        let path = self.path.join(MAP);
        if self.path.join(LOST).exists() {
            return Err(Error::refused(
                &path,
                "its swap space has been given to other VMs",
            ));
        }
        File::options()
            .read(true)
            .write(true)
            .open(&path)
            .at("open", &path)
    }

    /// From now on, no daemon opens its page map.
    pub fn mark_lost(&self) -> Result<(), Error> {
        self.create(LOST).map(drop)
    }

    /// An empty one stands in for one that is lost, whose pages then fail their checksums.
    pub fn open_pool(&self) -> Result<File, Error> {
        self.create(POOL)
    }

    /// How much of the page map there is to read.
    pub fn map_bytes(&self) -> u64 {
        fs::metadata(self.path.join(MAP)).map_or(0, |found| found.blocks() * 512)
    }

    pub fn has_lost_map(&self, map: &File) -> bool {
        files::has_left(map, &self.path.join(MAP))
    }

    pub fn has_lost_pool(&self, pool: &File) -> bool {
        files::has_left(pool, &self.path.join(POOL))
    }

    /// Puts a copy of `old` where the page map belongs, once `open` has taken it.
    pub fn put_back_map<T>(
        &self,
        old: &File,
        open: impl FnOnce(File) -> io::Result<T>,
    ) -> Result<T, Error> {
        self.put_back(MAP, old, open)
    }

    pub fn put_back_pool(&self, old: &File) -> Result<File, Error> {
        self.put_back(POOL, old, Ok)
    }

    fn put_back<T>(
        &self,
        name: &str,
        old: &File,
        open: impl FnOnce(File) -> io::Result<T>,
    ) -> Result<T, Error> {
        self.make()?;
        let (new, draft, path) = (
            self.create("draft")?,
            self.path.join("draft"),
            self.path.join(name),
        );
        let put_back = || {
            new.set_len(0)?;
            files::copy_sparse(old, &new)?;
            let opened = open(new)?;
            fs::rename(&draft, &path).map(|()| opened)
        };
        put_back()
            .inspect_err(|_| drop(fs::remove_file(&draft)))
            .at("put back", &path)
    }

    /// The record goes first, so that a crash leaves no VM with half of its files.
    pub fn remove(&self) -> Result<(), Error> {
        match json::remove(&self.path.join(RECORD)).and_then(|()| fs::remove_dir_all(&self.path)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome.at("remove", &self.path),
        }
    }

    /// Leaves only `other`, with nothing in it. After a crash, one of the two is there.
    pub fn empty_into(&self, other: &Self) -> Result<(), Error> {
        let remove_files =
            |()| fs::read_dir(&other.path)?.try_for_each(|it| fs::remove_file(it?.path()));
        match fs::rename(&self.path, &other.path).and_then(remove_files) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome.at("remove", &self.path),
        }
    }

    fn make(&self) -> Result<(), Error> {
        match DirBuilder::new().mode(0o700).create(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            outcome => outcome.at("make", &self.path),
        }
    }

    fn create(&self, name: &str) -> Result<File, Error> {
        let (path, mut options) = (self.path.join(name), File::options());
        options.read(true).write(true).create(true).mode(0o600);
        options.open(&path).at("make", &path)
    }
}
