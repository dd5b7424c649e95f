//! Holds a real program's private RAM to a size with no cgroup, while the guest waits between batches.
//!
//! `mincore` says what is in RAM, so the swap cache counts, with all that was read ahead.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{io, thread};

use anyhow::{Context, Result};
use ebb_programs::HEAP_ADDRESS;
use ebb_tests::page_trace::PageTrace;

use crate::lru::{Lru, ReadAhead};
use crate::memory::{Mapping, PAGE_BYTES};
use crate::reclaimer::Usage;

/// How long the victims' writes get to end before they are tried again.
const WRITE_PAUSE: Duration = Duration::from_micros(200);
/// A victim that outlasts this many tries is left to the next round, and counts as resident meanwhile.
const TRIES: u32 = 100;

pub struct BatchReclaimer {
    mapping: &'static Mapping,
    trace: PageTrace,
    capacity_pages: usize,
    read_ahead: ReadAhead,
    usage: Arc<Mutex<Usage>>,
    batches: usize,
    lru: Option<Lru>,
    /// The guest's code and stack, which are not traced. They stay in RAM, and count.
    image_pages: usize,
}

impl BatchReclaimer {
    pub fn new(
        mapping: &'static Mapping,
        trace: PageTrace,
        capacity_bytes: usize,
        read_ahead: ReadAhead,
        usage: Arc<Mutex<Usage>>,
    ) -> Self {
        Self {
            mapping,
            trace,
            capacity_pages: capacity_bytes / PAGE_BYTES,
            read_ahead,
            usage,
            batches: 0,
            lru: None,
            image_pages: 0,
        }
    }

    pub fn after_batch(&mut self, time: Duration) -> Result<()> {
        let heap_page = usize::try_from(HEAP_ADDRESS)? / PAGE_BYTES;
        if self.lru.is_none() {
            let all: Vec<_> = (0..self.mapping.bytes() / PAGE_BYTES).collect();
            self.drop_zeros(&self.resident(&all)?)?;
        }
        let mut residency = self.mapping.residency(&(0..self.mapping.bytes()))?;
        let lru = self.lru.get_or_insert_with(|| {
            self.image_pages = residency[..heap_page].iter().filter(|&&it| it).count();
            let capacity_pages = self.capacity_pages.saturating_sub(self.image_pages);
            Lru::new(residency.len(), capacity_pages, self.read_ahead)
        });
        residency[..heap_page].fill(false);
        let visits = self.trace.through(self.batches);
        let visits = visits.context("the guest has run past the end of its trace")?;
        self.batches += 1;
        // Nothing leaves during a batch, so a burst such as that after a move needs its room before.
        let next = self.trace.batches().nth(self.batches).unwrap_or_default();
        lru.foresee(
            next.iter()
                .filter(|it| !residency[it.page() as usize])
                .count(),
        );
        let round = lru.round(residency.into_iter(), visits);
        {
            let mut usage = self.usage.lock().expect("nothing panics with the lock");
            usage.add(self.image_pages + round.mean_resident_pages, time);
        }
        Ok(self.evict(round.victims, &round.unmapped)?)
    }

    /// Huge pages bring in RAM that the guest has never touched. Once they are split it becomes the
    /// shared zero page, which `mincore` counts and nothing can page out.
    fn drop_zeros(&self, resident_pages: &[usize]) -> io::Result<()> {
        let mut zeros = resident_pages.to_vec();
        zeros.retain(|&page| {
            let words = self.mapping.words(&offsets(&[page]));
            words.iter().all(|word| word.load(Relaxed) == 0)
        });
        self.advise(&zeros, libc::MADV_DONTNEED)
    }

    /// `MADV_PAGEOUT` frees a page only if it is mapped and clean. Any other stays in the swap cache,
    /// so it is mapped again and paged out again, until it has left.
    fn evict(&self, mut victims: Vec<usize>, unmapped: &[usize]) -> io::Result<()> {
        let touch = |pages: &[usize]| {
            pages
                .iter()
                .for_each(|page| self.mapping.touch(page * PAGE_BYTES));
        };
        touch(unmapped);
        self.advise(&victims, libc::MADV_PAGEOUT)?;
        for _ in 0..TRIES {
            victims = self.resident(&victims)?;
            if victims.is_empty() {
                break;
            }
            thread::sleep(WRITE_PAUSE);
            touch(&victims);
            self.drop_zeros(&victims)?;
            self.advise(&victims, libc::MADV_PAGEOUT)?;
        }
        Ok(())
    }

    fn resident(&self, pages: &[usize]) -> io::Result<Vec<usize>> {
        let mut found = Vec::new();
        for run in runs(pages) {
            let flags = self.mapping.residency(&offsets(run))?;
            found.extend(run.iter().zip(flags).filter(|it| it.1).map(|it| it.0));
        }
        Ok(found)
    }

    fn advise(&self, pages: &[usize], advice: libc::c_int) -> io::Result<()> {
        runs(pages).try_for_each(|run| self.mapping.advise(&offsets(run), advice))
    }
}

fn runs(pages: &[usize]) -> impl Iterator<Item = &[usize]> {
    pages.chunk_by(|a, b| a + 1 == *b)
}

fn offsets(run: &[usize]) -> Range<usize> {
    run[0] * PAGE_BYTES..(run[0] + run.len()) * PAGE_BYTES
}
