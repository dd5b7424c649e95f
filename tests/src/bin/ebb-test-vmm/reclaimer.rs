//! Holds private RAM to a size with no cgroup: a thread that does for it what `kswapd` would.
//!
//! `mincore` says what is in RAM, so the swap cache counts, with all that was read ahead. The guest
//! never waits for this thread, as it would in direct reclaim.

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{io, mem, process, thread};

use crate::lru::{Lru, ReadAhead};
use crate::memory::{Mapping, PAGE_BYTES};
use crate::visit_list::VisitList;

/// Each round scans every page, so shorter ones would take much of a core.
const ROUND: Duration = Duration::from_millis(20);

/// Resident bytes, summed over time.
#[derive(Default)]
pub struct Usage {
    byte_micros: u128,
    micros: u128,
}

impl Usage {
    pub fn add(&mut self, pages: usize, time: Duration) {
        self.byte_micros += (pages * PAGE_BYTES) as u128 * time.as_micros();
        self.micros += time.as_micros();
    }

    /// The mean since this was last asked.
    pub fn take_mean_bytes(&mut self) -> Option<u64> {
        let Self {
            byte_micros,
            micros,
        } = mem::take(self);
        byte_micros.checked_div(micros)?.try_into().ok()
    }
}

pub struct Reclaimer {
    pub mapping: &'static Mapping,
    /// The range that the visits count from.
    pub offsets: Range<usize>,
    pub visits: &'static VisitList,
    pub capacity_pages: usize,
}

impl Reclaimer {
    /// Runs until the process ends.
    pub fn start(self) -> Arc<Mutex<Usage>> {
        let usage = Arc::<Mutex<Usage>>::default();
        let shared = usage.clone();
        thread::spawn(move || {
            if let Err(error) = self.run(&shared) {
                eprintln!("cannot hold the guest to its RAM: {error}");
                process::exit(1);
            }
        });
        usage
    }

    fn run(&self, usage: &Mutex<Usage>) -> io::Result<()> {
        let mut lru = Lru::new(
            self.offsets.len() / PAGE_BYTES,
            self.capacity_pages,
            ReadAhead::Rarely,
        );
        let mut last_start = Instant::now();
        loop {
            thread::sleep(ROUND.saturating_sub(last_start.elapsed()));
            let time = mem::replace(&mut last_start, Instant::now()).elapsed();
            let residency = self.mapping.residency(&self.offsets)?;
            let round = lru.round(residency.into_iter(), self.visits.done());
            {
                let mut usage = usage.lock().expect("nothing panics with the lock");
                usage.add(round.mean_resident_pages, time);
            }
            // `MADV_PAGEOUT` drops a page from the swap cache only if it is mapped and clean.
            for &page in &round.unmapped {
                self.mapping.touch(self.offsets_of(&[page]).start);
            }
            for run in round.victims.chunk_by(|a, b| a + 1 == *b) {
                self.mapping
                    .advise(&self.offsets_of(run), libc::MADV_PAGEOUT)?;
            }
        }
    }

    fn offsets_of(&self, run: &[usize]) -> Range<usize> {
        let start = self.offsets.start + run[0] * PAGE_BYTES;
        start..start + run.len() * PAGE_BYTES
    }
}
