//! Follows one stream of faults along its path.
//!
//! Pages are fetched in batches. Each holds back one page near its start, the trigger, whose fault
//! asks for the next batch. So the guest has a whole batch to work on while the next is read.

mod batch;
mod ramp;
mod trail;
mod window;

use std::ops::RangeInclusive;
use std::time::Duration;

use self::ramp::Ramp;
pub(crate) use self::trail::Passed;
pub(super) use self::trail::{Batch, Trail};
use self::window::{FIRST_BATCH_PAGES, Window};
use super::Fault;
use super::detector::{Detection, MAX_DEAD_STEPS, MAX_JOURNAL_GAP};
use super::journal::Journal;
use super::lifetime::Lifetime;
use super::path::Path;
use crate::{Page, Time};

/// A stream counts as useful once the guest has gone this far beyond the proof.
const USEFUL_PAGES: i64 = 8;
/// A stride this long needs no journal: finding it again costs next to nothing.
const LONG_STRIDE_PAGES: i64 = 2048;
/// Further beyond the search than this, a fault is more likely on a page that has changed places.
const MAX_SLACK_ENTRIES: i64 = 64;
/// A stream ends when it is this many times overdue, before a chance fault can revive it.
const OVERDUE_FACTOR: i64 = 4;

/// How a fault relates to a stream, from the weakest claim to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fit {
    /// On a prefetched page that the stream has already passed.
    Late,
    /// Beyond the pages fetched.
    Overrun,
    /// Among the pages fetched, on one that has been evicted since.
    Evicted,
    /// On a trigger, or on a page in flight.
    Hit,
}

/// What a fault showed of the guest's advance along a stream.
pub(super) struct Progress {
    pub pages: i64,
    pub elapsed: Duration,
    /// The stream's path, the first time that it proves useful.
    pub proved: Option<Path>,
}

#[derive(Debug)]
pub(super) struct PrefetchStream {
    pub trail: Trail,
    path: Path,
    window: Window,
    ramp: Ramp,
    batches: usize,
    first: Page,
    is_proved: bool,
    /// The position of the first fault.
    start: i64,
    /// The position of the fault that gave the stream away.
    proof: i64,
    /// The position of the furthest fault.
    reached: i64,
    /// The position of the newest trigger.
    trigger: i64,
    /// The last page fetched, after its position.
    frontier: (i64, Page),
    /// The last page whose journal entry has been credited, after its position.
    reinforced: (i64, Page),
    /// The furthest position searched.
    horizon: i64,
    /// Where the journal ended when the stream began.
    journal_start: i64,
    /// The VM's faults since the stream last advanced.
    idle_faults: i64,
    seen_tick: i64,
    seen_time: Time,
}

impl PrefetchStream {
    /// The stream whose proof ends with `fault`.
    pub fn new(detection: Detection, fault: Fault, journal: &Journal, tick: i64) -> Option<Self> {
        let Detection { path, run } = detection;
        let at = path.position(fault.page, journal)?;
        let faults = i64::from(run.faults);
        let start = match path {
            Path::Stride { .. } => 0,
            Path::Journal => at - faults,
        };
        Some(Self {
            trail: Trail::default(),
            path,
            ramp: Ramp::new(start),
            window: Window::new(faults, tick - run.began),
            batches: 0,
            first: run.first,
            is_proved: false,
            start,
            proof: at,
            reached: at,
            trigger: at,
            frontier: (at, fault.page),
            reinforced: (at, fault.page),
            horizon: at,
            journal_start: journal.end() - faults,
            idle_faults: 0,
            seen_tick: tick,
            seen_time: fault.time,
        })
    }

    /// The demand clock at its last fault.
    pub fn seen_tick(&self) -> i64 {
        self.seen_tick
    }

    /// How many pages came before position `at`.
    pub fn depth_pages(&self, at: i64) -> u32 {
        u32::try_from(at - self.start).unwrap_or(u32::MAX)
    }

    /// Counts one of the VM's faults. False once the guest has left the stream.
    pub fn survives_fault(&mut self, lifetime: &Lifetime) -> bool {
        self.idle_faults += 1;
        // In the journal, the trigger may belong to another stream that is interleaved with this.
        let due = match self.path {
            Path::Stride { .. } if self.trigger > self.reached => self.trigger,
            _ => self.horizon,
        };
        let ahead = due - self.reached + FIRST_BATCH_PAGES;
        self.window.is_open()
            && self.window.pages_in(self.idle_faults) <= OVERDUE_FACTOR * ahead
            && lifetime.now() - self.seen_tick <= lifetime.average_ticks()
    }

