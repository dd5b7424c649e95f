//! A read-only disk image whose reads take as long as a test likes.
//!
//! It is a FUSE file. For an `O_DIRECT` read the kernel pins the reader's pages when the read begins
//! and fills them when the answer comes, as it does for a real disk. The mount is detached at once
//! and reached through `/proc`, so even a test that is killed leaves nothing behind.

use std::ffi::{CString, OsStr};
use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant, UNIX_EPOCH};
use std::{io, process, thread};

use anyhow::{Context, Result};
use fuser::{
    Config, Errno, FileAttr, FileHandle, FileType, Filesystem, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEntry, Request, Session,
    SessionACL,
};
use rustix::fs::{Mode, OFlags};
use rustix::mount::{MountFlags, UnmountFlags};

/// QEMU's ways of doing disk I/O.
pub const AIO_MODES: [&str; 3] = ["threads", "native", "io_uring"];

const NAME: &str = "disk";
const DISK: INodeNo = INodeNo(2);
const ATTRIBUTES_LAST: Duration = Duration::from_secs(3600);

/// The disk. Making one needs root.
pub struct SlowDisk {
    platter: Arc<Platter>,
    mount: OwnedFd,
}

impl SlowDisk {
    /// A disk that holds `content`, a whole number of sectors. It is fast until it is given a delay.
    pub fn new(content: Vec<u8>) -> Result<Self> {
        let device = File::options().read(true).write(true).open("/dev/fuse")?;
        let mount = mount_detached(&device).context("cannot mount the slow disk")?;
        let platter = Arc::new(Platter {
            content,
            ..Platter::default()
        });
        let server = Server(platter.clone());
        let session = Session::from_fd(server, device.into(), SessionACL::All, Config::default())?;
        // It ends when the mount's last user is gone.
        thread::spawn(move || session.run());
        Ok(Self { platter, mount })
    }

    /// Where any process of this user can open the image.
    pub fn path(&self) -> PathBuf {
        let (pid, fd) = (process::id(), self.mount.as_raw_fd());
        format!("/proc/{pid}/fd/{fd}/{NAME}").into()
    }

    /// The arguments that attach it as a `cache=none` virtio disk, in one of the [`AIO_MODES`].
    pub fn qemu_args(&self, aio: &str) -> [String; 2] {
        let options = format!("if=virtio,format=raw,readonly=on,cache=none,aio={aio}");
        let drive = format!("file={},{options}", self.path().display());
        ["-drive".to_owned(), drive]
    }

    /// Sets how long a read takes. This also holds for reads in flight, so zero lets them all go.
    pub fn set_delay(&self, delay: Duration) {
        *self.platter.delay.lock().expect("no holder panics") = delay;
        self.platter.delay_changed.notify_all();
    }

    /// How many reads have begun and have not been answered.
    pub fn reads_in_flight(&self) -> usize {
        self.platter.in_flight.load(SeqCst)
    }
}

impl Drop for SlowDisk {
    fn drop(&mut self) {
        self.set_delay(Duration::ZERO);
    }
}

/// Returns the only handle on a new mount. Closing an `O_PATH` handle never waits for the server.
fn mount_detached(device: &File) -> Result<OwnedFd> {
    let dir = tempfile::tempdir()?;
    let fd = device.as_raw_fd();
    let options = CString::new(format!("fd={fd},rootmode=40000,user_id=0,group_id=0"))?;
    let flags = MountFlags::RDONLY | MountFlags::NOSUID | MountFlags::NODEV;
    rustix::mount::mount("ebb-slow-disk", dir.path(), "fuse", flags, &*options)?;
    let handle = rustix::fs::open(dir.path(), OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
    rustix::mount::unmount(dir.path(), UnmountFlags::DETACH)?;
    Ok(handle?)
}

#[derive(Default)]
struct Platter {
    content: Vec<u8>,
    delay: Mutex<Duration>,
    delay_changed: Condvar,
    in_flight: AtomicUsize,
}

impl Platter {
    fn read_slowly(&self, offset: u64, size: u32) -> &[u8] {
        self.in_flight.fetch_add(1, SeqCst);
        let start = Instant::now();
        let mut delay = self.delay.lock().expect("no holder panics");
        while let Some(left) = delay.checked_sub(start.elapsed()) {
            let woken = self.delay_changed.wait_timeout(delay, left);
            delay = woken.expect("no holder panics").0;
        }
        self.in_flight.fetch_sub(1, SeqCst);

        let offset = usize::try_from(offset).unwrap_or(usize::MAX);
        let rest = self.content.get(offset..).unwrap_or_default();
        &rest[..rest.len().min(size as usize)]
    }
}

struct Server(Arc<Platter>);

impl Server {
    fn attributes(&self, ino: INodeNo) -> FileAttr {
        let (kind, size) = match ino {
            DISK => (FileType::RegularFile, self.0.content.len() as u64),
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
            perm: 0o555,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            flags: 0,
            blksize: 4096,
        }
    }
}

impl Filesystem for Server {
    /// Without this capability `io_submit` would block until the read ends.
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let added = config.add_capabilities(InitFlags::FUSE_ASYNC_DIO);
        added.map_err(|_| io::Error::other("FUSE has no asynchronous direct I/O"))
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name == NAME {
            reply.entry(&ATTRIBUTES_LAST, &self.attributes(DISK), Generation(0));
        } else {
            reply.error(Errno::ENOENT);
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&ATTRIBUTES_LAST, &self.attributes(ino));
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let platter = self.0.clone();
        thread::spawn(move || reply.data(platter.read_slowly(offset, size)));
    }
}
