//! Many reads at once, on io_uring.

use std::io;
use std::mem;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use io_uring::{IoUring, opcode, types};

use super::buffer::Buffer;

/// The most reads in flight.
const DEPTH: u16 = 256;

/// Where a read's bytes come from.
pub struct Source<'a> {
    pub file: BorrowedFd<'a>,
    pub offset: u64,
    pub len: u32,
    /// As for `ioprio_set`.
    pub priority: u16,
}

/// A read that has ended.
pub struct Completion<T> {
    pub tag: T,
    pub buffer: Buffer,
    pub len: io::Result<usize>,
}

/// Owns each buffer for as long as the kernel may write to it.
pub struct Ring<T> {
    ring: IoUring,
    slots: Vec<Option<(T, Buffer)>>,
    free: Vec<u16>,
}

impl<T> Ring<T> {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            ring: IoUring::new(DEPTH.into())?,
            slots: (0..DEPTH).map(|_| None).collect(),
            free: (0..DEPTH).rev().collect(),
        })
    }

    pub fn free_slots(&self) -> usize {
        self.free.len()
    }

    pub fn in_flight(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    /// Queues a read for [`Self::submit`]. There must be a free slot, and the tag must keep the file open.
    pub fn queue(&mut self, source: &Source<'_>, mut buffer: Buffer, tag: T) {
        let slot = self.free.pop().expect("the caller checked for a free slot");
        let target = buffer[..source.len as usize].as_mut_ptr();
        let request = opcode::Read::new(types::Fd(source.file.as_raw_fd()), target, source.len)
            .offset(source.offset)
            .ioprio(source.priority)
            .build()
            .user_data(slot.into());
        self.slots[usize::from(slot)] = Some((tag, buffer));
        // SAFETY: the buffer's memory stays put, and its slot keeps it until the read has ended.
        unsafe { self.ring.submission().push(&request) }.expect("the queue has an entry a slot");
    }

    /// Starts the queued reads together, so that the device is notified once.
    pub fn submit(&mut self) -> io::Result<()> {
        while !self.ring.submission().is_empty() {
            match self.ring.submit() {
                Err(error) if !is_passing(&error) => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    pub fn next_completion(&mut self) -> Option<Completion<T>> {
        let ended = self.ring.completion().next()?;
        let slot = u16::try_from(ended.user_data()).ok()?;
        let (tag, buffer) = self.slots[usize::from(slot)].take()?;
        self.free.push(slot);
        let len = usize::try_from(ended.result())
            .map_err(|_| io::Error::from_raw_os_error(-ended.result()));
        Some(Completion { tag, buffer, len })
    }

    /// The tags of the reads in flight.
    pub fn tags_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.slots.iter_mut().flatten().map(|(tag, _)| tag)
    }
}

fn is_passing(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EINTR | libc::EAGAIN))
}

impl<T> AsFd for Ring<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the ring keeps its descriptor open for as long as it lives.
        unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) }
    }
}

impl<T> Drop for Ring<T> {
    fn drop(&mut self) {
        while self.in_flight() > 0 {
            if self.ring.submit_and_wait(1).is_err_and(|e| !is_passing(&e)) {
                // The kernel may still write to them.
                mem::forget(mem::take(&mut self.slots));
                return;
            }
            while self.next_completion().is_some() {}
        }
    }
}
