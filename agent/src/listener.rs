//! Receives and answers the calls that the filter has stopped.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use libc::{c_int, c_long, seccomp_notif, seccomp_notif_resp};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use crate::record::AgentRecord;
use crate::sys::checked;
use crate::target::Target;

/// A system call that waits for the agent.
pub struct Call {
    pub thread: u32,
    pub number: c_long,
    pub arguments: [u64; 6],
    id: u64,
    listener: Arc<OwnedFd>,
}

#[derive(Clone, Copy, Debug)]
pub enum Verdict {
    /// The kernel carries the call out.
    Proceed,
    /// It succeeds, and does nothing.
    FakeSuccess,
    /// It fails with this `errno`.
    Fail(c_int),
}

impl Call {
    fn new(listener: &Arc<OwnedFd>, notice: &seccomp_notif) -> Self {
        Self {
            thread: notice.pid,
            number: notice.data.nr.into(),
            arguments: notice.data.args,
            id: notice.id,
            listener: Arc::clone(listener),
        }
    }

    /// An argument of type `int`.
    pub fn int(&self, index: usize) -> c_int {
        let [a, b, c, d, ..] = self.arguments[index].to_le_bytes();
        c_int::from_le_bytes([a, b, c, d])
    }

    pub fn answer(&self, verdict: Verdict) {
        let mut response = seccomp_notif_resp {
            id: self.id,
            val: 0,
            error: 0,
            flags: 0,
        };
        match verdict {
            Verdict::Proceed => response.flags = PROCEED,
            Verdict::FakeSuccess => {}
            Verdict::Fail(errno) => response.error = -errno,
        }
        let (fd, request) = (self.listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND);
        // SAFETY: the argument has the type that this request reads. It fails if the caller has died.
        unsafe { libc::ioctl(fd, request, &raw mut response) };
    }

    fn is_waiting(&self) -> bool {
        let (fd, request) = (
            self.listener.as_raw_fd(),
            libc::SECCOMP_IOCTL_NOTIF_ID_VALID,
        );
        // SAFETY: the argument has the type that this request reads.
        unsafe { libc::ioctl(fd, request, &raw const self.id) == 0 }
    }
}

/// `SECCOMP_USER_NOTIF_FLAG_CONTINUE`.
const PROCEED: u32 = 1;

/// The listeners of all the filters on a VMM's threads.
pub struct Listeners {
    all: Vec<Arc<OwnedFd>>,
    /// The kernel hands a call out only once. It writes it straight into the record, so that a
    /// worker cannot die with a call that its successor does not know.
    current: NonNull<seccomp_notif>,
}

impl Listeners {
    pub fn of(target: &Target, record: &AgentRecord) -> io::Result<Self> {
        let all = copies(target)?.into_iter().map(Arc::new).collect();
        let (len, access) = (
            size_of::<seccomp_notif>(),
            ProtFlags::READ | ProtFlags::WRITE,
        );
        // SAFETY: the kernel picks an unused address.
        let start = unsafe { mmap(ptr::null_mut(), len, access, MapFlags::SHARED, record, 0) }?;
        let current = NonNull::new(start.cast()).ok_or(io::ErrorKind::AddrNotAvailable)?;
        Ok(Self { all, current })
    }

    /// The call that an earlier worker received and did not answer.
    pub fn unanswered(&self) -> Option<Call> {
        let mut calls = self.all.iter().map(|listener| self.current(listener));
        calls.find(Call::is_waiting)
    }

    /// Waits for a call. `None` once no thread has the filter any more.
    pub fn next(&mut self) -> io::Result<Option<Call>> {
        while !self.all.is_empty() {
            let mut sources: Vec<_> = (self.all.iter())
                .map(|listener| PollFd::new(listener, PollFlags::IN))
                .collect();
            retry_on_intr(|| poll(&mut sources, None))?;
            let mut events = sources.iter().map(PollFd::revents).enumerate();
            let Some((at, event)) = events.find(|(_, event)| !event.is_empty()) else {
                continue;
            };
            // Taking turns keeps a busy thread from starving the others.
            let listener = self.all.remove(at);
            if event.contains(PollFlags::HUP) {
                continue;
            }
            self.all.push(Arc::clone(&listener));
            match self.receive(&listener) {
                // A signal has taken the call back.
                Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::EINTR)) => {}
                outcome => return outcome.map(Some),
            }
        }
        Ok(None)
    }

    fn receive(&self, listener: &Arc<OwnedFd>) -> io::Result<Call> {
        let (fd, request) = (listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_RECV);
        // SAFETY: the mapping holds one notice, which the kernel wants zeroed and then fills in.
        checked(unsafe {
            self.current.write_bytes(0, 1);
            libc::ioctl(fd, request, self.current.as_ptr())
        })?;
        Ok(self.current(listener))
    }

    fn current(&self, listener: &Arc<OwnedFd>) -> Call {
        // SAFETY: the record is sealed against shrinking, and any bytes are a valid notice.
        Call::new(listener, &unsafe { self.current.read_volatile() })
    }
}

impl Drop for Listeners {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and nothing borrows it.
        let _ = unsafe { munmap(self.current.as_ptr().cast(), size_of::<seccomp_notif>()) };
    }
}

/// Copies of the listeners that the VMM holds.
pub fn copies(target: &Target) -> io::Result<Vec<OwnedFd>> {
    let found = target.descriptors(|name| name == Path::new("anon_inode:seccomp notify"))?;
    found.into_iter().map(|fd| target.copy(fd)).collect()
}
