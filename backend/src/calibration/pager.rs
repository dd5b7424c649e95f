//! The barest pager for the guest, which times its own share of each fault.

use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use ebb_policy::PAGE_BYTES;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use userfaultfd::EventBuffer;

use super::decoding::typical_page;
use super::guest::time_left;
use super::ram::Ram;
use crate::sys::clock::thread_cpu_time;
use crate::sys::userfault::{Copied, Protection, Userfault, VmmAddress};

/// A pager that has spun for this long is probably keeping the guest from its core, so it sleeps.
const MAX_SPIN: Duration = Duration::from_micros(250);

/// How the pager waits for a fault.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    Asleep,
    Spinning,
}

/// Dropping it lets every fault through.
pub struct Pager<'ram> {
    ram: &'ram Ram,
    userfault: Userfault,
    content: [u8; PAGE_BYTES],
    deadline: Instant,
}

impl<'ram> Pager<'ram> {
    pub fn new(ram: &'ram Ram, userfault: Userfault, deadline: Instant) -> Self {
        Self {
            ram,
            userfault,
            content: typical_page(0),
            deadline,
        }
    }

    /// Serves a fault on each target in turn. Returns the times from waking to the end of the copy.
    ///
    /// They are CPU times, because the guest that a copy wakes may take this thread's core at once.
    pub fn serve(&self, targets: Range<usize>, wait: Wait) -> io::Result<Vec<Duration>> {
        let mut events = EventBuffer::new(1);
        let serve_one = |target| {
            let woke_at = self.await_fault(target, wait, &mut events)?;
            self.install(target)?;
            Ok(thread_cpu_time().saturating_sub(woke_at))
        };
        targets.map(serve_one).collect()
    }

    pub fn install(&self, target: usize) -> io::Result<()> {
        let address = self.ram.host_address_of(target);
        match self
            .userfault
            .copy(address, &self.content, Protection::Writable)?
        {
            Copied::Bytes(PAGE_BYTES) => Ok(()),
            other => Err(io::Error::other(format!("a copy failed ({other:?})"))),
        }
    }

    pub fn evict(&self, mut batch: Range<usize>) -> io::Result<()> {
        for target in batch.clone() {
            let address = self.ram.host_address_of(target);
            self.userfault.protect(address, PAGE_BYTES)?;
        }
        batch.try_for_each(|target| self.ram.punch(target))
    }

    /// Returns this thread's CPU time just before it read the fault's message.
    fn await_fault(
        &self,
        target: usize,
        wait: Wait,
        events: &mut EventBuffer,
    ) -> io::Result<Duration> {
        let (address, since) = (self.ram.host_address_of(target), Instant::now());
        loop {
            let timeout = Timespec::try_from(time_left(self.deadline)?).unwrap_or_default();
            if wait == Wait::Asleep || since.elapsed() > MAX_SPIN {
                let mut source = [PollFd::new(&self.userfault, PollFlags::IN)];
                match poll(&mut source, Some(&timeout)) {
                    Ok(_) | Err(Errno::INTR) => {}
                    Err(error) => return Err(error.into()),
                }
            }
            let (woke_at, mut has_come) = (thread_cpu_time(), false);
            (self.userfault).read_faults(events, |at, _| has_come |= at == address)?;
            if has_come {
                return Ok(woke_at);
            }
        }
    }
}

impl Drop for Pager<'_> {
    /// Closing the userfaultfd is not enough. On Linux 6.1, a fault of KVM's that begins during the close
    /// spins for good with the process's mappings locked, and the whole daemon hangs.
    fn drop(&mut self) {
        let mapping = self.ram.mapping();
        let start = VmmAddress(mapping.address_of(0) as u64);
        // If it fails, the close still lets the guest go on.
        let _ = self.userfault.unregister(start, mapping.bytes());
    }
}
