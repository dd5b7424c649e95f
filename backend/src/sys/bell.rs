//! Gets the attention of a thread, whether it is busy or asleep in `poll`.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::event::{EventfdFlags, eventfd};

#[derive(Debug)]
pub struct Bell {
    has_rung: AtomicBool,
    event: OwnedFd,
}

impl Bell {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            has_rung: AtomicBool::new(false),
            event: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
        })
    }

    pub fn ring(&self) {
        self.has_rung.store(true, Ordering::Release);
        // It fails only if the count is full, and then it is readable already.
        let _ = rustix::io::write(&self.event, &1_u64.to_ne_bytes());
    }

    /// Whether it has rung since the last call. This makes no system call.
    pub fn answer(&self) -> bool {
        self.has_rung.swap(false, Ordering::AcqRel)
    }

    /// Makes the descriptor unreadable again. The thread must then `answer` before it sleeps.
    pub fn silence(&self) {
        // It fails only if it is unreadable already.
        let _ = rustix::io::read(&self.event, &mut [0; 8]);
    }
}

impl AsFd for Bell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }
}
