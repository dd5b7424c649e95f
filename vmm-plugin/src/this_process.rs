//! Carries out the daemon's orders inside the VMM.

use std::ffi::{c_int, c_void};
use std::io::{self, Write};
use std::mem::MaybeUninit;
use std::ptr;

use ebb_frontend::Vmm;
use ebb_protocol::plugin::Terms;
use rustix::mm::{Advice, madvise};

use crate::{huge_pages, settings};

/// The VMM that this library is loaded into.
pub struct ThisProcess;

impl Vmm for ThisProcess {
    fn unmap(&self, address: u64, len: u64) {
        // Pages that stay mapped only look recently used.
        let _ = advise(address, len, Advice::LinuxDontNeed);
    }

    fn is_whole(&self, address: u64) -> bool {
        huge_pages::is_whole(address)
    }

    fn advise(&self, address: u64, len: u64, advice: c_int) -> io::Result<()> {
        // SAFETY: callers name guest RAM only. That is a shared mapping, so its data outlives any advice.
        match unsafe { libc::syscall(libc::SYS_madvise, address, len, advice) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    fn warn(&self, message: &str) {
        warn(message);
    }

    fn terms(&self) -> Terms {
        settings::terms()
    }

    fn stop(&self, message: &str) {
        exit(message);
    }
}

/// Keeps the kernel from making huge pages of guest RAM by itself, and that RAM out of forked children,
/// whose mapping would have no userfaultfd.
pub fn forbid_thp_and_fork(address: u64, len: u64) -> io::Result<()> {
    match advise(address, len, Advice::LinuxNoHugepage) {
        // The kernel has no transparent huge pages.
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {}
        outcome => outcome?,
    }
    advise(address, len, Advice::LinuxDontFork)
}

fn advise(address: u64, len: u64, advice: Advice) -> io::Result<()> {
    let len = usize::try_from(len).map_err(io::Error::other)?;
    // SAFETY: callers name guest RAM only. That is a shared mapping, so its data outlives any advice.
    Ok(unsafe { madvise(address as *mut c_void, len, advice) }?)
}

/// Runs `start` with all signals blocked, so that the threads it starts take none of the VMM's.
pub fn without_signals<T>(start: impl FnOnce() -> T) -> T {
    let (mut all, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: each set is filled in before it is read.
    unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
    }
    let result = start();
    // SAFETY: `before` was filled in above.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), ptr::null_mut()) };
    result
}

pub fn warn(message: &str) {
    // There is nowhere to report that standard error is closed.
    let _ = io::stderr().write_all(format!("ebb: {message}\n").as_bytes());
}

/// Ends the VMM at once. Its exit handlers could wait for guest memory for ever.
pub fn exit(message: &str) -> ! {
    warn(message);
    // SAFETY: ending the process is always sound.
    unsafe { libc::_exit(1) }
}
