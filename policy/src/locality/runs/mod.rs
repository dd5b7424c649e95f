//! Reads ahead along short runs of adjacent pages, such as objects, which end before a stream pays.
//!
//! A trigger would cost half as much as the fault that it saves, so runs have none. The evidence is
//! whether the guest faults again just beyond what was read.

mod boundaries;
mod lengths;

use self::boundaries::{Boundaries, Boundary};
use self::lengths::{Lengths, MAX_RUN_PAGES};
use super::detector::{Evidence, MAX_DEAD_STEPS};
use super::{Fault, Stored};
use crate::Page;

/// A run has ended once this many newer ones have begun. That lets eight vCPUs take turns.
const OPEN_RUNS: usize = 16;
/// After this many runs with no second fault, one read is cut short to see if the guest goes on.
const PROBE_AFTER_RUNS: usize = 24;
/// After this many, first faults read nothing ahead until a run has gone on again.
const SUSPEND_AFTER_RUNS: usize = 36;
/// A probe stands for several runs, as those around it show little of their lengths.
const PROBE_WEIGHT: u64 = 8;
/// A prime that spreads the probes over all offsets.
const PROBE_STEP: usize = 37;

#[derive(Clone, Copy, Debug)]
struct Run {
    first: Page,
    /// The demand clock at the first fault.
    began: i64,
    /// The offset of the latest fault.
    reached: usize,
    /// The offset of the last page read.
    frontier: usize,
    /// What stopped the latest read.
    boundary: Option<Boundary>,
    has_read_ahead: bool,
    /// How many runs it stands for.
    weight: u64,
}

impl Run {
    fn page(&self, offset: usize) -> Option<Page> {
        let offset = u32::try_from(offset).ok()?;
        self.first.0.checked_add(offset).map(Page)
    }

    /// The offset of `page`, if a guest that went on with this run could fault there next.
    fn next_fault(&self, page: Page, stored: &impl Stored) -> Option<usize> {
        let offset = page.index().checked_sub(self.first.index())?;
        let steps = i64::try_from(offset.saturating_sub(self.frontier)).ok()?;
        let is_dead = |offset| self.page(offset).and_then(stored).is_none();
        let fits = match steps {
            0 => offset > self.reached && is_dead(offset),
            _ => steps <= MAX_DEAD_STEPS && (self.frontier + 1..offset).all(is_dead),
        };
        fits.then_some(offset)
    }
}

/// What a fault is to its run.
#[derive(Clone, Copy, Debug)]
pub(super) enum Step {
    /// The first fault, or one in a run that is not being read ahead.
    Stray,
    /// A later fault in a run that is being read ahead.
    Next,
    /// The run has grown long enough for a stream.
    Outgrown(Evidence),
}

#[derive(Debug, Default)]
pub(super) struct Runs {
    open: [Option<Run>; OPEN_RUNS],
    oldest: usize,
    /// The run of the latest fault.
    current: usize,
    lengths: Lengths,
    boundaries: Boundaries,
    /// How many runs have begun since one last went on.
    unconfirmed: usize,
    probes: usize,
}

impl Runs {
    /// Takes a fault that fits no stream.
    pub fn handle_fault(&mut self, page: Page, tick: i64, stored: &impl Stored) -> Step {
        let continued = self.open.iter_mut().enumerate().find_map(|(index, run)| {
            let run = run.as_mut()?;
            Some((index, run.next_fault(page, stored)?, run))
        });
        let Some((index, offset, run)) = continued else {
            self.begin(page, tick);
            return Step::Stray;
        };
        if offset > run.frontier {
            if let Some(boundary) = run.boundary.take() {
                self.boundaries.handle_crossing(page, boundary);
            }
            run.frontier = offset;
        }
        run.reached = offset;
        (self.current, self.unconfirmed) = (index, 0);
        if !run.has_read_ahead && self.lengths.plan(offset).pages == 0 {
            Step::Stray
        } else if offset < MAX_RUN_PAGES {
            Step::Next
        } else {
            Step::Outgrown(Evidence {
                faults: page.0 - run.first.0 + 1,
                first: run.first,
                began: run.began,
            })
        }
    }

    /// A stream has started at the latest fault, and hides where its run ends.
    pub fn hand_over(&mut self) {
        if let Some(run) = self.open[self.current].take()
            && run.reached > 0
        {
            self.lengths.record(run.reached..=MAX_RUN_PAGES, 1);
        }
    }

    /// Collects the pages to read with the latest fault.
    pub fn read_ahead(&mut self, fault: Fault, stored: &impl Stored, out: &mut Vec<Page>) {
        let Some(mut run) = self.open[self.current].filter(|_| fault.tier.is_some()) else {
            return;
        };
        if self.lengths.plan(run.reached).pages == 0 || self.unconfirmed >= SUSPEND_AFTER_RUNS {
            return;
        }
        if !run.has_read_ahead {
            self.boundaries.handle_start(run.first, stored);
        }
        let (wanted, boundary) = self.extent(&run, stored);
        let mut pages = wanted.min(fault.room_pages);
        if self.unconfirmed == PROBE_AFTER_RUNS {
            self.probes = self.probes.wrapping_add(PROBE_STEP);
            pages = self.probes % pages.max(1);
            run.weight = PROBE_WEIGHT;
        }
        let ahead = (1..=pages).map_while(|step| run.page(run.reached + step));
        out.extend(ahead.filter(|&page| fault.can_bring(stored(page))));
        run.frontier = run.reached + pages;
        run.boundary = boundary.filter(|_| pages == wanted);
        run.has_read_ahead = true;
        self.open[self.current] = Some(run);
    }

    /// How many more pages `run` is expected to have, and the boundary that says so.
    fn extent(&self, run: &Run, stored: &impl Stored) -> (usize, Option<Boundary>) {
        let plan = self.lengths.plan(run.reached);
        let bounded = (0..=plan.search_pages).find_map(|pages| {
            let next = run.page(run.reached + pages + 1)?;
            Some((pages, Some(self.boundaries.before(next, stored)?)))
        });
        bounded.unwrap_or((plan.pages, None))
    }

    fn begin(&mut self, first: Page, began: i64) {
        let run = Run {
            first,
            began,
            reached: 0,
            frontier: 0,
            boundary: None,
            has_read_ahead: false,
            weight: 1,
        };
        if let Some(ended) = self.open[self.oldest].replace(run) {
            // A boundary that held is the best estimate of where the run ended.
            let earliest = ended.boundary.map_or(ended.reached, |_| ended.frontier);
            self.lengths.record(earliest..=ended.frontier, ended.weight);
            if let Some(boundary) = ended.boundary {
                self.boundaries.handle_end(boundary);
            }
        }
        self.current = self.oldest;
        self.oldest = (self.oldest + 1) % OPEN_RUNS;
        self.unconfirmed = self.unconfirmed.saturating_add(1);
    }
}
