//! Finds the start of a stream among faults that no stream expected.

use super::journal::{Entry, Journal};
use super::path::Path;
use super::{Stored, Techniques};
use crate::Page;

/// Enough for eight streams to take turns with three random faults after each.
const RECENT_FAULTS: usize = 32;
const MAX_STEP_PAGES: i64 = 512;
/// How many steps a run may take at once, over pages that could not have faulted.
pub(super) const MAX_DEAD_STEPS: i64 = 8;
/// Interleaved streams and noise put this many entries, at most, between two of one stream.
pub(super) const MAX_JOURNAL_GAP: i64 = 32;

const ADJACENT_FAULTS: u32 = 3;
const STRIDE_FAULTS: u32 = 4;
const JOURNAL_FAULTS: u32 = 5;
/// This many streams that come to nothing raise the proof by one fault.
const PENALTY_PER_FAULT: u32 = 4;
const MAX_PENALTY: u32 = 16 * PENALTY_PER_FAULT;

/// While the journal has a penalty, it is tried on one run of addresses in this many.
const RETRY_JOURNAL_RUNS: u64 = 16;

/// Faults that fit one pattern.
#[derive(Clone, Copy, Debug)]
pub(super) struct Evidence {
    pub faults: u32,
    pub first: Page,
    /// The demand clock at the first fault.
    pub began: i64,
}

impl Evidence {
    fn extended(self) -> Self {
        Self {
            faults: self.faults.saturating_add(1),
            ..self
        }
    }
}

/// How many streams of one kind have started and not proved useful.
///
/// A stream is charged as it starts, because an unused page never reports back.
#[derive(Debug, Default)]
struct Penalty(u32);

impl Penalty {
    fn raise(&mut self) {
        self.0 = (self.0 + 1).min(MAX_PENALTY);
    }

    /// Refunds the charge, and that of one failure.
    fn refund(&mut self) {
        self.0 = self.0.saturating_sub(2);
    }

    fn extra_faults(&self) -> u32 {
        self.0 / PENALTY_PER_FAULT
    }
}

/// The proof of a stream.
#[derive(Clone, Copy, Debug)]
pub(super) struct Detection {
    pub path: Path,
    pub run: Evidence,
}

#[derive(Clone, Copy, Debug)]
struct Fault {
    page: Page,
    tick: i64,
    /// Zero when no other fault was near.
    step: i64,
    by_address: Evidence,
    /// Its place in the journal before the fault.
    entry: Option<Entry>,
    by_journal: Evidence,
    /// How far on in the journal the next fault of a sequence may be.
    max_gap: i64,
}

#[derive(Debug, Default)]
pub(super) struct Detector {
    techniques: Techniques,
    recent: [Option<Fault>; RECENT_FAULTS],
    oldest: usize,
    stride_penalty: Penalty,
    journal_penalty: Penalty,
    address_runs: u64,
}

impl Detector {
    pub fn new(techniques: Techniques) -> Self {
        Self {
            techniques,
            ..Self::default()
        }
    }

    /// Weighs a fault on `page`, and enters it in the journal unless it is where it belongs.
    pub fn observe(
        &mut self,
        page: Page,
        tick: i64,
        journal: &mut Journal,
        stored: &impl Stored,
    ) -> Option<Detection> {
        let alone = Evidence {
            faults: 1,
            first: page,
            began: tick,
        };
        let entry = journal.trusted_entry(page);
        let (step, by_address) = self.run_by_address(page, stored).unwrap_or((0, alone));
        let by_journal = entry
            .and_then(|entry| self.run_by_journal(entry.position))
            .unwrap_or(alone);
        let fault = Fault {
            page,
            tick,
            step,
            by_address,
            entry,
            by_journal,
            max_gap: MAX_JOURNAL_GAP,
        };

        let detection = self.judge(&fault);
        if self.techniques.sequences
            && detection.is_none_or(|detection| detection.path != Path::Journal)
        {
            journal.note(page);
        }
        if let Some(detection) = detection {
            self.penalty_for(detection.path).raise();
            self.spend_evidence(detection, journal);
        } else {
            self.recent[self.oldest] = Some(fault);
            self.oldest = (self.oldest + 1) % RECENT_FAULTS;
        }
        detection
    }

