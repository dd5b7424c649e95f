//! A swap file that stalls, fails or runs out of space when a test says so. It is a FUSE file.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::SystemTime;
use std::{io, mem};

use anyhow::Result;
use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, INodeNo, KernelConfig, LockOwner, OpenFlags,
    ReplyAttr, ReplyData, ReplyEntry, ReplyWrite, Request, TimeOrNow, WriteFlags,
};
use rustix::mount::MountFlags;

use crate::one_file::{self, Mount};

/// How the disk treats requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// It answers them.
    Good,
    /// It carries them out, and holds the answers back until its health changes.
    Stalled,
    /// They fail with `EIO`.
    Failing,
    /// Writes fail with `ENOSPC`, as in a sparse file on a full file system.
    Full,
}

/// The disk. It starts empty and in good health. Making one needs root.
///
/// A process cannot end while its request is stalled, so drop the disk before its users.
pub struct FaultyDisk {
    drive: Arc<Drive>,
    mount: Mount,
}

impl FaultyDisk {
    /// Makes one.
    pub fn new() -> Result<Self> {
        let drive = Arc::new(Drive {
            content: tempfile::tempfile()?,
            state: Mutex::new(State {
                health: Health::Good,
                held_back: Vec::new(),
            }),
        });
        let mount = Mount::new(Server(drive.clone()), MountFlags::empty())?;
        Ok(Self { drive, mount })
    }

    /// The value for `--ssd` or `--hdd` that gives a daemon this much of it.
    pub fn space(&self, size: &str) -> String {
        format!("{}:{size}", self.mount.file().display())
    }

    /// Sets its health, and answers the requests that were stalled.
    pub fn set(&self, health: Health) {
        let mut state = self.drive.state();
        state.health = health;
        for answer in mem::take(&mut state.held_back) {
            answer();
        }
    }

    /// How many requests are stalled.
    pub fn stalled_requests(&self) -> usize {
        self.drive.state().held_back.len()
    }
}

impl Drop for FaultyDisk {
    fn drop(&mut self) {
        self.set(Health::Good);
    }
}

struct Drive {
    content: File,
    state: Mutex<State>,
}

struct State {
    health: Health,
    held_back: Vec<Box<dyn FnOnce() + Send>>,
}

impl Drive {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }

    fn size(&self) -> u64 {
        self.content.metadata().map_or(0, |found| found.len())
    }

    fn read(&self, offset: u64, size: u32) -> Result<Vec<u8>, Errno> {
        if self.state().health == Health::Failing {
            return Err(Errno::EIO);
        }
        let mut bytes = vec![0; size as usize];
        let len = self.content.read_at(&mut bytes, offset)?;
        bytes.truncate(len);
        Ok(bytes)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<u32, Errno> {
        match self.state().health {
            Health::Failing => return Err(Errno::EIO),
            Health::Full => return Err(Errno::ENOSPC),
            Health::Good | Health::Stalled => self.content.write_all_at(bytes, offset)?,
        }
        u32::try_from(bytes.len()).map_err(|_| Errno::EINVAL)
    }

    fn answer(&self, answer: impl FnOnce() + Send + 'static) {
        let mut state = self.state();
        if state.health == Health::Stalled {
            state.held_back.push(Box::new(answer));
        } else {
            answer();
        }
    }
}

struct Server(Arc<Drive>);

impl Filesystem for Server {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        one_file::allow_async_io(config)
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        one_file::look_up(name, self.0.size(), reply);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        one_file::describe(ino, self.0.size(), reply);
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        size: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        match size.map_or(Ok(()), |size| self.0.content.set_len(size)) {
            Ok(()) => one_file::describe(ino, self.0.size(), reply),
            Err(error) => reply.error(error.into()),
        }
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
        let outcome = self.0.read(offset, size);
        self.0.answer(move || match outcome {
            Ok(bytes) => reply.data(&bytes),
            Err(errno) => reply.error(errno),
        });
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let outcome = self.0.write(offset, bytes);
        self.0.answer(move || match outcome {
            Ok(len) => reply.written(len),
            Err(errno) => reply.error(errno),
        });
    }
}
