//! Wakes a thread, whether it is busy or asleep in `poll`: a flag, and an eventfd.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering};

use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

#[derive(Debug)]
pub struct Wakeup {
    is_pending: AtomicBool,
    event: EventFd,
}

impl Wakeup {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            is_pending: AtomicBool::new(false),
            event: EventFd::new(EFD_CLOEXEC | EFD_NONBLOCK)?,
        })
    }

    pub fn wake(&self) {
        self.is_pending.store(true, Ordering::Release);
        // It fails only if the count is full, and then it is readable already.
        let _ = self.event.write(1);
    }

    /// Whether it has been woken since the last call. This makes no system call.
    pub fn take(&self) -> bool {
        self.is_pending.swap(false, Ordering::AcqRel)
    }

    /// Makes the descriptor unreadable again. The thread must then call `take` before it sleeps.
    pub fn drain(&self) {
        // It fails only if it is unreadable already.
        let _ = self.event.read();
    }
}

impl AsFd for Wakeup {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the eventfd stays open for as long as `self` lives.
        unsafe { BorrowedFd::borrow_raw(self.event.as_raw_fd()) }
    }
}
