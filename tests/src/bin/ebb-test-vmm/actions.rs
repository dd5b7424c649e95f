//! Carries out the host-side actions.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Barrier, Mutex};
use std::{hint, thread};

use anyhow::{Context, Result, ensure};
use ebb_tests::guest::action::Answer;
use ebb_tests::guest::{Action, Span};
use io_uring::{IoUring, opcode, types};

use crate::bare_pager::Waiting;
use crate::memory::{Mapping, Memory, PAGE_BYTES, checked};
use crate::reclaimer::{Reclaimer, Usage};
use crate::visit_list::VisitList;
use crate::{bare_pager, sharing};

/// Acts on guest RAM, and keeps what the actions leave open.
pub struct ActionRunner {
    memory: &'static Memory,
    direct_files: Vec<File>,
    rings: Vec<IoUring>,
    visits: Option<&'static VisitList>,
    bare_loads: Arc<AtomicU64>,
    reclaimer_usage: Arc<Mutex<Usage>>,
    /// How the barest pager waits, once it is started.
    waiting: Waiting,
}

impl ActionRunner {
    pub fn new(
        memory: &'static Memory,
        visits: Option<&'static VisitList>,
        reclaimer_usage: Arc<Mutex<Usage>>,
        waiting: Waiting,
    ) -> Self {
        Self {
            memory,
            direct_files: Vec::new(),
            rings: Vec::new(),
            visits,
            bare_loads: Arc::default(),
            reclaimer_usage,
            waiting,
        }
    }

    pub fn answer(&mut self, request: &str) -> Answer {
        let action = serde_json::from_str(request).context("not an action");
        let outcome = action.and_then(|action| self.perform(action));
        outcome.map_err(|error| format!("{error:#}"))
    }

    fn perform(&mut self, action: Action) -> Result<u64> {
        let (file, mapping) = (self.memory.file(), &self.memory.mapping);
        let offsets = |span| self.memory.offsets(span);
        match action {
            Action::Read(span) => return Ok(mapping.checksum(&offsets(span)?)),
            Action::Share(span) => return sharing::checksum_in_peer(file?, &offsets(span)?),
            Action::Exec(span) => return sharing::exec_successor(file?, &offsets(span)?),
            Action::MapAgain(span) => return Ok(Mapping::new(file?)?.checksum(&offsets(span)?)),
            Action::Snapshot(span) => {
                // SAFETY: the call takes no pointer.
                let shows_holes =
                    unsafe { libc::lseek(file?.as_raw_fd(), 0, libc::SEEK_HOLE) } >= 0;
                return self.perform(if shows_holes {
                    Action::ReadFile(span)
                } else {
                    Action::Read(span)
                });
            }
            Action::ReadFile(span) => return self.memory.checksum_file(&offsets(span)?),
            Action::Storm {
                span,
                threads,
                rounds,
            } => return Ok(storm(mapping.words(&offsets(span)?), threads, rounds)),
            Action::Discard(span) => self.punch(span)?,
            Action::Remove(span) => self.advise(span, libc::MADV_REMOVE)?,
            Action::Dontneed(span) => self.advise(span, libc::MADV_DONTNEED)?,
            Action::HugePages(span) => self.advise(span, libc::MADV_HUGEPAGE)?,
            Action::PageOut(span) => self.advise(span, libc::MADV_PAGEOUT)?,
            Action::DropSwapCache(span) => return self.drop_swap_cache(span),
            Action::OpenDirect(path) => self.direct_files.push(open_direct(&path)?),
            Action::CloseDirect => self.direct_files.clear(),
            Action::Mlock(span) => self.lock(span)?,
            Action::RegisterBuffers(span) => self.register(span)?,
            Action::UnregisterBuffers => self.rings.clear(),
            Action::ZeroRegistered(span) => self.zero_registered(span)?,
            Action::StartBarePager(path) => {
                let disk = path.as_deref().map(open_direct).transpose()?;
                self.bare_loads = bare_pager::start(self.memory, disk, self.waiting)?;
            }
            Action::CountBareLoads => return Ok(self.bare_loads.load(Relaxed)),
            Action::StartReclaimer {
                span,
                capacity_bytes,
            } => self.start_reclaimer(span, capacity_bytes)?,
            Action::TakeMeanResident => {
                let mut usage = self.reclaimer_usage.lock().expect("it does not panic");
                return usage.take_mean_bytes().context("no round has ended");
            }
        }
        Ok(0)
    }