    /// `pages` neighbours were read with the last fault observed, and will not fault themselves.
    pub fn allow_for(&mut self, pages: i64) {
        if let Some(fault) = &mut self.recent[(self.oldest + RECENT_FAULTS - 1) % RECENT_FAULTS] {
            fault.max_gap += pages;
        }
    }

    /// Takes over a long `run` of adjacent pages, whose latest fault is on `page`.
    pub fn adopt(&mut self, page: Page, run: Evidence, journal: &mut Journal) -> Detection {
        let is_known = journal.trusted_entry(page).is_some()
            && (journal.after(page)).is_some_and(|(_, next)| next.index() == page.index() + 1);
        let path = if self.trusts_journal() && is_known {
            Path::Journal
        } else {
            if self.techniques.sequences {
                journal.note(page);
            }
            Path::Stride {
                origin: run.first,
                step: 1,
            }
        };
        self.penalty_for(path).raise();
        Detection { path, run }
    }

    /// A stream along `path` has proved useful.
    pub fn reward(&mut self, path: Path) {
        self.penalty_for(path).refund();
    }

    fn penalty_for(&mut self, path: Path) -> &mut Penalty {
        match path {
            Path::Stride { .. } => &mut self.stride_penalty,
            Path::Journal => &mut self.journal_penalty,
        }
    }

    fn judge(&mut self, fault: &Fault) -> Option<Detection> {
        let Fault {
            by_address,
            by_journal,
            step,
            ..
        } = *fault;
        let journal = Detection {
            path: Path::Journal,
            run: by_journal,
        };
        let faults = if step.abs() == 1 {
            ADJACENT_FAULTS
        } else {
            STRIDE_FAULTS
        };
        if !self.techniques.strides
            || by_address.faults < faults + self.stride_penalty.extra_faults()
        {
            let proof = JOURNAL_FAULTS + self.journal_penalty.extra_faults();
            return (by_journal.faults >= proof).then_some(journal);
        }
        // Where both fit, the journal also knows where the run ends and what comes next.
        if self.trusts_journal() && by_journal.faults >= by_address.faults {
            return Some(journal);
        }
        Some(Detection {
            path: Path::Stride {
                origin: by_address.first,
                step,
            },
            run: by_address,
        })
    }

    /// Counts a run of addresses, and says whether the journal may be followed in its place.
    fn trusts_journal(&mut self) -> bool {
        self.address_runs += 1;
        self.journal_penalty.extra_faults() == 0
            || self.address_runs.is_multiple_of(RETRY_JOURNAL_RUNS)
    }

    /// The longest run that `page` continues, or else a new one from the nearest fault.
    fn run_by_address(&self, page: Page, stored: &impl Stored) -> Option<(i64, Evidence)> {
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
        let run = Evidence {
            faults: 2,
            first: nearest.page,
            began: nearest.tick,
        };
        Some((if adjacent { gap.signum() } else { gap }, run))
    }

    fn run_by_journal(&self, position: i64) -> Option<Evidence> {
        let is_close_before = |fault: &&Fault| {
            let gap = fault.entry.map(|entry| position - entry.position);
            gap.is_some_and(|gap| (1..=fault.max_gap).contains(&gap))
        };
        let faults = self.recent.iter().flatten();
        faults
            .filter(is_close_before)
            .map(|fault| fault.by_journal)
            .max_by_key(|run| run.faults)
            .map(Evidence::extended)
    }

    /// Forgets the faults behind `detection`, so that they start no second stream.
    fn spend_evidence(&mut self, detection: Detection, journal: &mut Journal) {
        let in_order = detection.path == Path::Journal;
        let is_evidence = |fault: &mut Fault| {
            let run = if in_order {
                fault.by_journal
            } else {
                fault.by_address
            };
            run.first == detection.run.first || fault.page == detection.run.first
        };
        for fault in self
            .recent
            .iter_mut()
            .filter_map(|slot| slot.take_if(is_evidence))
        {
            // Otherwise a sequence would lose its first pages on every pass.
            if in_order && let Some(entry) = fault.entry {
                journal.restore(fault.page, entry);
            }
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
