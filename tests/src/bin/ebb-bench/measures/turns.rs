//! Guests that take turns to work, in a RAM that holds only some of them.

use std::time::Duration;

use anyhow::{Result, ensure};
use ebb_tests::MIB;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::program::{Command, Program, ProgramGuest, Setup, Workload};

use super::Findings;
use crate::bench::Bench;
use crate::programs::case::{Case, Pattern};
use crate::programs::cell::EXCESS_PERCENT;
use crate::programs::side::Class;
use crate::row::{Row, Series};

const GUESTS: u64 = 6;
const TIMED_ROUNDS: u64 = 2;

struct Turns<'a> {
    bench: &'a Bench,
    /// The guests have these in turn.
    setups: Vec<Setup>,
    /// How many work at once.
    busy: usize,
    turn: Duration,
}

/// Sums over timed turns.
#[derive(Default)]
struct Tally {
    turns: f64,
    time: Duration,
    /// The sum of the logarithms of each turn's milliseconds a batch, so that all programs count alike.
    log_millis: f64,
    batches: f64,
    waits: f64,
    /// At the end of each turn, with the pool.
    ram_mib: f64,
}

impl Tally {
    fn millis_a_batch(&self) -> f64 {
        1e3 * self.time.as_secs_f64() / self.batches
    }

    fn typical_millis(&self) -> f64 {
        (self.log_millis / self.turns).exp()
    }

    fn mean_ram_mib(&self) -> f64 {
        self.ram_mib / self.turns
    }
}

pub fn turns(bench: &Bench) -> Result<Findings> {
    let usual_turn = Duration::from_millis(bench.scale(4000, 100));
    let turns = Turns {
        bench,
        setups: vec![Case::new(bench, Program::Sqlite, Pattern::Hot).setup],
        busy: 1,
        turn: bench.programs.time().unwrap_or(usual_turn),
    };
    let ram_mib = GUESTS * turns.setups[0].mib / 3;
    let mut rows = Vec::new();
    let classes = bench.programs.classes();
    let (mut free, mut held) = (
        Vec::new(),
        Vec::from_iter(classes.iter().map(|_| Vec::new())),
    );
    for seed in 1..=bench.long_repetitions {
        free.push(turns.run(Class::BestEffort, None, seed)?);
        for (&class, tallies) in classes.iter().zip(&mut held) {
            tallies.push(turns.run(class, Some(ram_mib), seed)?);
        }
    }
    for (class, tallies) in classes.iter().zip(&held) {
        let pair = [
            series(&format!("Ebb, {}", class.name()), tallies),
            series("no budget", &free),
        ];
        let title = format!("{GUESTS} guests that take turns, in a third of their RAM");
        rows.push(Row::ratio(title, "ms a batch", pair).at_most(1.15));
    }
    Ok(Findings {
        rows,
        method: format!(
            "{GUESTS} guests hold different rows, as for the hot third of `sqlite`, under one daemon \
             with `--ram {ram_mib}M` or with no budget. Each in turn runs batches for {:?} while the \
             others halt. One round warms up, and {TIMED_ROUNDS} are timed, from each turn's first \
             batch.{}",
            turns.turn,
            bench.subject.caveat()
        ),
    })
}

pub fn third_busy(bench: &Bench) -> Result<Findings> {
    let setup = |program| Case::new(bench, program, Pattern::Hot).setup;
    let turns = Turns {
        bench,
        setups: [Program::Sqlite, Program::Lua, Program::Rtree]
            .map(setup)
            .into(),
        busy: 2,
        turn: bench
            .programs
            .time()
            .unwrap_or(Duration::from_millis(bench.scale(10_000, 100))),
    };
    let free = turns.run(Class::BestEffort, None, 1)?;
    let ram_mib = GUESTS * turns.setups[0].mib / 3;
    let held = turns.run(Class::BestEffort, Some(ram_mib), 1)?;
    let pair = [("Ebb", held), ("no budget", free)].map(|(label, tally)| {
        let tallies = [tally];
        Series::of(label, &tallies, Tally::typical_millis)
            .noting("RAM", "MiB", &tallies, |it| Some(it.mean_ram_mib()))
    });
    Ok(Findings {
        rows: vec![
            Row::ratio(
                "Real programs, a third of them busy, in a third of their RAM",
                "ms a batch",
                pair,
            )
            .at_most(1.05),
        ],
        method: format!(
            "One run each. {GUESTS} guests, two for each of SQLite, Lua and the R*-tree, have the hot third under \
             one daemon with `--ram {ram_mib}M` or with no budget. Two at a time run batches for {:?} while the \
             others halt. One round warms up, and {TIMED_ROUNDS} are timed, from each turn's first batch. The figure is \
             the geometric mean of the turns.{}",
            turns.turn,
            bench.subject.caveat()
        ),
    })
}

