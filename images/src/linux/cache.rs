//! What is kept under `~/.cache/ebb` from one run to the next.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use rustix::fs::{FlockOperation, flock};

use super::{Error, at};

/// The folder of this name, which `fill` makes the first time. It appears by a rename, so it is never
/// seen half made. The lock saves repeated work where callers race.
pub fn cached(name: &str, fill: impl FnOnce(&Path) -> Result<(), Error>) -> Result<PathBuf, Error> {
    let cache = cache_dir()?;
    let folder = cache.join(name);
    if folder.exists() {
        return Ok(folder);
    }
    fs::create_dir_all(&cache).map_err(at(&cache))?;
    let lock = File::open(&cache).map_err(at(&cache))?;
    flock(&lock, FlockOperation::LockExclusive).map_err(|errno| at(&cache)(errno.into()))?;
    if !folder.exists() {
        let staging = tempfile::tempdir_in(&cache).map_err(at(&cache))?;
        fill(staging.path())?;
        fs::rename(&staging, &folder).map_err(at(&folder))?;
    }
    Ok(folder)
}

fn cache_dir() -> Result<PathBuf, Error> {
    let chosen = env::var_os("XDG_CACHE_HOME").filter(|dir| !dir.is_empty());
    let usual = || Some(env::home_dir()?.join(".cache"));
    let base = chosen.map(PathBuf::from).or_else(usual);
    Ok(base.ok_or(Error::NoCache)?.join("ebb"))
}
