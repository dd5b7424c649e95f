//! A read-only disk image whose reads take as long as a test likes.
//!
//! It is a FUSE file. For an `O_DIRECT` read the kernel pins the reader's pages when the read begins
//! and fills them when the answer comes, as it does for a real disk.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::Result;
use fuser::{
    FileHandle, Filesystem, FopenFlags, INodeNo, KernelConfig, LockOwner, OpenFlags, ReplyAttr,
    ReplyData, ReplyEntry, ReplyOpen, Request,
};
use rustix::mount::MountFlags;

use crate::one_file::{self, Mount};

/// QEMU's ways of doing disk I/O.
pub const AIO_MODES: [&str; 3] = ["threads", "native", "io_uring"];

/// The disk. Making one needs root.
pub struct SlowDisk {
    backing: Arc<Backing>,
    mount: Mount,
}

impl SlowDisk {
    /// A disk that holds `content`, a whole number of sectors. It is fast until it is given a delay.
    pub fn new(content: Vec<u8>) -> Result<Self> {
        Self::mount(content, false)
    }

    /// One that pins the reader's pages even without `O_DIRECT`, as FUSE's `direct_io` has it.
    pub fn always_direct(content: Vec<u8>) -> Result<Self> {
        Self::mount(content, true)
    }

    fn mount(content: Vec<u8>, is_always_direct: bool) -> Result<Self> {
        let backing = Arc::new(Backing {
            content,
            is_always_direct,
            ..Backing::default()
        });
        let mount = Mount::new(Server(backing.clone()), MountFlags::RDONLY)?;
        Ok(Self { backing, mount })
    }

    /// Where any process of this user can open the image.
    pub fn path(&self) -> PathBuf {
        self.mount.file()
    }

    /// The arguments that attach it as a virtio disk, in one of the [`AIO_MODES`]. That is with
    /// `cache=none`, unless it is always direct.
    pub fn qemu_args(&self, aio: &str) -> [String; 2] {
        let cache = if self.backing.is_always_direct {
            "writeback"
        } else {
            "none"
        };
        let options = format!("if=virtio,format=raw,readonly=on,cache={cache},aio={aio}");
        let drive = format!("file={},{options}", self.path().display());
        ["-drive".to_owned(), drive]
    }

    /// Sets how long a read takes. This also holds for reads in flight, so zero lets them all go.
    pub fn set_delay(&self, delay: Duration) {
        *self.backing.delay.lock().expect("no holder panics") = delay;
        self.backing.delay_changed.notify_all();
    }

    /// How many reads have begun and have not been answered.
    pub fn reads_in_flight(&self) -> usize {
        self.backing.in_flight.load(SeqCst)
    }
}

impl Drop for SlowDisk {
    fn drop(&mut self) {
        self.set_delay(Duration::ZERO);
    }
}

#[derive(Default)]
struct Backing {
    content: Vec<u8>,
    is_always_direct: bool,
    delay: Mutex<Duration>,
    delay_changed: Condvar,
    in_flight: AtomicUsize,
}

impl Backing {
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

struct Server(Arc<Backing>);

impl Server {
    fn size(&self) -> u64 {
        self.0.content.len() as u64
    }
}

impl Filesystem for Server {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        one_file::allow_async_io(config)
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        one_file::look_up(name, self.size(), reply);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        one_file::describe(ino, self.size(), reply);
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_DIRECT_IO, self.0.is_always_direct);
        reply.opened(FileHandle(0), flags);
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
        let backing = self.0.clone();
        thread::spawn(move || reply.data(backing.read_slowly(offset, size)));
    }
}