    fn start_reclaimer(&mut self, span: Span, capacity_bytes: u64) -> Result<()> {
        let reclaimer = Reclaimer {
            mapping: &self.memory.mapping,
            offsets: self.memory.offsets(span)?,
            visits: self.visits.context("the VMM was given no --visits")?,
            capacity_pages: usize::try_from(capacity_bytes)? / PAGE_BYTES,
        };
        self.reclaimer_usage = reclaimer.start();
        Ok(())
    }

    fn punch(&self, span: Span) -> Result<()> {
        let offsets = self.memory.offsets(span)?;
        let (start, len) = (offsets.start.try_into()?, offsets.len().try_into()?);
        let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
        // SAFETY: guest RAM is only seen as atomics, which may change at any time.
        checked(unsafe { libc::fallocate(self.memory.file()?.as_raw_fd(), mode, start, len) })?;
        Ok(())
    }

    fn advise(&self, span: Span, advice: libc::c_int) -> Result<()> {
        let offsets = self.memory.offsets(span)?;
        Ok(self.memory.mapping.advise(&offsets, advice)?)
    }

    /// Mapped again, a written page is clean, and `MADV_PAGEOUT` then frees it.
    fn drop_swap_cache(&self, span: Span) -> Result<u64> {
        let (mapping, offsets) = (&self.memory.mapping, self.memory.offsets(span)?);
        let resident = || {
            let pages = offsets.clone().step_by(PAGE_BYTES);
            let pages = pages.zip(mapping.residency(&offsets)?);
            anyhow::Ok(pages.filter_map(|(offset, is_resident)| is_resident.then_some(offset)))
        };
        resident()?.for_each(|offset| mapping.touch(offset));
        mapping.advise(&offsets, libc::MADV_PAGEOUT)?;
        Ok((resident()?.count() * PAGE_BYTES) as u64)
    }

    fn lock(&self, span: Span) -> Result<()> {
        let buffer = self.buffer(span)?;
        // SAFETY: locking changes no content.
        checked(unsafe { libc::mlock(buffer.iov_base, buffer.iov_len) })?;
        Ok(())
    }

    fn register(&mut self, span: Span) -> Result<()> {
        let ring = IoUring::new(1)?;
        // SAFETY: guest RAM stays mapped for ever, so it outlives the ring.
        unsafe { ring.submitter().register_buffers(&[self.buffer(span)?]) }?;
        self.rings.push(ring);
        Ok(())
    }

    fn zero_registered(&mut self, span: Span) -> Result<()> {
        let (zeros, buffer) = (File::open("/dev/zero")?, self.buffer(span)?);
        let (source, len) = (types::Fd(zeros.as_raw_fd()), buffer.iov_len.try_into()?);
        let read = opcode::ReadFixed::new(source, buffer.iov_base.cast(), len, 0).build();
        let ring = self.rings.last_mut().context("no buffer is registered")?;
        // SAFETY: the buffer is guest RAM, and the file stays open until the read has ended.
        unsafe { ring.submission().push(&read) }?;
        ring.submit_and_wait(1)?;
        let result = ring.completion().next().map(|ended| ended.result());
        ensure!(
            result == Some(len.cast_signed()),
            "the read gave {result:?}"
        );
        Ok(())
    }

    fn buffer(&self, span: Span) -> Result<libc::iovec> {
        let offsets = self.memory.offsets(span)?;
        Ok(libc::iovec {
            iov_base: self.memory.mapping.start_of(&offsets),
            iov_len: offsets.len(),
        })
    }
}

fn open_direct(path: &Path) -> Result<File> {
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(false);
    let opened = options.custom_flags(libc::O_DIRECT).open(path);
    opened.with_context(|| format!("cannot open {}", path.display()))
}

/// Returns how many touches were made.
fn storm(words: &[AtomicU64], threads: usize, rounds: u64) -> u64 {
    let (start, touches) = (&Barrier::new(threads), &AtomicU64::new(0));
    thread::scope(|scope| {
        for index in 0..threads {
            scope.spawn(move || {
                for _ in 0..rounds {
                    start.wait();
                    touches.fetch_add(touch_pages(words, index % 2 == 1), Relaxed);
                }
            });
        }
    });
    touches.load(Relaxed)
}

fn touch_pages(words: &[AtomicU64], write: bool) -> u64 {
    let mut pages = 0;
    for word in words.iter().step_by(PAGE_BYTES / 8) {
        if write {
            // A write to the processor whether or not it matches, and it undoes none of the guest's.
            let _ = hint::black_box(word).compare_exchange(hint::black_box(0), 0, Relaxed, Relaxed);
        } else {
            hint::black_box(word.load(Relaxed));
        }
        pages += 1;
    }
    pages
}
