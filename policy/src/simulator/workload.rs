//! Seeded streams of memory accesses.

use fastrand::Rng;

use crate::Page;

/// How many accesses, for each page of the guest, a phase of [`Workload::Phases`] lasts.
const PHASE_ACCESSES_PER_PAGE: u64 = 4;
/// How many accesses it takes the window of [`Workload::Drift`] to move by a page.
const DRIFT_ACCESSES_PER_PAGE: u64 = 8;
/// The step of [`Workload::Stride`].
const STRIDE_PAGES: u64 = 3;

/// The order in which a guest touches its pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workload {
    /// Popularity falls as one over rank, with ranks shuffled over the address space.
    Zipf,
    /// A fifth of the pages, shuffled among the rest, take nine accesses in ten.
    Hotspot,
    /// Every page alike.
    Uniform,
    /// All pages by address, again and again.
    Sweep,
    /// Every third page by address, again and again.
    Stride,
    /// All pages in one shuffled order, again and again.
    Chain,
    /// A window over an eighth of the pages, which slides.
    Drift,
    /// A hot sixth of the pages takes 19 accesses in 20, and is replaced at intervals.
    Phases,
    /// A hot tenth of the pages. The rest are never touched again.
    Calm,
}

impl Workload {
    /// Each workload, and what a scenario calls it.
    pub const NAMES: [(&str, Self); 9] = [
        ("zipf", Self::Zipf),
        ("hotspot", Self::Hotspot),
        ("uniform", Self::Uniform),
        ("sweep", Self::Sweep),
        ("stride", Self::Stride),
        ("chain", Self::Chain),
        ("drift", Self::Drift),
        ("phases", Self::Phases),
        ("calm", Self::Calm),
    ];
}

/// An endless stream of pages: each page once, as a guest fills its memory, and then the workload.
#[derive(Clone, Debug)]
pub struct PageSequence {
    workload: Workload,
    shuffled: Vec<u32>,
    rng: Rng,
    position: u64,
}

impl PageSequence {
    /// `size_pages` must not be zero.
    pub fn new(workload: Workload, size_pages: u32, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut shuffled: Vec<u32> = (0..size_pages).collect();
        rng.shuffle(&mut shuffled);
        Self {
            workload,
            shuffled,
            rng,
            position: 0,
        }
    }

    pub fn next_page(&mut self) -> Page {
        let size = self.shuffled.len() as u64;
        let position = self.position;
        self.position += 1;
        let Some(step) = position.checked_sub(size) else {
            return self.by_address(position);
        };
        let rank = match self.workload {
            Workload::Sweep => return self.by_address(step),
            Workload::Stride => {
                return self.by_address(step % size.div_ceil(STRIDE_PAGES) * STRIDE_PAGES);
            }
            Workload::Zipf => self.zipf_rank(size),
            Workload::Hotspot => self.hot_or_any(size / 5, 0.9),
            Workload::Uniform => self.rng.u64(..size),
            Workload::Chain => step,
            Workload::Drift => step / DRIFT_ACCESSES_PER_PAGE + self.rng.u64(..=size / 8),
            Workload::Phases => {
                let phase = step / (PHASE_ACCESSES_PER_PAGE * size);
                phase * (size / 6) + self.hot_or_any(size / 6, 0.95)
            }
            Workload::Calm => self.rng.u64(..=size / 10),
        };
        Page(self.shuffled[self.by_address(rank).index()])
    }

    fn by_address(&self, number: u64) -> Page {
        let wrapped = number % self.shuffled.len() as u64;
        Page(u32::try_from(wrapped).expect("the size came from a u32"))
    }

    fn hot_or_any(&mut self, hot_pages: u64, hot_share: f64) -> u64 {
        if self.rng.f64() < hot_share {
            self.rng.u64(..=hot_pages)
        } else {
            self.rng.u64(..self.shuffled.len() as u64)
        }
    }

    /// Draws a power of two, then a rank within it, and rejects so as to weigh each by one over
    /// itself. Integers keep the stream the same on every platform.
    fn zipf_rank(&mut self, size: u64) -> u64 {
        loop {
            let base = 1 << self.rng.u32(..=size.ilog2());
            let rank = self.rng.u64(base..2 * base);
            if rank <= size && self.rng.u64(..rank) < base {
                return rank - 1;
            }
        }
    }
}
