//! Reads ahead along short runs of adjacent pages, such as objects, which end before a stream pays.
//!
//! A trigger would cost half as much as the fault that it saves, so runs have none. The evidence is
//! whether the guest faults again just beyond what was read.

mod areas;
mod boundaries;
mod lengths;
mod probes;

use self::areas::Areas;
use self::boundaries::{Boundaries, Boundary};
use self::lengths::{FAULT_COST, Lengths, MAX_RUN_PAGES};
use self::probes::Probes;
use super::detector::{Evidence, MAX_DEAD_STEPS};
use super::{Fault, Stored};
use crate::Page;
use crate::cost::whole;

/// A run has ended once this many newer ones have begun. That lets eight vCPUs take turns.
const OPEN_RUNS: usize = 16;
/// A probe stands for several runs, as those around it show little of their lengths.
const PROBE_WEIGHT: u64 = 8;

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
    /// Whether it began in a scattered area, and has not gone on.
    is_scattered: bool,
    /// The offset at which a probe cut a read short.
    probe: Option<usize>,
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
    /// The first fault, or one at an offset from which nothing is read ahead.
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
    areas: Areas,
    probes: Probes,
}

impl Runs {
    /// Takes a fault that fits no stream. A page that is read in vain costs `waste` faults.
    pub fn handle_fault(
        &mut self,
        page: Page,
        tick: i64,
        waste: f64,
        stored: &impl Stored,
    ) -> Step {
        self.lengths.waste_cost = whole(waste * FAULT_COST as f64);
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
        if run.reached == 0 {
            self.areas.handle_run(run.first);
        }
        (run.reached, run.is_scattered) = (offset, false);
        self.current = index;
        let newer_runs = (self.oldest + OPEN_RUNS - 1 - index) % OPEN_RUNS;
        self.probes.handle_later_fault(newer_runs);
        if run.has_read_ahead && offset >= MAX_RUN_PAGES {
            Step::Outgrown(Evidence {
                faults: page.0 - run.first.0 + 1,
                first: run.first,
                began: run.began,
            })
        } else if self.lengths.plan(offset).pages == 0 {
            Step::Stray
        } else {
            Step::Next
        }
    }

    /// Whether the latest fault lies beyond the second page of its run.
    pub fn goes_on(&self) -> bool {
        self.open[self.current].is_some_and(|run| run.reached > 1)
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
        let is_suspended = run.is_scattered || self.probes.is_suspended();
        if is_suspended || self.lengths.plan(run.reached).pages == 0 {
            return;
        }
        if !run.has_read_ahead {
            self.boundaries.handle_start(run.first, stored);
        }
        let (wanted, boundary) = self.extent(&run, fault, stored);
        let mut pages = wanted.min(fault.room_pages);
        if run.reached == 0 && !fault.has_ample_room {
            pages = pages.min(self.probes.most_pages());
        }
        if let Some(cut) = self.probes.cut(pages) {
            pages = cut;
            run.probe = Some(run.reached + cut);
        }
        let ahead = (1..=pages).map_while(|step| run.page(run.reached + step));
        out.extend(ahead.filter(|&page| fault.can_bring(stored(page))));
        run.frontier = run.reached + pages;
        run.boundary = boundary.filter(|_| pages == wanted);
        run.has_read_ahead = true;
        self.open[self.current] = Some(run);
    }

    /// How many more pages `run` is expected to have, and the boundary that says so.
    fn extent(&self, run: &Run, fault: Fault, stored: &impl Stored) -> (usize, Option<Boundary>) {
        let plan = self.lengths.plan(run.reached);
        // With ample room, overshoot displaces nothing, and saves a fault if it is ever used.
        let stops = |boundary: &Boundary| !fault.has_ample_room || *boundary == Boundary::Resident;
        let bounded = (0..=plan.search_pages).find_map(|pages| {
            let next = run.page(run.reached + pages + 1)?;
            let boundary = self.boundaries.before(next, stored).filter(stops)?;
            Some((pages, Some(boundary)))
        });
        let unbounded = if fault.has_ample_room {
            plan.search_pages.min(2 * plan.pages)
        } else {
            plan.pages
        };
        bounded.unwrap_or((unbounded, None))
    }

    fn begin(&mut self, first: Page, began: i64) {
        let run = Run {
            first,
            began,
            reached: 0,
            frontier: 0,
            boundary: None,
            has_read_ahead: false,
            is_scattered: self.areas.is_scattered(first),
            probe: None,
        };
        if let Some(ended) = self.open[self.oldest].replace(run) {
            self.end(ended);
        }
        self.current = self.oldest;
        self.oldest = (self.oldest + 1) % OPEN_RUNS;
        if !run.is_scattered {
            self.probes.handle_first_fault();
        }
    }

    fn end(&mut self, run: Run) {
        if run.frontier == 0 && run.boundary.is_none() {
            self.areas.handle_single(run.first);
        }
        if let Some(boundary) = run.boundary {
            self.boundaries.handle_end(boundary);
        }
        if let Some(cut) = run.probe {
            self.probes.handle_outcome(run.reached > cut);
        }
        if run.is_scattered {
            self.lengths.skip();
            return;
        }
        // Left open, the end of a read that was just right would count as a sign of shorter runs.
        let is_exact = run.boundary.is_some() && self.probes.is_accurate();
        let earliest = if is_exact { run.frontier } else { run.reached };
        let runs = run.probe.map_or(1, |_| PROBE_WEIGHT);
        self.lengths.record(earliest..=run.frontier, runs);
    }
}
