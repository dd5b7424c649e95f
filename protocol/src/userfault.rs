//! Makes the userfaultfd that a plug-in hands over.
//!
//! `ebb run` makes one too, so that an unfit host is refused before the VMM starts. These are raw
//! calls because the plug-in must stay small, and must try the system call before the device.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use linux_raw_sys::general::{
    UFFD_FEATURE_MISSING_SHMEM, UFFD_FEATURE_THREAD_ID, UFFD_FEATURE_WP_HUGETLBFS_SHMEM,
    UFFDIO_REGISTER_MODE_MISSING, UFFDIO_REGISTER_MODE_WP, uffdio_api, uffdio_range,
    uffdio_register,
};
use linux_raw_sys::ioctl::{UFFDIO_API, UFFDIO_REGISTER, UFFDIO_UNREGISTER};

const API_VERSION: u64 = 0xAA;
/// The request by which [`open_device`]'s file makes a userfaultfd.
pub const USERFAULTFD_IOC_NEW: libc::Ioctl = 0xAA00;

/// The flags of Ebb's userfaultfds. Without `UFFD_USER_MODE_ONLY`, KVM's faults are included.
pub const FLAGS: libc::c_int = libc::O_CLOEXEC | libc::O_NONBLOCK;

/// Why this host, or this user, cannot page a guest.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The user may not handle kernel-mode faults.
    #[error(
        "this user may not make a userfaultfd for kernel-mode faults; give it read and write access \
         to /dev/userfaultfd, or set the sysctl vm.unprivileged_userfaultfd=1"
    )]
    NotPermitted,
    /// The kernel lacks userfaultfd, or write protection of shared memory.
    #[error(
        "this kernel ({0}) is too old or lacks userfaultfd write protection for shared memory, which came \
         with Linux 5.19; Ebb needs 6.1.8 or later, with CONFIG_USERFAULTFD and CONFIG_PTE_MARKER_UFFD_WP"
    )]
    KernelTooOld(String),
    /// Anything else.
    #[error("cannot make a userfaultfd: {0}")]
    Other(io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::EPERM | libc::EACCES) => Self::NotPermitted,
            Some(libc::ENOSYS | libc::EINVAL) => {
                Self::KernelTooOld(rustix::system::uname().release().to_string_lossy().into())
            }
            _ => Self::Other(error),
        }
    }
}

/// A userfaultfd that reports missing and write-protect faults on shared memory.
#[derive(Debug)]
pub struct Userfault(OwnedFd);

impl Userfault {
    /// Makes one for this process.
    pub fn new() -> Result<Self, Error> {
        Self::enable(by_system_call().or_else(|error| by_device().map_err(|_| error))?)
    }

    /// Turns on the features that Ebb needs, on a descriptor fresh from the kernel.
    pub fn enable(fd: OwnedFd) -> Result<Self, Error> {
        let features =
            UFFD_FEATURE_MISSING_SHMEM | UFFD_FEATURE_WP_HUGETLBFS_SHMEM | UFFD_FEATURE_THREAD_ID;
        let mut api = uffdio_api {
            api: API_VERSION,
            features: features.into(),
            ioctls: 0,
        };
        // SAFETY: the argument has the type that this request reads and writes.
        checked(unsafe { libc::ioctl(fd.as_raw_fd(), UFFDIO_API.into(), &raw mut api) })?;
        Ok(Self(fd))
    }

    /// From now on, faults in this range wait for the daemon.
    pub fn register(&self, address: u64, len: u64) -> io::Result<()> {
        let mut request = uffdio_register {
            range: uffdio_range {
                start: address,
                len,
            },
            mode: (UFFDIO_REGISTER_MODE_MISSING | UFFDIO_REGISTER_MODE_WP).into(),
            ioctls: 0,
        };
        let fd = self.0.as_raw_fd();
        // SAFETY: the argument has the type that this request reads and writes.
        checked(unsafe { libc::ioctl(fd, UFFDIO_REGISTER.into(), &raw mut request) }).map(drop)
    }

    /// Gives the range back to the kernel, which fills its holes with zeros.
    pub fn unregister(&self, address: u64, len: u64) -> io::Result<()> {
        let range = uffdio_range {
            start: address,
            len,
        };
        let fd = self.0.as_raw_fd();
        // SAFETY: the argument has the type that this request reads.
        checked(unsafe { libc::ioctl(fd, UFFDIO_UNREGISTER.into(), &raw const range) }).map(drop)
    }
}

impl From<OwnedFd> for Userfault {
    /// One that another process has made and enabled.
    fn from(fd: OwnedFd) -> Self {
        Self(fd)
    }
}

impl AsFd for Userfault {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

fn by_system_call() -> io::Result<OwnedFd> {
    // SAFETY: the call takes no pointer.
    let result = unsafe { libc::syscall(libc::SYS_userfaultfd, FLAGS) };
    let fd = checked(RawFd::try_from(result).unwrap_or(-1))?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

/// Opens `/dev/userfaultfd`.
pub fn open_device() -> io::Result<File> {
    File::options()
        .read(true)
        .write(true)
        .open("/dev/userfaultfd")
}

fn by_device() -> io::Result<OwnedFd> {
    let device = open_device()?;
    // SAFETY: the request takes no pointer.
    let fd = checked(unsafe { libc::ioctl(device.as_raw_fd(), USERFAULTFD_IOC_NEW, FLAGS) })?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

fn checked(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(result)
    }
}
