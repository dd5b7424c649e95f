//! The barest pager, which no pager on a userfaultfd can beat by much.
//!
//! One thread waits on the userfaultfd, reads the page and copies it in, writable. It checks nothing.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{io, process, thread};

use anyhow::Result;
use ebb_protocol::userfault::Userfault;
use linux_raw_sys::general::{
    UFFDIO_REGISTER_MODE_MISSING, uffd_msg, uffdio_copy, uffdio_range, uffdio_register,
};
use linux_raw_sys::ioctl::{UFFDIO_COPY, UFFDIO_REGISTER};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::{Errno, ioctl_fionbio};
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};

use crate::memory::{Memory, PAGE_BYTES, checked};

/// Where the faulting address is in a message.
const ADDRESS_OFFSET: usize = 16;

#[derive(Clone, Copy)]
#[repr(align(4096))]
struct Page([u8; PAGE_BYTES]);

/// How the pager waits for a fault.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Waiting {
    /// It spins, on any core.
    Spinning,
    /// It sleeps, on the same core as the vCPUs.
    Asleep,
}

impl Waiting {
    /// Holds this thread, and all that it starts, to the core that it is on if the pager will sleep.
    pub fn place_threads(self) -> io::Result<()> {
        if self == Self::Asleep {
            let mut core = CpuSet::new();
            core.set(sched_getcpu());
            sched_setaffinity(None, &core)?;
        }
        Ok(())
    }
}

enum Store {
    Memory(Vec<Page>),
    /// Open for direct I/O.
    Disk(File),
}

struct BarePager {
    userfault: Userfault,
    /// Where guest RAM is mapped.
    base: u64,
    store: Store,
    loaded_pages: Arc<AtomicU64>,
}

/// Moves all RAM to `disk`, or else to memory, and serves its faults until the process ends. The
/// guest must be idle. Returns the count of the pages that are brought back.
pub fn start(memory: &Memory, disk: Option<File>, waiting: Waiting) -> Result<Arc<AtomicU64>> {
    let (memfd, mapping) = (memory.file()?, &memory.mapping);
    let bytes = memfd.metadata()?.len();
    let mut pages = vec![Page([0; PAGE_BYTES]); usize::try_from(bytes)? / PAGE_BYTES];
    // SAFETY: a page is only bytes, and has no padding.
    let content = unsafe { pages.align_to_mut::<u8>().1 };
    memfd.read_exact_at(content, 0)?;
    let store = match disk {
        Some(file) => {
            file.write_all_at(content, 0)?;
            file.sync_all()?;
            Store::Disk(file)
        }
        None => Store::Memory(pages),
    };
    let pager = BarePager {
        userfault: Userfault::new()?,
        base: mapping.start_of(&(0..0)) as u64,
        store,
        loaded_pages: Arc::default(),
    };
    pager.register(bytes)?;
    ioctl_fionbio(&pager.userfault, waiting == Waiting::Spinning)?;
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    fallocate(memfd, punch, 0, bytes)?;

    let loaded_pages = pager.loaded_pages.clone();
    thread::spawn(move || {
        // The guest would otherwise wait for ever.
        eprintln!("the barest pager failed: {}", pager.serve());
        process::exit(1);
    });
    Ok(loaded_pages)
}

impl BarePager {
    fn register(&self, len: u64) -> io::Result<()> {
        let start = self.base;
        let mut request = uffdio_register {
            range: uffdio_range { start, len },
            mode: UFFDIO_REGISTER_MODE_MISSING.into(),
            ioctls: 0,
        };
        let fd = self.userfault.as_fd().as_raw_fd();
        // SAFETY: the argument has the type that this request reads and writes.
        checked(unsafe { libc::ioctl(fd, UFFDIO_REGISTER.into(), &raw mut request) }).map(drop)
    }

    fn serve(&self) -> io::Error {
        let mut buffer = Page([0; PAGE_BYTES]);
        loop {
            let address = self.next_fault();
            if let Err(error) = address.and_then(|address| self.load(address, &mut buffer)) {
                return error;
            }
        }
    }

    fn next_fault(&self) -> io::Result<u64> {
        let mut message = [0; size_of::<uffd_msg>()];
        while let Err(errno) = rustix::io::read(&self.userfault, &mut message) {
            if !matches!(errno, Errno::AGAIN | Errno::INTR) {
                return Err(errno.into());
            }
        }
        let address = message[ADDRESS_OFFSET..].first_chunk();
        Ok(u64::from_ne_bytes(*address.expect("the message is whole")))
    }

    fn load(&self, address: u64, buffer: &mut Page) -> io::Result<()> {
        let offset = address - self.base;
        let page = match &self.store {
            Store::Memory(pages) => {
                &pages[usize::try_from(offset).expect("RAM is mapped") / PAGE_BYTES]
            }
            Store::Disk(file) => {
                file.read_exact_at(&mut buffer.0, offset)?;
                buffer
            }
        };
        let mut request = uffdio_copy {
            dst: address,
            src: page.0.as_ptr() as u64,
            len: PAGE_BYTES as u64,
            mode: 0,
            copy: 0,
        };
        let fd = self.userfault.as_fd().as_raw_fd();
        // SAFETY: the kernel reads one page, and writes it to a hole in guest RAM.
        match checked(unsafe { libc::ioctl(fd, UFFDIO_COPY.into(), &raw mut request) }) {
            Ok(_) => _ = self.loaded_pages.fetch_add(1, Relaxed),
            // Two threads faulted on the page, and the first copy woke both.
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
