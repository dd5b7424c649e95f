//! Where things are when the operator does not say.

use std::env;
use std::fs::{self, DirBuilder, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::geteuid;

const SYSTEM_SOCKET: &str = "/run/ebb/ebb.sock";
const SOCKET_NAME: &str = "ebb.sock";
const PRIVATE_PREFIX: &str = "private-";

/// Where this user's `ebb serve` listens.
pub fn own_socket() -> PathBuf {
    match env::var_os("XDG_RUNTIME_DIR") {
        _ if geteuid().is_root() => SYSTEM_SOCKET.into(),
        Some(folder) => Path::new(&folder).join("ebb").join(SOCKET_NAME),
        None => user_folder().join(SOCKET_NAME),
    }
}

/// Where this user's daemon and the system's would listen.
pub fn shared_sockets() -> [PathBuf; 2] {
    [own_socket(), SYSTEM_SOCKET.into()]
}

/// The first of those at which a daemon is running.
pub fn shared_socket() -> Option<PathBuf> {
    shared_sockets()
        .into_iter()
        .find(|socket| is_listening(socket))
}

pub fn is_listening(socket: &Path) -> bool {
    UnixStream::connect(socket).is_ok()
}

/// On `/dev/shm`, because `/run` is too small for a pool.
fn user_folder() -> PathBuf {
    format!("/dev/shm/ebb-{}", geteuid().as_raw()).into()
}

/// Anyone can make that name first, so the folder is checked before it is trusted.
fn is_private(folder: &Path) -> bool {
    fs::symlink_metadata(folder).is_ok_and(|found| {
        found.is_dir() && found.uid() == geteuid().as_raw() && found.mode() & 0o022 == 0
    })
}

pub fn make_user_folder() -> Result<PathBuf> {
    let folder = user_folder();
    let made = DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&folder);
    made.with_context(|| format!("cannot make {folder:?}"))?;
    ensure!(
        is_private(&folder),
        "{folder:?} is not this user's own folder; remove it"
    );
    Ok(folder)
}

/// A state folder that the next daemon on the same socket finds again.
pub fn state_folder(socket: &Path) -> Result<PathBuf> {
    make_user_folder()?;
    usual_state_folder(socket)
}

/// The same, with nothing made and nothing checked.
pub fn usual_state_folder(socket: &Path) -> Result<PathBuf> {
    let socket = std::path::absolute(socket)?;
    let key = crc32c::crc32c(socket.as_os_str().as_bytes());
    Ok(user_folder().join(format!("state-{key:08x}")))
}

/// Makes a folder for one private daemon's socket, state and log.
pub fn make_private_folder() -> Result<PathBuf> {
    let folder = tempfile::Builder::new()
        .prefix(PRIVATE_PREFIX)
        .tempdir_in(make_user_folder()?);
    Ok(folder
        .context("cannot make a folder for a private daemon")?
        .keep())
}

/// Whether a file is so old that it cannot belong to a daemon that is still starting.
pub fn is_old(metadata: io::Result<Metadata>) -> bool {
    let age = metadata
        .ok()
        .and_then(|it| it.modified().ok()?.elapsed().ok());
    age > Some(Duration::from_secs(60))
}

pub fn private_socket(folder: &Path) -> PathBuf {
    folder.join(SOCKET_NAME)
}

/// The folders of this user's private daemons.
pub fn private_folders() -> Vec<PathBuf> {
    let folder = user_folder();
    let entries = fs::read_dir(&folder)
        .into_iter()
        .filter(|_| is_private(&folder))
        .flatten()
        .flatten();
    entries
        .filter(|entry| {
            entry
                .file_name()
                .as_bytes()
                .starts_with(PRIVATE_PREFIX.as_bytes())
        })
        .map(|entry| entry.path())
        .collect()
}
