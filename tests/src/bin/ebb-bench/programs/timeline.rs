//! Runs a case's batches about a second at a time, and notes what the pager has done after each stretch.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use ebb_programs::{SCAN_BATCHES, SCAN_PERIOD};
use ebb_tests::MIB;
use ebb_tests::guest::program::{Command, ProgramGuest};

use super::case::{Case, Pattern};
use crate::bench::Bench;

const STRETCH: Duration = Duration::from_secs(1);
/// A run of a fixed number of batches is cut into stretches of this many.
const STRETCH_BATCHES: u64 = 50;
/// In a cell of a given time, a fixed number of batches is cut short after this many times as long.
const PATIENCE: u32 = 2;

/// What the pager says. Counts run from any start.
#[derive(Clone, Copy, Default)]
pub struct Reading {
    pub faults: u64,
    /// Faults that had to wait for an evicted page.
    pub waits: u64,
    pub read_pages: u64,
    pub resident_bytes: u64,
    pub pool_bytes: u64,
    pub stalled: Option<Duration>,
}

pub struct Stretch {
    /// The time of each batch, by the guest's clock.
    pub times: Vec<Duration>,
    pub before: Reading,
    pub after: Reading,
}

impl Stretch {
    pub fn time(&self) -> Duration {
        self.times.iter().sum()
    }

    /// The share of that time which the pager counts as lost.
    pub fn reported_stall(&self) -> Option<f64> {
        let stalled = self.after.stalled?.saturating_sub(self.before.stalled?);
        Some(stalled.div_duration_f64(self.time()).min(1.0))
    }

    pub fn growth(&self, count: fn(&Reading) -> u64) -> f64 {
        count(&self.after).saturating_sub(count(&self.before)) as f64
    }
}

impl fmt::Display for Stretch {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let batches = self.times.len() as f64;
        let mib = |bytes| bytes as f64 / MIB as f64;
        write!(
            f,
            "{:7.2} ms a batch, resident {:5.1} MiB, pool {:5.1} MiB; a batch: {:6.1} faults, \
             {:6.1} waits, {:6.1} pages read",
            1e3 * self.time().as_secs_f64() / batches,
            mib(self.after.resident_bytes),
            mib(self.after.pool_bytes),
            self.growth(|it| it.faults) / batches,
            self.growth(|it| it.waits) / batches,
            self.growth(|it| it.read_pages) / batches,
        )?;
        let stall = self.reported_stall();
        stall.map_or(Ok(()), |it| {
            write!(f, "; stall reported {:.1}%", 100.0 * it)
        })
    }
}

/// How long a run is.
#[derive(Clone, Copy)]
pub enum Length {
    /// At least this long by the guest's clock.
    Time(Duration),
    /// Just the batches of the case's trace.
    Traced,
}

pub struct Timeline {
    pub stretches: Vec<Stretch>,
    /// The stretches whose batches are timed. After a move, the rest only show the recovery.
    pub timed: Range<usize>,
}

impl Timeline {
    /// The time of each batch of these stretches.
    pub fn times(stretches: &[Stretch]) -> Vec<Duration> {
        stretches.iter().flat_map(|it| &it.times).copied().collect()
    }
}

pub struct Recorder<'a, F> {
    pub bench: &'a Bench,
    pub case: Case,
    pub guest: &'a mut ProgramGuest,
    /// The time of a batch of the program alone, once that is known.
    pub alone: Option<Duration>,
    pub read: F,
}

