//! The socket that VMMs connect to.

use std::fs::{self, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use rustix::fs::Mode;
use rustix::process::umask;

/// The socket's entry in the file system.
#[derive(Clone)]
pub struct SocketFile {
    path: PathBuf,
    identity: (u64, u64),
}

impl SocketFile {
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Removes it, unless something else has taken its place.
    pub fn remove(&self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|found| identity(&found) == self.identity) {
            // The next disk at this path replaces what cannot be removed now.
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Makes a socket that only this user can connect to. It replaces only a socket that is dead.
pub fn listen(path: &Path) -> io::Result<(UnixListener, SocketFile)> {
    if let Ok(found) = fs::symlink_metadata(path) {
        if !found.file_type().is_socket() {
            return Err(io::Error::other("it exists, and is not a socket"));
        }
        match UnixStream::connect(path) {
            Ok(_) => return Err(io::Error::other("another process listens there")),
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path)?,
            Err(error) => return Err(error),
        }
    }
    umask(Mode::XUSR | Mode::RWXG | Mode::RWXO);
    let listener = UnixListener::bind(path)?;
    let file = SocketFile {
        path: std::path::absolute(path)?,
        identity: identity(&fs::symlink_metadata(path)?),
    };
    Ok((listener, file))
}

fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}
