//! Open files and their paths, which anyone may delete or move.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use ebb_policy::PAGE_BYTES;
use ebb_protocol::format_bytes;

use super::buffer::Buffer;
use super::holes::data_extents;

const COPY_STEP_BYTES: usize = 1 << 20;

/// Whether `path` is known not to lead to `file`.
pub fn has_left(file: &File, path: &Path) -> bool {
    match (fs::metadata(path), file.metadata()) {
        (Ok(there), Ok(own)) => (there.dev(), there.ino()) != (own.dev(), own.ino()),
        (Err(error), _) => matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENOTDIR)),
        (Ok(_), Err(_)) => false,
    }
}

/// Where a file that has been renamed is now. `None` if it has been deleted.
pub fn path_of(file: &File) -> Option<PathBuf> {
    let path = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).ok()?;
    // NFS and FUSE rename a file that is deleted while it is open.
    let name = path.file_name()?.as_encoded_bytes();
    let is_hidden = name.starts_with(b".nfs") || name.starts_with(b".fuse_hidden");
    (!is_hidden && !has_left(file, &path)).then_some(path)
}

/// The size of a file system.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    pub total_bytes: u64,
    pub free_bytes: u64,
}

/// `None` if the file system that holds `file` has no size, or does not tell.
pub fn space_around(file: &File) -> Option<Space> {
    let found = rustix::fs::fstatvfs(file).ok()?;
    (found.f_blocks > 0).then(|| Space {
        total_bytes: found.f_blocks.saturating_mul(found.f_frsize),
        free_bytes: found.f_bavail.saturating_mul(found.f_frsize),
    })
}

/// Copies a file's data and its length, and leaves its holes. It writes nothing unless all will fit.
/// Both may be open for direct I/O.
pub fn copy_sparse(from: &File, to: &File) -> io::Result<()> {
    let len = from.metadata()?.len();
    let extents = data_extents(from, 0..len)?;
    let needed: u64 = extents.iter().map(|extent| extent.end - extent.start).sum();
    if let Some(space) = space_around(to).filter(|space| space.free_bytes < needed) {
        let (needed, free) = (format_bytes(needed), format_bytes(space.free_bytes));
        let cause = format!("the copy needs {needed}, and its file system has {free} free");
        return Err(io::Error::new(io::ErrorKind::StorageFull, cause));
    }
    let mut buffer = Buffer::new(COPY_STEP_BYTES);
    for extent in extents {
        let start = extent.start / PAGE_BYTES as u64 * PAGE_BYTES as u64;
        for offset in (start..extent.end).step_by(COPY_STEP_BYTES) {
            let left = usize::try_from(extent.end - offset).unwrap_or(COPY_STEP_BYTES);
            let part = &mut buffer[..left.min(COPY_STEP_BYTES).next_multiple_of(PAGE_BYTES)];
            let wanted = (len - offset).min(part.len() as u64);
            if (from.read_at(part, offset)? as u64) < wanted {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            to.write_all_at(part, offset)?;
        }
    }
    to.set_len(len)
}
