//! Finds the start of a stream among faults that no stream expected.

use super::path::Path;
use super::{Stored, Techniques};
use crate::Page;

/// Enough for eight streams to take turns with three random faults after each.
const RECENT_FAULTS: usize = 32;
const MAX_STEP_PAGES: i64 = 512;
/// How many steps a run may take at once, over pages that could not have faulted.
const MAX_DEAD_STEPS: i64 = 8;
/// Interleaved streams and noise put this many entries, at most, between two of one stream.
pub(super) const MAX_JOURNAL_GAP: i64 = 32;

const ADJACENT_FAULTS: u32 = 3;
const STRIDE_FAULTS: u32 = 4;
const JOURNAL_FAULTS: u32 = 5;
/// This many streams that come to nothing raise the proof by one fault.
const DOUBTS_PER_FAULT: u32 = 4;
const MAX_DOUBTS: u32 = 16 * DOUBTS_PER_FAULT;

/// Faults that fit one pattern.
#[derive(Clone, Copy, Debug)]
pub(super) struct Run {
    pub faults: u32,
    pub first: Page,
    /// The demand clock at the first fault.
    pub began: i64,
}

impl Run {
    fn extended(self) -> Self {
        Self {
            faults: self.faults.saturating_add(1),
            ..self
        }
    }
}

/// Which evidence started a stream.
#[derive(Clone, Copy, Debug)]
pub(super) enum Clue {
    Addresses,
    Journal,
}

/// What one fault turned out to be.
pub(super) enum Finding {
    /// Part of no pattern yet.
    Stray,
    /// Close behind other faults in the journal, but not enough of them.
    Familiar,
    /// The proof of a stream.
    Stream(Path, Run, Clue),
}

#[derive(Clone, Copy, Debug)]
struct Fault {
    page: Page,
    /// Zero when no other fault was near.
    step: i64,
    by_address: Run,
    position: Option<i64>,
    by_journal: Run,
}

#[derive(Debug)]
pub(super) struct Detector {
    techniques: Techniques,
    recent: [Option<Fault>; RECENT_FAULTS],
    oldest: usize,
    /// For each clue, streams started and not yet seen to be of use.
    doubts: [u32; 2],
}

impl Detector {
    pub fn new(techniques: Techniques) -> Self {
        Self {
            techniques,
            recent: [None; RECENT_FAULTS],
            oldest: 0,
            doubts: [0; 2],
        }
    }

    /// Weighs a fault on `page`, which has `position` in the journal.
    pub fn observe(
        &mut self,
        page: Page,
        position: Option<i64>,
        now: i64,
        stored: &impl Stored,
    ) -> Finding {
        let alone = Run {
            faults: 1,
            first: page,
            began: now,
        };
        let (step, by_address) = self.run_by_address(page, stored).unwrap_or((0, alone));
        let by_journal = position
            .and_then(|at| self.run_by_journal(at))
            .unwrap_or(alone);
        let fault = Fault {
            page,
            step,
            by_address,
            position,
            by_journal,
        };
        let finding = self.judge(&fault);
        if let Finding::Stream(_, _, clue) = finding {
            // Charged in advance, because an unused page never reports back.
            let doubts = &mut self.doubts[clue as usize];
            *doubts = (*doubts + 1).min(MAX_DOUBTS);
            self.drop_runs_of(&fault);
        } else {
            self.recent[self.oldest] = Some(fault);
            self.oldest = (self.oldest + 1) % RECENT_FAULTS;
        }
        finding
    }

    /// A stream started on `clue` has proved useful.
    pub fn reward(&mut self, clue: Clue) {
        let doubts = &mut self.doubts[clue as usize];
        *doubts = doubts.saturating_sub(2);
    }

    fn judge(&self, fault: &Fault) -> Finding {
        let Fault {
            by_address,
            by_journal,
            step,
            ..
        } = *fault;
        let proof = |clue: Clue, faults| faults + self.doubts[clue as usize] / DOUBTS_PER_FAULT;
        let address_faults = if step.abs() == 1 {
            ADJACENT_FAULTS
        } else {
            STRIDE_FAULTS
        };
        if self.techniques.strides && by_address.faults >= proof(Clue::Addresses, address_faults) {
            // Where both fit, the journal also knows where the run ends and what comes next.
            if by_journal.faults >= by_address.faults {
                return Finding::Stream(Path::Journal, by_journal, Clue::Addresses);
            }
            let origin = by_address.first;
            Finding::Stream(Path::Stride { origin, step }, by_address, Clue::Addresses)
        } else if by_journal.faults >= proof(Clue::Journal, JOURNAL_FAULTS) {
            Finding::Stream(Path::Journal, by_journal, Clue::Journal)
        } else if by_journal.faults > 2 {
            Finding::Familiar
        } else {
            Finding::Stray
        }
    }

    /// The longest run that `page` continues, or else a new one from the nearest fault.
    fn run_by_address(&self, page: Page, stored: &impl Stored) -> Option<(i64, Run)> {
        let distance = |fault: &Fault| i64::from(page.0) - i64::from(fault.page.0);
        let near = || {
            let faults = self.recent.iter().flatten();
            faults.filter(|fault| (1..=MAX_STEP_PAGES).contains(&distance(fault).abs()))
        };
        let nearest = near().min_by_key(|fault| distance(fault).abs())?;
        let continued = near()
            .filter(|fault| is_next(fault.page, fault.step, distance(fault), stored))
            .max_by_key(|fault| fault.by_address.faults);
        if let Some(fault) = continued {
            return Some((fault.step, fault.by_address.extended()));
        }
        let gap = distance(nearest);
        let adjacent = is_next(nearest.page, gap.signum(), gap, stored);
        let run = Run {
            faults: 2,
            first: nearest.page,
            began: nearest.by_address.began,
        };
        Some((if adjacent { gap.signum() } else { gap }, run))
    }

    fn run_by_journal(&self, position: i64) -> Option<Run> {
        let close_before = |at: i64| (1..=MAX_JOURNAL_GAP).contains(&(position - at));
        let faults = self.recent.iter().flatten();
        faults
            .filter(|fault| fault.position.is_some_and(close_before))
            .map(|fault| fault.by_journal)
            .max_by_key(|run| run.faults)
            .map(Run::extended)
    }

    /// Evidence starts one stream only.
    fn drop_runs_of(&mut self, last: &Fault) {
        for slot in &mut self.recent {
            slot.take_if(|fault| {
                fault.by_address.first == last.by_address.first
                    || fault.by_journal.first == last.by_journal.first
            });
        }
    }
}

/// Whether a guest that walks by `step` from `from` would fault next `distance` pages away.
fn is_next(from: Page, step: i64, distance: i64, stored: &impl Stored) -> bool {
    let path = Path::Stride { origin: from, step };
    distance.checked_rem(step) == Some(0)
        && (1..=MAX_DEAD_STEPS).contains(&(distance / step))
        && (1..distance / step).all(|index| path.stride_page(index).and_then(stored).is_none())
}
