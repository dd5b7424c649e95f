//! A small JSON file that can be changed on a full file system, and survives damage.
//!
//! Each has a copy beside it. A change overwrites the copy, whose space is allocated already, swaps
//! the two in one step, and overwrites the other.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags, renameat_with};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{At, Error};

fn copy_of(path: &Path) -> PathBuf {
    path.with_extension("copy")
}

/// `None` if there is no such file.
pub fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, Error> {
    let read = |path: &Path| match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        text => serde_json::from_slice(&text.at("read", path)?)
            .map(Some)
            .at("read", path),
    };
    match read(path) {
        Ok(Some(value)) => Ok(Some(value)),
        failure => read(&copy_of(path))
            .ok()
            .flatten()
            .map_or(failure, |copy| Ok(Some(copy))),
    }
}

pub fn write(path: &Path, value: &impl Serialize) -> Result<(), Error> {
    let (copy, text) = (
        copy_of(path),
        serde_json::to_vec_pretty(value).at("write", path)?,
    );
    let overwrite_copy = || {
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600)
            .open(&copy)?;
        file.write_all_at(&text, 0)?;
        file.set_len(text.len() as u64)
    };
    overwrite_copy().at("write", path)?;
    // There may be nothing to swap with, and some file systems cannot swap.
    renameat_with(CWD, &copy, CWD, path, RenameFlags::EXCHANGE)
        .or_else(|_| fs::rename(&copy, path))
        .at("write", path)?;
    // The change has been made. `make_whole` makes up for a copy that is lacking.
    let _ = overwrite_copy();
    Ok(())
}

/// Whether the file and its copy are there, and not empty.
fn is_whole(path: &Path) -> bool {
    let has_text = |path: &Path| fs::metadata(path).is_ok_and(|found| found.len() > 0);
    has_text(path) && has_text(&copy_of(path))
}

/// Makes up for a file or a copy that is missing. It fails only if the file itself stays so.
pub fn make_whole(path: &Path, write: impl FnOnce() -> Result<(), Error>) -> Result<(), Error> {
    if is_whole(path) {
        return Ok(());
    }
    write().or_else(|error| if path.exists() { Ok(()) } else { Err(error) })
}

pub fn remove(path: &Path) -> io::Result<()> {
    [&copy_of(path), path]
        .into_iter()
        .try_for_each(|path| match fs::remove_file(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        })
}
