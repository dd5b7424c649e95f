//! What a real program loses in a given RAM: under Ebb, and under the kernel's swap.

use anyhow::Result;
use ebb_programs::{Program, SCAN_BATCHES, SCAN_PERIOD, TRANSACTIONS, VISITS};

use super::Findings;
use crate::bench::Bench;
use crate::programs::case::{Case, Pattern};
use crate::programs::cell::{Cell, EXCESS_PERCENT, LEAST_READ_PERCENT};
use crate::programs::outcome::{FULL_SPEED, Outcome, RECOVERY_BATCHES, SETTLED, WINDOW};
use crate::programs::prediction;
use crate::programs::side::{Class, Side};
use crate::row::{Row, Series};

const A_BATCH: &str = "ms a batch";
/// What a hot set that fits may take, as a multiple of its time alone.
const NEARLY_ALONE: f64 = 1.15;

pub fn sqlite(bench: &Bench) -> Result<Findings> {
    let about = format!("SQLite keeps a table in memory. {}", method(bench));
    of_program(bench, Program::Sqlite, &about)
}

pub fn lua(bench: &Bench) -> Result<Findings> {
    let about = "As `sqlite`, but the records are Lua tables under the generational collector, and \
                 each transaction leaves garbage.";
    of_program(bench, Program::Lua, about)
}

pub fn rtree(bench: &Bench) -> Result<Findings> {
    let about = "As `sqlite`, but the records are places in an R*-tree. A read searches for nearest \
                 neighbours, and an update moves a place. Ebb is not tuned on this program.";
    of_program(bench, Program::Rtree, about)
}

pub fn hard_disk(bench: &Bench) -> Result<Findings> {
    let case = Case::new(bench, Program::Sqlite, Pattern::Hot).on_hard_disk();
    Ok(Findings {
        rows: rows_of(bench, case)?,
        method: format!(
            "As the hot third of `sqlite`, under `--ram {}M`, with the modelled hard disk as the \
             only disk.{}",
            case.ram_mib,
            bench.subject.caveat()
        ),
    })
}

/// Records the chosen workloads' traces if need be, and says where they are.
pub fn print_traces(bench: &Bench, program: Program) -> Result<()> {
    for &pattern in bench.programs.patterns() {
        let case = Case::new(bench, program, pattern);
        println!("{case}: {}", case.trace_file()?.canonicalize()?.display());
    }
    Ok(())
}

fn of_program(bench: &Bench, program: Program, about: &str) -> Result<Findings> {
    let mut rows = Vec::new();
    for &pattern in bench.programs.patterns() {
        rows.extend(rows_of(bench, Case::new(bench, program, pattern))?);
    }
    let method = format!("{about}{}", bench.subject.caveat());
    Ok(Findings { rows, method })
}

fn rows_of(bench: &Bench, case: Case) -> Result<Vec<Row>> {
    let trials = Trials::run(bench, case)?;
    let mut rows = trials.rows();
    if bench.programs.predict {
        rows.extend(trials.prediction()?);
    }
    Ok(rows)
}

/// One side's outcome in each repetition.
struct Column {
    side: Side,
    outcomes: Vec<Outcome>,
}

impl Column {
    fn new(side: Side) -> Self {
        let outcomes = Vec::new();
        Self { side, outcomes }
    }

    fn series(&self, value: impl Fn(&Outcome) -> f64) -> Series {
        Series::of(self.side.to_string(), &self.outcomes, value)
    }

    fn time(&self) -> Series {
        self.series(Outcome::millis)
    }

    fn time_with_notes(&self) -> Series {
        let notes = self.outcomes[0].notes().into_iter().enumerate();
        notes.fold(self.time(), |series, (index, (name, _, unit))| {
            series.noting(name, unit, &self.outcomes, |it| it.notes()[index].1)
        })
    }
}

struct Trials {
    case: Case,
    alone: Column,
    /// The fastest first.
    others: Vec<Column>,
}

impl Trials {
    /// The program alone goes first in each repetition, since the others are judged by it.
    fn run(bench: &Bench, case: Case) -> Result<Self> {
        let sides = bench.programs.sides(case, bench.kernel_pages);
        let mut alone = Column::new(Side::Alone);
        let mut others: Vec<_> = sides.into_iter().map(Column::new).collect();
        for seed in 1..=bench.long_repetitions {
            let case = case.seed(seed);
            let cell = |side, alone| {
                Cell {
                    bench,
                    case,
                    side,
                    alone,
                }
                .run()
            };
            let baseline = cell(Side::Alone, None)?;
            alone.outcomes.push(baseline);
            for column in &mut others {
                column
                    .outcomes
                    .push(cell(column.side, Some(baseline.batch))?);
            }
            let turn = others.len().min(1);
            others.rotate_left(turn);
        }
        others.sort_by(|a, b| a.time().median().total_cmp(&b.time().median()));
        Ok(Self {
            case,
            alone,
            others,
        })
    }

    fn those(&self, is_wanted: fn(Side) -> bool) -> impl Iterator<Item = &Column> {
        self.others.iter().filter(move |it| is_wanted(it.side))
    }

