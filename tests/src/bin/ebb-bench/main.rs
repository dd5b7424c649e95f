//! Measures Ebb beside its baselines, and writes a table and plots.

mod bare_disk;
mod bench;
mod busy_cores;
mod fixture;
mod fleet;
mod kernel_settings;
mod kernel_swap;
mod machine;
mod measures;
mod nested;
mod orders;
mod paged;
mod plan;
mod plot;
mod pool_estimate;
mod programs;
mod report;
mod round_trip;
mod row;
mod sample;
mod steady_state;
mod subject;
mod trace;
mod usage;
mod variant;

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::Parser;

use bench::Bench;
use kernel_settings::PageSize;
use measures::{MEASURES, Measure};
use programs::options::Options;
use report::Report;
use subject::Subject;

/// Measures Ebb beside its baselines. Those against the kernel's swap need root: they turn on a swap
/// file of their own for a few seconds at a time.
#[derive(Parser)]
struct Args {
    /// The groups or single measures to run [default: all]
    names: Vec<String>,
    /// List the groups and their measures
    #[arg(long)]
    list: bool,
    /// How often to run each side of each measure [default: 3, and 1 for real programs]
    #[arg(long, short, value_parser = clap::value_parser!(u64).range(1..))]
    repetitions: Option<u64>,
    /// Use small guests and short runs, to check that the measures work
    #[arg(long)]
    quick: bool,
    /// Save time by giving the kernel only these pages, and not looking for its best setting
    #[arg(long, value_name = "SIZE")]
    kernel_pages: Option<PageSize>,
    /// The folder for the table and the plots
    #[arg(long, value_name = "DIR", default_value = "target/bench")]
    out: PathBuf,
    /// Measure nothing, but record the page trace of Redis anew, into this file
    #[arg(long, value_name = "FILE", exclusive = true)]
    record_trace: Option<PathBuf>,
    /// Measure nothing, but record the page traces of the chosen real programs, and name their files
    #[arg(long)]
    program_traces: bool,
    /// Another build's `ebb`, for the group `against` to run beside this one
    #[arg(long, value_name = "PATH")]
    against: Option<PathBuf>,
    #[command(flatten)]
    subject: Subject,
    #[command(flatten)]
    programs: Options,
}

fn main() -> Result<()> {
    let args = Args::parse();
    if let Some(file) = &args.record_trace {
        return trace::record(file);
    }
    let mut chosen = choose(&args.names)?;
    if args.list {
        let widths = chosen.iter().map(|measure| measure.group.len());
        let width: usize = widths.max().unwrap_or_default();
        for measure in chosen {
            println!("{:<width$}  {}", measure.group, measure.name);
        }
        return Ok(());
    }
    if args.names.is_empty() && args.against.is_none() {
        chosen.retain(|measure| !measure.needs_other_build());
    }
    let bench = Bench {
        repetitions: args.repetitions.unwrap_or(3),
        long_repetitions: args.repetitions.unwrap_or(1),
        is_quick: args.quick,
        kernel_pages: args.kernel_pages,
        subject: args.subject,
        against: args.against,
        programs: args.programs,
    };
    if args.program_traces {
        let mut programs = chosen.iter().filter_map(|it| it.name.parse().ok());
        return programs.try_for_each(|program| measures::print_traces(&bench, program));
    }
    bench::catch_signals()?;
    let mut report = Report::new(&args.out, machine::describe(&bench)?)?;
    for measure in chosen {
        let start = Instant::now();
        let outcome = (measure.run)(&bench);
        bench.check_interrupt()?;
        let seconds = start.elapsed().as_secs_f64();
        eprintln!("{} took {seconds:.1} s", measure.name);
        report.add(measure.name, outcome)?;
    }
    print!("{report}");
    eprintln!("The table and the plots are in {}", args.out.display());
    ensure!(report.is_whole(), "not every measure could be taken");
    Ok(())
}

fn choose(names: &[String]) -> Result<Vec<&'static Measure>> {
    for name in names {
        let is_known = MEASURES.iter().any(|measure| measure.answers_to(name));
        ensure!(
            is_known,
            "there is no group or measure {name:?}; see --list"
        );
    }
    let is_chosen =
        |measure: &&Measure| names.is_empty() || names.iter().any(|name| measure.answers_to(name));
    Ok(MEASURES.iter().filter(is_chosen).collect())
}
