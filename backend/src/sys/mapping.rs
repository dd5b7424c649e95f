//! A shared mapping of a memfd, which the daemon hands to the kernel and never touches itself.

use std::ffi::c_void;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::ptr;

use ebb_policy::PAGE_BYTES;
use ebb_protocol::userfault::{self, Userfault};
use linux_raw_sys::general::UFFD_USER_MODE_ONLY;
use rustix::io::Errno;
use rustix::mm::{
    Advice, MapFlags, MprotectFlags, MremapFlags, ProtFlags, UserfaultfdFlags, madvise, mmap,
    mprotect, mremap, munmap,
};

/// The largest pipe that any user may have, unless the host has lowered `fs.pipe-max-size`.
const PIPE_PAGES: usize = 256;

/// A userfaultfd that any user may make. A system call that meets one of its holes, or writes to one
/// of its protected pages, fails at once.
pub fn refusing_userfault() -> Result<Userfault, userfault::Error> {
    let flags = UserfaultfdFlags::CLOEXEC | UserfaultfdFlags::from_bits_retain(UFFD_USER_MODE_ONLY);
    // SAFETY: it governs only the mappings below, which no code reads or writes.
    Userfault::enable(unsafe { rustix::mm::userfaultfd(flags) }.map_err(io::Error::from)?)
}

/// Its pages are numbered from zero.
pub struct Mapping {
    start: *mut c_void,
    len: usize,
}

impl Mapping {
    /// Maps one page, with no access yet. That is too small for a huge page, which would fill holes.
    pub fn of_page(file: &File, offset: u64) -> io::Result<Self> {
        let (none, shared) = (ProtFlags::empty(), MapFlags::SHARED);
        // SAFETY: the kernel picks an unused address.
        let start = unsafe { mmap(ptr::null_mut(), PAGE_BYTES, none, shared, file, offset) }?;
        let mapping = Self {
            start,
            len: PAGE_BYTES,
        };
        match mapping.advise(0..1, Advice::LinuxNoHugepage) {
            // The kernel has no transparent huge pages.
            Ok(()) | Err(Errno::INVAL) => {}
            Err(error) => return Err(error.into()),
        }
        mapping.advise(0..1, Advice::LinuxDontFork)?;
        mapping.advise(0..1, Advice::LinuxDontDump)?;
        Ok(mapping)
    }

    /// Grows to `pages`, which keeps its advice and its NUMA policy, and gets its access once
    /// `userfault` guards its holes.
    pub fn open(
        &mut self,
        pages: usize,
        userfault: &Userfault,
        is_writable: bool,
    ) -> io::Result<()> {
        let len = pages * PAGE_BYTES;
        // SAFETY: nothing refers to the old address.
        self.start = unsafe { mremap(self.start, self.len, len, MremapFlags::MAYMOVE) }?;
        self.len = len;
        userfault.register(self.start.addr() as u64, len as u64)?;
        let mut access = MprotectFlags::READ;
        access.set(MprotectFlags::WRITE, is_writable);
        // SAFETY: this is the whole mapping.
        Ok(unsafe { mprotect(self.start, len, access) }?)
    }

    #[cfg(target_arch = "x86_64")]
    pub fn bytes(&self) -> usize {
        self.len
    }

    pub fn address_of(&self, page: usize) -> usize {
        self.start.addr() + page * PAGE_BYTES
    }

    /// Gives each page its page-table entry. Returns false if it stopped at a hole.
    pub fn populate(&self, pages: Range<usize>) -> io::Result<bool> {
        match self.advise(pages, Advice::LinuxPopulateRead) {
            Ok(()) => Ok(true),
            Err(Errno::FAULT) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    /// Drops page-table entries, and keeps the data.
    pub fn depopulate(&self, pages: Range<usize>) -> io::Result<()> {
        Ok(self.advise(pages, Advice::LinuxDontNeed)?)
    }

    /// Splits the huge page that holds this mapped page, if no other process maps that and nothing pins it.
    pub fn try_split(&self, page: usize) {
        let _ = self.advise(page..page + 1, Advice::LinuxCold);
    }

    /// Pins a page as a device would, until the returned pipe is closed.
    pub fn pin(&self, page: usize) -> io::Result<OwnedFd> {
        let (reader, writer) = io::pipe()?;
        let buffer = libc::iovec {
            iov_base: self.pointer(&(page..page + 1)),
            iov_len: PAGE_BYTES,
        };
        // SAFETY: the kernel only takes a reference to the page.
        match unsafe { libc::vmsplice(writer.as_raw_fd(), &raw const buffer, 1, 0) } {
            -1 => Err(io::Error::last_os_error()),
            _ => Ok(reader.into()),
        }
    }

    /// Pins each of `pages` that is no hole, until the pipes are closed. Gives those pages and the pipes.
    pub fn pin_all(&self, mut pages: &[usize]) -> io::Result<(Vec<usize>, Vec<OwnedFd>)> {
        let (mut pinned, mut pipes) = (Vec::new(), Vec::new());
        let buffer = |page: &usize| libc::iovec {
            iov_base: self.pointer(&(*page..page + 1)),
            iov_len: PAGE_BYTES,
        };
        while !pages.is_empty() {
            let (reader, writer) = io::pipe()?;
            pipes.push(reader.into());
            let (pipe, size) = (writer.as_raw_fd(), pages.len().min(PIPE_PAGES) * PAGE_BYTES);
            // SAFETY: the call takes no pointer. If it fails, the pages only need more pipes.
            unsafe { libc::fcntl(pipe, libc::F_SETPIPE_SZ, size) };
            while !pages.is_empty() {
                let buffers = Vec::from_iter(pages.iter().take(PIPE_PAGES).map(buffer));
                let (start, flags) = (buffers.as_ptr(), libc::SPLICE_F_NONBLOCK);
                // SAFETY: the kernel only takes references to the pages.
                let bytes = unsafe { libc::vmsplice(pipe, start, buffers.len(), flags) };
                match usize::try_from(bytes).map_err(|_| io::Error::last_os_error()) {
                    Ok(bytes) => {
                        let (done, rest) = pages.split_at(bytes / PAGE_BYTES);
                        pinned.extend(done);
                        pages = rest;
                    }
                    Err(error) if error.raw_os_error() == Some(libc::EFAULT) => pages = &pages[1..],
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                    Err(error) => return Err(error),
                }
            }
        }
        Ok((pinned, pipes))
    }

    /// Has the kernel write a byte to a page. Returns whether it could.
    pub fn try_write(&self, page: usize) -> bool {
        // The C library's wrapper may write from user mode, and such a fault would wait for ever.
        let (call, byte) = (libc::SYS_getrandom, self.pointer(&(page..page + 1)));
        // SAFETY: the byte is in this mapping, and nothing refers to it.
        unsafe { libc::syscall(call, byte, 1_usize, 0) == 1 }
    }

    fn advise(&self, pages: Range<usize>, advice: Advice) -> Result<(), Errno> {
        // SAFETY: the pages are in this mapping, which is shared, so no advice here loses data.
        unsafe { madvise(self.pointer(&pages), pages.len() * PAGE_BYTES, advice) }
    }

    fn pointer(&self, pages: &Range<usize>) -> *mut c_void {
        assert!(pages.start <= pages.end && pages.end * PAGE_BYTES <= self.len);
        self.start.wrapping_byte_add(pages.start * PAGE_BYTES)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and nothing refers to it.
        let _ = unsafe { munmap(self.start, self.len) };
    }
}