    fn rows(&self) -> Vec<Row> {
        let kernel = self.those(|side| matches!(side, Side::Kernel(_))).next();
        let best_pool = self
            .those(|side| matches!(side, Side::FixedPool(..)))
            .next();
        let mut rows: Vec<_> = self
            .others
            .iter()
            .map(|it| self.against_alone(it))
            .collect();
        for ebb in self.those(|side| matches!(side, Side::Ebb(_))) {
            if self.case.pattern == Pattern::Hot && !self.case.has_hard_disk {
                rows.push(self.waves(ebb));
            }
            rows.extend(kernel.iter().flat_map(|it| self.against_kernel(ebb, it)));
            rows.extend(best_pool.map(|pool| {
                let title = self.title("against the best fixed pool");
                Row::ratio(title, A_BATCH, [ebb.time(), pool.time()]).at_most(1.1)
            }));
            rows.push(self.stall(ebb));
        }
        if rows.is_empty() {
            rows.push(Row::value(
                self.case.to_string(),
                A_BATCH,
                self.alone.time_with_notes(),
            ));
        }
        rows
    }

    /// For one of the classes, since a VM that is alone on its host fares alike in both.
    fn prediction(&self) -> Result<Option<Row>> {
        let ebb = self.others.iter().find_map(|it| match it.side {
            Side::Ebb(class @ Class::BestEffort) => Some((it, class)),
            _ => None,
        });
        let Some((ebb, class)) = ebb else {
            return Ok(None);
        };
        let millis = prediction::millis(self.case, class, self.alone.outcomes[0].batch)?;
        let pair = [Series::plain("simulated", &[millis]), ebb.time()];
        Ok(Some(
            Row::ratio(self.title("the simulator's prediction"), A_BATCH, pair).between(0.75, 1.25),
        ))
    }

    fn title(&self, figure: &str) -> String {
        format!("{}: {figure}", self.case)
    }

    fn against_alone(&self, column: &Column) -> Row {
        let pair = [column.time_with_notes(), self.alone.time_with_notes()];
        let row = Row::ratio(self.case.to_string(), A_BATCH, pair);
        match (column.side, self.case.pattern) {
            (Side::Ebb(_), _) if self.case.has_hard_disk => row.at_most(1.3),
            (Side::Ebb(_), Pattern::Hot) => row.at_most(NEARLY_ALONE),
            _ => row,
        }
    }

    fn waves(&self, ebb: &Column) -> Row {
        let pair = [ebb.series(|it| it.timed_wave_millis), self.alone.time()];
        let title = self.title(&format!("the worst {WINDOW:?} of the timed batches"));
        Row::ratio(title, A_BATCH, pair).at_most(NEARLY_ALONE)
    }

    fn against_kernel(&self, ebb: &Column, kernel: &Column) -> Vec<Row> {
        let pair = |value: fn(&Outcome) -> f64| [ebb.series(value), kernel.series(value)];
        let speed = Row::speed(
            self.title("against the kernel"),
            A_BATCH,
            pair(Outcome::millis),
        );
        match self.case.pattern {
            Pattern::Zipf => {
                let waits = pair(|it| it.waits_a_batch);
                let waits = Row::ratio(self.title("waits"), "a batch", waits);
                vec![speed.at_least(0.7), waits.at_most(1.2)]
            }
            Pattern::Moving => {
                let times = pair(|it| it.recovery_secs.unwrap_or(f64::NAN));
                let recovery = Row::ratio(self.title("back to full speed"), "s", times);
                vec![speed, recovery.at_most(1.0)]
            }
            Pattern::Hot | Pattern::Scan => vec![speed],
        }
    }

    fn stall(&self, ebb: &Column) -> Row {
        let pair = [
            ebb.series(|it| it.reported_stall_percent.unwrap_or(f64::NAN)),
            Series::of("the guest's clock", &ebb.outcomes, |it| it.lost_percent),
        ];
        Row::ratio(self.title("reported stall"), "%", pair).between(0.75, 1.25)
    }
}

fn method(bench: &Bench) -> String {
    let case = Case::new(bench, Program::Sqlite, Pattern::Moving);
    format!(
        "It runs in ring 3 of a KVM guest, with a heap of {} MiB. A batch is {TRANSACTIONS} \
         transactions, timed by the guest's clock. Each reads and checks {VISITS} records, and one in \
         five updates one. With a hot third, one visit in 1,000 goes anywhere. The last third of a \
         run is timed; or the {} batches after a move; or whole periods of {SCAN_PERIOD} batches, \
         during {SCAN_BATCHES} of which every record is scanned. Between batches, untimed, every side waits while a fixed \
         loop shows that its core is slow. Repetitions: {}. Alone, the guest \
         has private huge pages. Ebb is held by `--ram`, which counts its pool. The kernel is held \
         between batches, untimed, by `MADV_PAGEOUT` of what an exact LRU would evict, going by a \
         trace of the same run. Its faster page size counts. A trial is void if its mean RAM by the \
         kernel's count is {EXCESS_PERCENT}% too large, or if the kernel reads less than \
         {LEAST_READ_PERCENT}% of that LRU's misses. Lost time is what the program does not need \
         alone. A run has settled at the first {WINDOW:?} within {SETTLED}× of its timed batches, \
         and its worst wave is the slowest {WINDOW:?} after that. Full speed is {RECOVERY_BATCHES} \
         batches in a row within {FULL_SPEED}× of their time alone.",
        case.setup.mib,
        case.batches_after_move(),
        bench.long_repetitions
    )
}
