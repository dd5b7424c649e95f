//! The handling side of a VMM's userfaultfd.

use std::ffi::c_void;
use std::fs;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd};

use ebb_policy::PAGE_BYTES;
use ebb_policy::pager::Access;
use linux_raw_sys::general::uffdio_copy;
use linux_raw_sys::ioctl::UFFDIO_COPY;
use userfaultfd::{Event, EventBuffer, FaultKind, ReadWrite, Uffd};

/// An address in the VMM's process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct VmmAddress(pub u64);

impl VmmAddress {
    fn pointer(self) -> *mut c_void {
        self.0 as *mut c_void
    }
}

/// How a copy ended.
#[derive(Debug)]
pub enum Copied {
    /// This many bytes are in place, which may be fewer than asked, or none. Waiters are awake.
    Bytes(usize),
    /// The first page is in the memfd already. Nobody was woken.
    AlreadyPresent,
}

/// How copied pages are mapped.
#[derive(Clone, Copy, Debug)]
pub enum Protection {
    Writable,
    ReadOnly,
}

const COPY_MODE_WP: u64 = 1 << 1;

/// One of the requests that take a range and nothing else.
pub type Request = fn(&Userfault, VmmAddress, usize) -> io::Result<()>;

#[derive(Debug)]
pub struct Userfault(Uffd);

impl Userfault {
    /// Takes over a peer's descriptor, if it is a userfaultfd.
    pub fn adopt(fd: OwnedFd) -> io::Result<Self> {
        let kind = fs::read_link(format!("/proc/self/fd/{}", fd.as_raw_fd()))?;
        if kind.as_os_str() != "anon_inode:[userfaultfd]" {
            return Err(io::Error::other("the descriptor is not a userfaultfd"));
        }
        rustix::io::ioctl_fionbio(&fd, true)?;
        // SAFETY: the descriptor is a userfaultfd, and nothing else owns it now.
        Ok(Self(unsafe { Uffd::from_raw_fd(fd.into_raw_fd()) }))
    }

    /// Passes each new fault to `report`, without waiting for any.
    pub fn read_faults(
        &self,
        buffer: &mut EventBuffer,
        mut report: impl FnMut(VmmAddress, Access),
    ) -> io::Result<()> {
        for event in self.0.read_events(buffer).map_err(os_error)? {
            let Event::Pagefault { kind, rw, addr, .. } = event.map_err(os_error)? else {
                return Err(io::Error::other("the userfaultfd reports more than faults"));
            };
            let access = match (kind, rw) {
                (FaultKind::WriteProtected, _) => Access::WriteProtected,
                (_, ReadWrite::Write) => Access::Write,
                (_, ReadWrite::Read) => Access::Read,
            };
            report(VmmAddress(addr as u64), access);
        }
        Ok(())
    }

    /// How many threads wait in a fault, by the kernel's count, whether or not that has been read.
    pub fn waiters(&self) -> u64 {
        let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", self.0.as_raw_fd()))
            .unwrap_or_default();
        let total = info.lines().find_map(|line| line.strip_prefix("total:"));
        total
            .and_then(|count| count.trim().parse().ok())
            .unwrap_or(0)
    }

    /// Puts whole pages into holes. The crate's own `copy` misreports `EAGAIN`.
    pub fn copy(&self, to: VmmAddress, pages: &[u8], protection: Protection) -> io::Result<Copied> {
        let mut request = uffdio_copy {
            dst: to.0,
            src: pages.as_ptr() as u64,
            len: pages.len() as u64,
            mode: match protection {
                Protection::Writable => 0,
                Protection::ReadOnly => COPY_MODE_WP,
            },
            copy: 0,
        };
        // SAFETY: the kernel only reads `pages`, and writes to registered memory of the VMM.
        if unsafe { libc::ioctl(self.0.as_raw_fd(), UFFDIO_COPY.into(), &raw mut request) } == 0 {
            return Ok(Copied::Bytes(pages.len()));
        }
        let error = io::Error::last_os_error();
        match error.raw_os_error() {
            Some(libc::EAGAIN) => Ok(Copied::Bytes(usize::try_from(request.copy).unwrap_or(0))),
            Some(libc::EEXIST) => Ok(Copied::AlreadyPresent),
            _ => Err(error),
        }
    }

    pub fn protect(&self, start: VmmAddress, len: usize) -> io::Result<()> {
        self.0.write_protect(start.pointer(), len).map_err(os_error)
    }

    /// Also wakes whoever waits there.
    pub fn unprotect(&self, start: VmmAddress, len: usize) -> io::Result<()> {
        let outcome = self.0.remove_write_protection(start.pointer(), len, true);
        outcome.map_err(os_error)
    }

    pub fn wake(&self, start: VmmAddress, len: usize) -> io::Result<()> {
        self.0.wake(start.pointer(), len).map_err(os_error)
    }

    /// Gives the range back to the kernel, which fills its holes with zeros.
    #[cfg(target_arch = "x86_64")]
    pub fn unregister(&self, start: VmmAddress, len: usize) -> io::Result<()> {
        self.0.unregister(start.pointer(), len).map_err(os_error)
    }
}

impl AsFd for Userfault {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the crate's handle keeps its descriptor open for as long as it lives.
        unsafe { BorrowedFd::borrow_raw(self.0.as_raw_fd()) }
    }
}

/// Repeats a userfaultfd request, which says how many bytes it did, until `len` are done. A request
/// must stay within one of the VMM's mappings, which `mprotect` and others split, so it is halved
/// until it does.
pub fn in_pieces(
    start: VmmAddress,
    len: usize,
    mut request: impl FnMut(VmmAddress, Range<usize>) -> io::Result<usize>,
) -> io::Result<()> {
    let (mut done, mut end) = (0, len);
    while done < len {
        match request(VmmAddress(start.0 + done as u64), done..end) {
            Ok(count) => (done, end) = (done + count, len),
            Err(error) if error.raw_os_error() == Some(libc::ENOENT) && end - done > PAGE_BYTES => {
                end = done + ((end - done) / 2).next_multiple_of(PAGE_BYTES);
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

fn os_error(error: userfaultfd::Error) -> io::Error {
    match error {
        userfaultfd::Error::SystemError(errno) => io::Error::from_raw_os_error(errno as i32),
        other => io::Error::other(other),
    }
}
