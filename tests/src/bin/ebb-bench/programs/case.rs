//! A program, what it does, and the RAM that it is given.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use ebb_programs::{SCAN_BATCHES, SCAN_PERIOD};
use ebb_tests::guest::program::{Command, Program, Setup, Workload};
use ebb_tests::page_trace::PageTrace;

use crate::bench::Bench;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Pattern {
    /// A hot third, in half of the program's RAM
    Hot,
    /// Zipf visits, in two thirds
    Zipf,
    /// The hot third gives way to another
    Moving,
    /// A periodic scan of everything, beside the hot third
    Scan,
}

#[derive(Clone, Copy)]
pub struct Case {
    pub setup: Setup,
    pub pattern: Pattern,
    pub ram_mib: u64,
    /// Whether Ebb has the modelled hard disk in place of an SSD.
    pub has_hard_disk: bool,
    is_quick: bool,
}

impl Case {
    pub fn new(bench: &Bench, program: Program, pattern: Pattern) -> Self {
        let mib = bench.scale(188, 32);
        Self {
            setup: Setup::new(program, mib),
            pattern,
            ram_mib: match pattern {
                Pattern::Zipf => mib * 2 / 3,
                Pattern::Hot | Pattern::Moving | Pattern::Scan => mib / 2,
            },
            has_hard_disk: false,
            is_quick: bench.is_quick,
        }
    }

    /// With only the modelled hard disk, and RAM for the hot third and the compressed rest.
    pub fn on_hard_disk(self) -> Self {
        Self {
            ram_mib: self.setup.mib * 4 / 5,
            has_hard_disk: true,
            ..self
        }
    }

    pub fn seed(self, seed: u64) -> Self {
        let setup = self.setup.seed(seed);
        Self { setup, ..self }
    }

    pub fn workload(self) -> Workload {
        match self.pattern {
            Pattern::Hot | Pattern::Moving => Workload::Hot,
            Pattern::Zipf => Workload::Zipf,
            Pattern::Scan => Workload::Scan,
        }
    }

    /// How long Ebb runs it. The last third of the hot workload begins 30 s after the start.
    pub fn time_under_ebb(self) -> Duration {
        Duration::from_secs(match self.pattern {
            _ if self.is_quick => 1,
            Pattern::Hot => 45,
            Pattern::Zipf | Pattern::Moving => 21,
            Pattern::Scan => 15,
        })
    }

    pub fn time_alone(self) -> Duration {
        Duration::from_secs(if self.is_quick { 1 } else { 9 })
    }

    /// How many batches are timed after the hot set has moved.
    pub fn batches_after_move(self) -> u64 {
        if self.is_quick { 50 } else { 300 }
    }

    /// Whether this many timed batches are all that the workload calls for.
    pub fn is_whole(self, batches: u64) -> bool {
        match self.pattern {
            Pattern::Hot | Pattern::Zipf => true,
            Pattern::Moving => batches == self.batches_after_move(),
            Pattern::Scan => batches.is_multiple_of(SCAN_PERIOD),
        }
    }

    /// How many batches the kernel runs, or runs before the move. An exact LRU settles early in them.
    pub fn traced_batches(self) -> u64 {
        match self.pattern {
            Pattern::Scan => SCAN_BATCHES + SCAN_PERIOD,
            _ if self.is_quick => 100,
            Pattern::Hot => 600,
            Pattern::Zipf => 250,
            Pattern::Moving => 200,
        }
    }

    /// When the kernel's unused read-ahead leaves, as `ebb-test-vmm` takes it. Each case has what suits
    /// the kernel: the neighbours of a Zipf visit are seldom wanted later, and those in a hot set are.
    pub fn read_ahead(self) -> &'static str {
        match self.pattern {
            Pattern::Zipf => "first",
            Pattern::Hot | Pattern::Moving | Pattern::Scan => "in-turn",
        }
    }

    /// The file with the pages that the kernel's run touches. It is recorded if need be.
    pub fn trace_file(self) -> Result<PathBuf> {
        let run = |batches| Command::Run {
            workload: self.workload(),
            batches,
            time: Duration::MAX,
        };
        let mut commands = vec![run(self.traced_batches())];
        if self.pattern == Pattern::Moving {
            commands.extend([Command::Move, run(self.batches_after_move())]);
        }
        PageTrace::cached_file(self.setup, &commands)
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let pattern = match self.pattern {
            Pattern::Hot => "a hot third",
            Pattern::Zipf => "Zipf visits",
            Pattern::Moving => "a hot third that moves",
            Pattern::Scan => "a scan beside a hot third",
        };
        write!(
            f,
            "{}, {pattern}, in {} MiB",
            self.setup.program, self.ram_mib
        )?;
        if self.has_hard_disk {
            f.write_str(" and a hard disk")?;
        }
        Ok(())
    }
}
