//! System calls that `rustix` lacks.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::ptr;

use libc::c_long;

/// Turns a C function's -1 into its `errno`.
pub fn checked(result: impl Into<c_long>) -> io::Result<c_long> {
    match result.into() {
        -1 => Err(io::Error::last_os_error()),
        result => Ok(result),
    }
}

/// Has the kernel reclaim these addresses of a process. Without swap, that only unmaps a memfd.
pub fn page_out(pidfd: impl AsFd, address: u64, len: u64) -> io::Result<()> {
    let range = libc::iovec {
        iov_base: ptr::without_provenance_mut(usize::try_from(address).map_err(io::Error::other)?),
        iov_len: usize::try_from(len).map_err(io::Error::other)?,
    };
    let (call, pidfd) = (libc::SYS_process_madvise, pidfd.as_fd().as_raw_fd());
    // SAFETY: the kernel reads one `iovec`, whose addresses are another process's.
    checked(unsafe {
        libc::syscall(
            call,
            pidfd,
            &raw const range,
            1_usize,
            libc::MADV_PAGEOUT,
            0,
        )
    })
    .map(drop)
}

/// Whether two processes' descriptors are known to come from different calls of `open`.
pub fn are_opened_apart(one: (u32, RawFd), other: (u32, RawFd)) -> bool {
    const KCMP_FILE: c_long = 0;
    let (first, second) = (c_long::from(one.1), c_long::from(other.1));
    // SAFETY: the call takes no pointer.
    unsafe { libc::syscall(libc::SYS_kcmp, one.0, other.0, KCMP_FILE, first, second) > 0 }
}

/// Ignores the signals that end a session or a service, for the VMM needs its agent to shut down.
pub fn ignore_termination_signals() {
    for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGTERM] {
        // SAFETY: no handler is installed.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
}

/// Closes every descriptor but the standard streams.
///
/// # Safety
///
/// Nothing in this process may own one.
pub unsafe fn close_inherited() -> io::Result<()> {
    // SAFETY: the caller vouches for it.
    checked(unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) }).map(drop)
}
