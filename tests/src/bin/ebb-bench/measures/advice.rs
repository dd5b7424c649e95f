//! Whether `ebb advise` is right about real programs, and what being watched for it costs them.

use std::time::Duration;

use anyhow::{Context, Result};
use ebb_tests::MIB;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::program::{Command, Program, ProgramGuest};

use super::Findings;
use crate::bench::Bench;
use crate::fixture::VM;
use crate::programs::case::{Case, Pattern};
use crate::programs::cell::timed_vmm;
use crate::row::{Row, Series};

const PROGRAMS: [Program; 3] = [Program::Sqlite, Program::Lua, Program::Rtree];
const STALL: f64 = 0.1;
const SLICE: Duration = Duration::from_secs(1);

/// Each limit is this share of the last, and the search ends after so many.
const STEP: f64 = 0.9;
const MOST_STEPS: usize = 12;

/// What a program loses under one limit.
#[derive(Clone, Copy, Debug)]
struct Step {
    limit_mib: f64,
    lost: f64,
    reported: f64,
}

/// A program under Ebb, beside the same program alone.
struct Pair {
    case: Case,
    daemon: Daemon,
    paged: ProgramGuest,
    alone: ProgramGuest,
}

impl Pair {
    fn boot(bench: &Bench, case: Case) -> Result<Self> {
        let daemon = bench
            .subject
            .serve(4 * case.setup.ram_mib(), &["--pool", "0"])?;
        let mut private = timed_vmm(bench, case.setup);
        private.arg("--private");
        Ok(Self {
            paged: ProgramGuest::boot(
                daemon.run(&["--name", VM], &timed_vmm(bench, case.setup)),
                case.setup,
            )?,
            alone: ProgramGuest::boot(private, case.setup)?,
            case,
            daemon,
        })
    }

    /// Both run, since a program's speed changes with the updates that it has made.
    fn settle(&mut self, time: Duration) -> Result<()> {
        let (workload, batches) = (self.case.workload(), u64::MAX);
        self.alone.start(Command::Run {
            workload,
            batches,
            time,
        })?;
        self.paged.run_for(workload, time)?;
        self.alone.finish().map(drop)
    }

    /// The mean milliseconds of a batch, under Ebb and alone, and the stall that Ebb reports. The two take
    /// turns of this length, so that both meet the same changes in the host's speed.
    fn race(&mut self, turns: u32, turn: Duration) -> Result<([f64; 2], f64)> {
        let (mut times, before) = (
            [Vec::new(), Vec::new()],
            self.daemon.vm(VM)?.counts.stalled_ns,
        );
        // The program alone has shorter turns, and makes up for them before and after.
        let lead = turn * turns * 3 / 8;
        self.alone.run_for(self.case.workload(), lead)?;
        for _ in 0..turns {
            times[0].extend(self.paged.run_for(self.case.workload(), turn)?);
            // A longer pause would pass for a rest, in which Ebb watches nothing.
            times[1].extend(self.alone.run_for(self.case.workload(), turn / 4)?);
        }
        self.alone.run_for(self.case.workload(), lead)?;
        let stalled = Duration::from_nanos(self.daemon.vm(VM)?.counts.stalled_ns - before);
        let reported = stalled.div_duration_f64(times[0].iter().sum());
        let mean =
            |it: Vec<Duration>| 1e3 * it.iter().sum::<Duration>().as_secs_f64() / it.len() as f64;
        Ok((times.map(mean), reported))
    }

    fn under(&mut self, limit_mib: f64) -> Result<Step> {
        self.daemon
            .ebb(&["set", VM, "--limit", &format!("{limit_mib:.1}M")])?;
        self.settle(5 * SLICE)?;
        let ([paged, alone], reported) = self.race(8, SLICE / 2)?;
        let step = Step {
            limit_mib,
            lost: 1.0 - alone / paged,
            reported,
        };
        eprintln!("{}: {step:.3?}", self.case.setup.program);
        Ok(step)
    }
}