impl<F: FnMut(&mut ProgramGuest) -> Result<Reading>> Recorder<'_, F> {
    pub fn record(mut self, length: Length) -> Result<Timeline> {
        let mut stretches = Vec::new();
        let timed = match self.case.pattern {
            Pattern::Hot | Pattern::Zipf => self.steadily(&mut stretches, length)?,
            Pattern::Moving => self.with_move(&mut stretches, length)?,
            Pattern::Scan => self.with_scans(&mut stretches, length)?,
        };
        Ok(Timeline { stretches, timed })
    }

    /// The last third is timed.
    fn steadily(&mut self, all: &mut Vec<Stretch>, length: Length) -> Result<Range<usize>> {
        match length {
            Length::Time(time) => self.run_until(all, time)?,
            Length::Traced => self.run_batches(all, self.case.traced_batches(), length)?,
        }
        Ok(all.len() * 2 / 3..all.len())
    }

    /// The hot set moves half way, and the same number of batches is timed after that on every side.
    fn with_move(&mut self, all: &mut Vec<Stretch>, length: Length) -> Result<Range<usize>> {
        match length {
            Length::Time(time) => self.run_until(all, time / 2)?,
            Length::Traced => self.run_batches(all, self.case.traced_batches(), length)?,
        }
        self.guest.move_hot_set()?;
        if self.bench.programs.verbose {
            eprintln!("  the hot set moves");
        }
        let first = all.len();
        self.run_batches(all, self.case.batches_after_move(), length)?;
        let timed = first..all.len();
        if let Length::Time(time) = length {
            let moved_at: Duration = all[..first].iter().map(Stretch::time).sum();
            self.run_until(all, moved_at + time / 2)?;
        }
        Ok(timed)
    }

    /// The first scan warms up. Whole periods follow, of which the later half is timed.
    fn with_scans(&mut self, all: &mut Vec<Stretch>, length: Length) -> Result<Range<usize>> {
        self.run_batches(all, SCAN_BATCHES, length)?;
        let mut starts = Vec::new();
        loop {
            starts.push(all.len());
            self.run_batches(all, SCAN_PERIOD, length)?;
            if !matches!(length, Length::Time(time) if elapsed(all) < time) {
                return Ok(starts[starts.len() / 2]..all.len());
            }
        }
    }

    fn run_until(&mut self, all: &mut Vec<Stretch>, end: Duration) -> Result<()> {
        while elapsed(all) < end {
            self.run_stretch(all, u64::MAX, STRETCH.min(end))?;
        }
        Ok(())
    }

    fn run_batches(&mut self, all: &mut Vec<Stretch>, mut left: u64, length: Length) -> Result<()> {
        // The program alone is what the others are judged by, so it always finishes.
        let (first, is_paged) = (all.len(), self.alone.is_some());
        while left > 0 {
            left -= match length {
                Length::Time(time) if is_paged && elapsed(&all[first..]) > PATIENCE * time => break,
                Length::Time(_) => self.run_stretch(all, left, STRETCH)?,
                Length::Traced => {
                    self.run_stretch(all, left.min(STRETCH_BATCHES), Duration::MAX)?
                }
            };
        }
        Ok(())
    }

    /// Returns how many batches it had.
    fn run_stretch(&mut self, all: &mut Vec<Stretch>, batches: u64, time: Duration) -> Result<u64> {
        self.bench.check_interrupt()?;
        let before = match all.last() {
            Some(last) => last.after,
            None => (self.read)(self.guest)?,
        };
        let times = self.guest.obey(Command::Run {
            workload: self.case.workload(),
            batches,
            time,
        })?;
        let after = (self.read)(self.guest)?;
        let stretch = Stretch {
            times,
            before,
            after,
        };
        let batches = u32::try_from(stretch.times.len())?;
        if self.bench.programs.verbose {
            let lost = |alone: Duration| 1.0 - (alone * batches).div_duration_f64(stretch.time());
            let lost = self
                .alone
                .map(|it| format!(", lost {:.1}%", 100.0 * lost(it)));
            let now = (elapsed(all) + stretch.time()).as_secs_f64();
            eprintln!("  {now:5.1} s: {stretch}{}", lost.unwrap_or_default());
        }
        all.push(stretch);
        Ok(batches.into())
    }
}

fn elapsed(stretches: &[Stretch]) -> Duration {
    stretches.iter().map(Stretch::time).sum()
}
