//! A FUSE file system of one file, on which the simulated disks are built.
//!
//! The mount is detached at once and reached through `/proc`, so even a test that is killed leaves
//! nothing behind.

use std::ffi::{CString, OsStr};
use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};
use std::{io, process, thread};

use anyhow::{Context, Result};
use fuser::{
    Config, Errno, FileAttr, FileType, Filesystem, Generation, INodeNo, InitFlags, KernelConfig,
    ReplyAttr, ReplyEntry, Session, SessionACL,
};
use rustix::fs::{Mode, OFlags};
use rustix::mount::{MountFlags, UnmountFlags};

const NAME: &str = "disk";
const FILE: INodeNo = INodeNo(2);
const ATTRIBUTES_LAST: Duration = Duration::from_secs(3600);

/// The only handle on a mount. Closing an `O_PATH` handle never waits for the server.
pub struct Mount(OwnedFd);

impl Mount {
    pub fn new(server: impl Filesystem, flags: MountFlags) -> Result<Self> {
        let device = File::options().read(true).write(true).open("/dev/fuse")?;
        let handle = mount_detached(&device, flags).context("cannot mount a FUSE disk")?;
        let session = Session::from_fd(server, device.into(), SessionACL::All, Config::default())?;
        // It ends when the mount's last user is gone.
        thread::spawn(move || session.run());
        Ok(Self(handle))
    }

    /// Where any process of this user can open the file.
    pub fn file(&self) -> PathBuf {
        let (pid, fd) = (process::id(), self.0.as_raw_fd());
        format!("/proc/{pid}/fd/{fd}/{NAME}").into()
    }
}

fn mount_detached(device: &File, flags: MountFlags) -> Result<OwnedFd> {
    let dir = tempfile::tempdir()?;
    let fd = device.as_raw_fd();
    let options = CString::new(format!("fd={fd},rootmode=40000,user_id=0,group_id=0"))?;
    let flags = flags | MountFlags::NOSUID | MountFlags::NODEV;
    rustix::mount::mount("ebb-test-disk", dir.path(), "fuse", flags, &*options)?;
    let handle = rustix::fs::open(dir.path(), OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
    rustix::mount::unmount(dir.path(), UnmountFlags::DETACH)?;
    Ok(handle?)
}

/// Without this capability `io_submit` would block until the request ends.
pub fn allow_async_io(config: &mut KernelConfig) -> io::Result<()> {
    let added = config.add_capabilities(InitFlags::FUSE_ASYNC_DIO);
    added.map_err(|_| io::Error::other("FUSE has no asynchronous direct I/O"))
}

pub fn look_up(name: &OsStr, file_bytes: u64, reply: ReplyEntry) {
    if name == NAME {
        let found = attributes(FILE, file_bytes);
        reply.entry(&ATTRIBUTES_LAST, &found, Generation(0));
    } else {
        reply.error(Errno::ENOENT);
    }
}

pub fn describe(ino: INodeNo, file_bytes: u64, reply: ReplyAttr) {
    reply.attr(&ATTRIBUTES_LAST, &attributes(ino, file_bytes));
}

fn attributes(ino: INodeNo, file_bytes: u64) -> FileAttr {
    let (kind, size) = match ino {
        FILE => (FileType::RegularFile, file_bytes),
        _ => (FileType::Directory, 0),
    };
    FileAttr {
        ino,
        kind,
        size,
        blocks: size / 512,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        perm: 0o700,
        nlink: 1,
        uid: 0,
        gid: 0,
        rdev: 0,
        flags: 0,
        blksize: 4096,
    }
}