pub fn advice(bench: &Bench) -> Result<Findings> {
    let (mut rows, percent) = (Vec::new(), format!("{}%", 100.0 * STALL));
    let patterns = bench
        .programs
        .patterns()
        .iter()
        .filter(|it| matches!(it, Pattern::Hot | Pattern::Zipf));
    for (&pattern, program) in patterns.flat_map(|it| PROGRAMS.map(|program| (it, program))) {
        bench.check_interrupt()?;
        let mut pair = Pair::boot(bench, Case::new(bench, program, pattern))?;
        let advised = loop {
            match pair.daemon.advice(&["--max-stall", &percent])?.vms[0].needed_bytes {
                Some(bytes) => break bytes as f64 / MIB as f64,
                None => pair.settle(SLICE)?,
            }
        };
        // A guest that has lost huge pages gets them back only slowly, so the limit only falls.
        let first = pair.daemon.vm(VM)?.resident_bytes as f64 / MIB as f64 / STEP;
        let above = (1..)
            .map(|n| advised / STEP.powi(n))
            .take_while(|it| *it < first)
            .take(3);
        let mut limits = Vec::from_iter(above);
        limits.reverse();
        limits.extend((0..).map(|n| advised * STEP.powi(n)).take(MOST_STEPS));
        let mut steps: Vec<Step> = Vec::new();
        for limit_mib in limits {
            let is_over = |it: &Step| it.limit_mib <= advised && it.lost.min(it.reported) > STALL;
            if !steps.last().is_some_and(is_over) {
                steps.push(pair.under(limit_mib)?);
            }
        }
        rows.extend(rows_of(pair.case, advised, first, &steps)?);
    }
    Ok(Findings {
        rows,
        method: format!(
            "One run each. The program runs with no limit and no pool until `ebb advise --max-stall {percent}` \
             knows its need. Its limit then falls in steps of a tenth, through the advised one, until it loses \
             more than that both by its own clock and by Ebb's count. Each step settles for 5 s and is timed for \
             4 s, in turns with the same program alone, against which the loss is taken. The least \
             RAM is the smallest limit that met the stall by that measure.{}",
            bench.subject.caveat()
        ),
    })
}

fn rows_of(case: Case, advised: f64, unlimited_mib: f64, steps: &[Step]) -> Result<[Row; 2]> {
    let least = |label, loss: fn(&Step) -> f64| {
        let met = steps
            .iter()
            .filter(|it| loss(it) <= STALL)
            .map(|it| it.limit_mib);
        Series::plain(label, &[met.fold(unlimited_mib, f64::min)])
    };
    let there = steps
        .iter()
        .find(|it| it.limit_mib <= advised)
        .context("the advised limit was not tried")?;
    let title = |what| format!("{}, {:?}: {what}", case.setup.program, case.pattern);
    let pair = [
        Series::plain("advised", &[advised]),
        least("the least by its clock", |it| it.lost),
    ];
    Ok([
        Row::ratio(title("the advised RAM"), "MiB", pair)
            .beside(least("by Ebb's count", |it| it.reported))
            .between(0.75, 1.25),
        Row::value(
            title("the time lost there"),
            "%",
            Series::plain("by its clock", &[100.0 * there.lost]),
        )
        .beside(Series::plain("by Ebb's count", &[100.0 * there.reported]))
        .at_most(100.0 * STALL),
    ])
}

pub fn watching(bench: &Bench) -> Result<Findings> {
    let (mut rows, turns) = (Vec::new(), bench.scale(40, 2));
    for program in PROGRAMS {
        bench.check_interrupt()?;
        let mut pair = Pair::boot(bench, Case::new(bench, program, Pattern::Hot))?;
        pair.settle(bench.scale(20, 1) * SLICE)?;
        let ([paged, alone], _) = pair.race(turns, SLICE * 3 / 4)?;
        let sides = [
            Series::plain("Ebb", &[paged]),
            Series::plain("private huge pages", &[alone]),
        ];
        rows.push(
            Row::ratio(format!("{program} with no pressure"), "ms a batch", sides).at_most(1.02),
        );
    }
    Ok(Findings {
        rows,
        method: format!(
            "One run each of the hot third, with no limit. After 20 s, when the first survey begins, the program \
             takes {turns} turns under Ebb and as many on private huge pages, as in stock QEMU.{}",
            bench.subject.caveat()
        ),
    })
}