    /// Whether `fault` belongs to this stream, and at which position.
    pub fn fit(&self, fault: Fault, journal: &Journal) -> Option<(Fit, i64)> {
        let at = self.path.position(fault.page, journal)?;
        let fit = match (at > self.reached, fault.tier) {
            _ if at < self.start || at > self.horizon + self.slack() => return None,
            (true, _) if at > self.frontier.0 => Fit::Overrun,
            (true, None) => Fit::Hit,
            (true, Some(_)) => Fit::Evicted,
            (false, None) => Fit::Late,
            (false, Some(_)) => return None,
        };
        // A guest that skipped the trigger and kept to its stride faults next at the frontier.
        let at_frontier = (1..=MAX_DEAD_STEPS).contains(&(at - self.frontier.0));
        let by_chance = fit != Fit::Hit && self.skips_trigger(at) && !at_frontier;
        (self.path == Path::Journal || !by_chance).then_some((fit, at))
    }

    /// Moves the stream on to a fault that fits it.
    pub fn advance(&mut self, fit: Fit, at: i64, fault: Fault, lifetime: &Lifetime) -> Progress {
        self.adapt_window(fit, at);
        // Journal entries just passed over may belong to a stream that is interleaved with this.
        let keeps_frontier = self.path == Path::Journal && at - self.frontier.0 <= self.slack();
        if fit == Fit::Evicted || (fit == Fit::Overrun && !keeps_frontier) {
            self.frontier = (at, fault.page);
            self.trigger = at;
        }
        let pages = (at - self.reached).max(0);
        let tick = lifetime.now() + pages;
        self.window
            .measure_share(pages, tick - self.seen_tick, lifetime.average_ticks());
        self.seen_tick = tick;
        self.reached += pages;

        let elapsed = fault.time - self.seen_time;
        if pages > 0 {
            self.seen_time = fault.time;
            self.idle_faults = 0;
        }
        let proves = fit == Fit::Hit && !self.is_proved && self.is_useful(fault.page);
        self.is_proved |= proves;
        Progress {
            pages,
            elapsed,
            proved: proves.then_some(self.path),
        }
    }

    /// Writes the last `pages` of a stride into the journal, as most of them never faulted.
    pub fn journal_progress(&self, pages: i64, journal: &mut Journal) {
        let from = self.reached - pages + 1;
        if self.reached >= LONG_STRIDE_PAGES {
            let from = if from <= LONG_STRIDE_PAGES { 0 } else { from };
            for page in self.stride_pages(from..=self.reached) {
                journal.forget(page);
            }
            return;
        }
        for page in self.stride_pages(from..=self.reached) {
            journal.confirm(page, self.journal_start);
        }
        // If the run ends in the batch that the guest has just entered, no fault will tell where.
        if pages > 0 && self.reached >= self.trigger {
            for page in self.stride_pages(self.reached + 1..=self.frontier.0) {
                journal.guess(page);
            }
        }
    }

    /// Credits the journal entries that the guest has passed on its way to `fault`.
    ///
    /// Those that were only fetched get nothing, or each overshoot would lengthen the sequence.
    pub fn reinforce(&mut self, fault: Page, journal: &mut Journal) {
        if self.path != Path::Journal || !self.is_proved {
            return;
        }
        if journal.position(self.reinforced.1) != Some(self.reinforced.0) {
            self.reinforced = (journal.position(fault).unwrap_or(self.reached), fault);
        }
        while let Some(next) = journal.after(self.reinforced.1)
            && next.0 <= self.reached
        {
            journal.reinforce(next.1);
            self.reinforced = next;
        }
    }

    fn adapt_window(&mut self, fit: Fit, at: i64) {
        let just_beyond = fit == Fit::Overrun && at - self.frontier.0 <= MAX_JOURNAL_GAP;
        if fit == Fit::Hit {
            self.window.grow();
        } else if just_beyond && self.path == Path::Journal {
            // The leader of interleaved streams passes the triggers of the others.
            self.window.grow_to(MAX_JOURNAL_GAP);
        } else if self.skips_trigger(at) {
            // The guest went by the trigger without touching it, so it skips other pages too.
            self.window.shrink();
        }
    }

    fn skips_trigger(&self, at: i64) -> bool {
        (self.reached + 1..at).contains(&self.trigger)
    }

    /// Whether a hit on `page` shows the stream useful. The journal has to outdo a stride.
    fn is_useful(&self, page: Page) -> bool {
        let jumped = page.0.abs_diff(self.first.0) / 2 > self.depth_pages(self.reached);
        self.reached - self.proof >= USEFUL_PAGES && (self.path != Path::Journal || jumped)
    }

    /// How far beyond the search a fault may land and still be the stream's.
    fn slack(&self) -> i64 {
        match self.path {
            Path::Stride { .. } => MAX_DEAD_STEPS,
            Path::Journal => {
                (self.horizon - self.trigger).clamp(MAX_JOURNAL_GAP, MAX_SLACK_ENTRIES)
            }
        }
    }

    fn stride_pages(&self, positions: RangeInclusive<i64>) -> impl Iterator<Item = Page> {
        positions.map_while(|at| self.path.stride_page(at))
    }
}
