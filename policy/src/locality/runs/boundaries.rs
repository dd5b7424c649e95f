//! Where runs are likely to end: at the start of another run, or at a resident page.

use crate::Page;
use crate::locality::Stored;
use crate::tables::bitmap::Bitmap;

const CERTAIN: u32 = 1 << 16;
/// Stopping saves the waste of a few pages if it is right, and costs a fault if it is wrong.
const MAX_CROSSING_RATE: u32 = CERTAIN * 2 / 5;
const MEMORY_STOPS: u32 = 32;
/// An ignored boundary gives no evidence, so its rate decays until it is tried again.
const MEMORY_RUNS: u32 = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Boundary {
    Start,
    Resident,
}

#[derive(Debug, Default)]
pub(super) struct Boundaries {
    starts: Bitmap,
    /// For each kind of boundary, how often the guest has gone on where a read stopped.
    crossing_rates: [u32; 2],
}

impl Boundaries {
    /// The boundary just before `page`, if it is of a kind that the guest's runs respect.
    pub fn before(&self, page: Page, stored: &impl Stored) -> Option<Boundary> {
        let trusted = |kind: &Boundary| self.crossing_rates[*kind as usize] <= MAX_CROSSING_RATE;
        let start = self.starts.contains(page).then_some(Boundary::Start);
        let resident = stored(page).is_none().then_some(Boundary::Resident);
        resident.filter(trusted).or(start.filter(trusted))
    }

    /// A run's first fault was on `page`.
    pub fn handle_start(&mut self, page: Page, stored: &impl Stored) {
        // If the page before is resident, the run may have begun earlier without a fault.
        if page.0.checked_sub(1).map(Page).and_then(stored).is_some() {
            self.starts.insert(page);
        }
        for rate in &mut self.crossing_rates {
            *rate -= *rate / MEMORY_RUNS;
        }
    }

    /// A run has gone on into `page`, where a read had stopped at `boundary`.
    pub fn handle_crossing(&mut self, page: Page, boundary: Boundary) {
        self.starts.remove(page);
        let rate = &mut self.crossing_rates[boundary as usize];
        *rate += (CERTAIN - *rate) / MEMORY_STOPS;
    }

    /// A run has ended within a read that stopped at `boundary`.
    pub fn handle_end(&mut self, boundary: Boundary) {
        let rate = &mut self.crossing_rates[boundary as usize];
        *rate -= *rate / MEMORY_STOPS;
    }
}