fn series(label: &str, tallies: &[Tally]) -> Series {
    Series::of(label, tallies, Tally::millis_a_batch)
        .noting("waits", "a turn", tallies, |it| Some(it.waits / it.turns))
        .noting("RAM", "MiB", tallies, |it| Some(it.mean_ram_mib()))
}

impl Turns<'_> {
    fn run(&self, class: Class, ram_mib: Option<u64>, seed: u64) -> Result<Tally> {
        let budget = ram_mib.map(|mib| format!("--ram={mib}M"));
        let flags = Vec::from_iter(budget.as_deref());
        let daemon = self
            .bench
            .subject
            .serve(2 * GUESTS * self.setups[0].ram_mib(), &flags)?;
        let boot = |(index, setup): (u64, &Setup)| {
            let (name, setup) = (format!("guest-{index}"), setup.seed(seed * GUESTS + index));
            let vmm = daemon.run(&["--name", &name, "--class", class.name()], &setup.vmm());
            Ok((name, ProgramGuest::boot(vmm, setup)?))
        };
        let mut guests = (0..GUESTS)
            .zip(self.setups.iter().cycle())
            .map(boot)
            .collect::<Result<Vec<_>>>()?;
        self.round(&daemon, &mut guests, &mut Tally::default())?;
        let mut tally = Tally::default();
        for _ in 0..TIMED_ROUNDS {
            self.round(&daemon, &mut guests, &mut tally)?;
        }
        let (budget, taken) = (
            budget.as_deref().unwrap_or("no budget"),
            tally.mean_ram_mib(),
        );
        let millis = tally.millis_a_batch();
        eprintln!(
            "turns; {}, {budget}: {millis:.2} ms a batch, RAM {taken:.0} MiB",
            class.name()
        );
        ensure!(
            ram_mib.is_none_or(|mib| taken <= mib as f64 * (1.0 + EXCESS_PERCENT / 100.0)),
            "the trial is void: the guests had {taken:.0} MiB of RAM under {budget}"
        );
        Ok(tally)
    }

    fn round(
        &self,
        daemon: &Daemon,
        guests: &mut [(String, ProgramGuest)],
        tally: &mut Tally,
    ) -> Result<()> {
        let memfds = guests.iter().map(|(_, guest)| guest.ram());
        let memfds = memfds.collect::<Result<Vec<_>>>()?;
        let mut waits = Vec::new();
        for busy in guests.chunks_mut(self.busy) {
            self.bench.check_interrupt()?;
            for (name, guest) in &mut *busy {
                waits.push(daemon.vm(name)?.counts.major_faults);
                guest.start(Command::Run {
                    workload: Workload::Hot,
                    batches: u64::MAX,
                    time: self.turn,
                })?;
            }
            for ((name, guest), waits_before) in busy.iter_mut().zip(waits.drain(..)) {
                let times = guest.finish()?;
                let waits = daemon.vm(name)?.counts.major_faults - waits_before;
                let resident = memfds.iter().map(|it| it.allocated_bytes());
                let resident_mib = resident.sum::<Result<u64>>()? as f64 / MIB as f64;
                let pool_bytes: u64 = daemon.status()?.vms.iter().map(|it| it.pool_bytes).sum();
                let pool_mib = pool_bytes as f64 / MIB as f64;
                if self.bench.programs.verbose {
                    eprintln!(
                        "  {name}: {} batches, {waits} waits; all guests: resident {resident_mib:.0} \
                     MiB, pool {pool_mib:.0} MiB",
                        times.len()
                    );
                }
                tally.turns += 1.0;
                tally.time += times.iter().sum();
                tally.batches += times.len() as f64;
                tally.waits += waits as f64;
                tally.log_millis +=
                    (1e3 * times.iter().sum::<Duration>().as_secs_f64() / times.len() as f64).ln();
                tally.ram_mib += resident_mib + pool_mib;
            }
        }
        Ok(())
    }
}
