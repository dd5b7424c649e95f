//! Ebb and the kernel's swap in the same RAM, evicting while they fault.

use anyhow::Result;
use ebb_images::kvm::{Content, PAGE_BYTES, Visit};
use ebb_tests::MIB;

use super::Findings;
use crate::bench::Bench;
use crate::fixture::Shape;
use crate::kernel_settings::Advice;
use crate::row::{Row, Series};
use crate::steady_state::{Outcome, SteadyState};
use crate::{orders, trace};

const PAGES_A_MIB: u64 = MIB / PAGE_BYTES;

pub fn zipf(bench: &Bench) -> Result<Findings> {
    let shape = Shape::of_mib(bench.scale(128, 48));
    let pages = u32::try_from(shape.pages())?;
    let visits = 10 * pages as usize;
    let state = of_text(shape, shape.mib / 2);
    let order = |seed| orders::zipf(pages, visits, seed);
    Ok(Findings {
        rows: vec![speed(
            bench,
            "Zipf, steadily at half its RAM",
            state,
            order,
        )?],
        method: format!(
            "The guest makes {visits} Zipf visits over {} MiB of text, and one in ten rewrites its \
             page. {}",
            shape.mib,
            method(state)
        ),
    })
}

pub fn redis_trace(bench: &Bench) -> Result<Findings> {
    let mut visits = trace::redis();
    visits.truncate(bench.scale(visits.len(), visits.len() / 5));
    let mut pages: Vec<_> = visits.iter().map(|it| u64::from(it.page())).collect();
    pages.sort_unstable();
    pages.dedup();
    let shape = Shape::of_mib(pages.last().map_or(0, |last| last / PAGES_A_MIB) + 1);
    let touched_mib = pages.len() as u64 / PAGES_A_MIB;
    let state = of_text(shape, touched_mib / 2);
    let title = "Redis's recorded trace, steadily at half its RAM";
    Ok(Findings {
        rows: vec![speed(bench, title, state, |_| visits.clone())?.at_least(2.0)],
        method: format!(
            "The guest replays {} faults that a Linux guest took, in 16 MiB of RAM, while \
             `redis-benchmark` drove Redis. They touch {touched_mib} MiB of {} MiB, at their \
             guest-physical places. No part is replayed twice, there is no pause between visits, \
             and the content is synthetic text. {}",
            visits.len(),
            shape.mib,
            method(state)
        ),
    })
}

pub fn reads_only(bench: &Bench) -> Result<Findings> {
    let shape = Shape::of_mib(bench.scale(96, 48));
    let state = SteadyState {
        shape,
        ram_mib: shape.mib / 4,
        content: Content::Random,
        starts_evicted: true,
    };
    let pages = u32::try_from(shape.pages())?;
    let visits = bench.scale(2, 1) * pages as usize;
    let trial = |side, seed| state.run(side, &orders::uniform_reads(pages, visits, seed), seed);
    let share = Outcome::written_percent;
    let ([ebb], kernel) = bench.against_kernel(["be"], &[Advice::Random], share, trial)?;
    let series = |label: String, trials: &[Outcome]| {
        let series = Series::of(label, trials, share).with_time(trials, |it| it.sample);
        with_ram(series, trials)
    };
    let title = "A guest that only reads: evicted bytes written again";
    let row = Row::value(title, "%", series("Ebb".to_owned(), &ebb));
    Ok(Findings {
        rows: vec![row.beside_all(kernel.ranked(series)).at_most(2.0)],
        method: format!(
            "The guest fills {} MiB with incompressible pages, is evicted whole, and makes {visits} \
             reads at random. The figure is all bytes written to the swap file, cleaning included, \
             over the bytes evicted; for the kernel, `pswpout` over `pswpin`. {}",
            shape.mib,
            method(state)
        ),
    })
}

fn of_text(shape: Shape, ram_mib: u64) -> SteadyState {
    SteadyState {
        shape,
        ram_mib,
        content: Content::Text,
        starts_evicted: false,
    }
}

fn speed(
    bench: &Bench,
    title: &str,
    state: SteadyState,
    order: impl Fn(u64) -> Vec<Visit>,
) -> Result<Row> {
    let trial = |side, seed| state.run(side, &order(seed), seed);
    let cost = |outcome: &Outcome| outcome.sample.micros;
    let ([be, lc], kernel) = bench.against_kernel(["be", "lc"], &[Advice::Random], cost, trial)?;
    let series = |label: String, trials: &[Outcome]| {
        with_ram(Series::timed(label, trials, |it| it.sample), trials)
    };
    let [be, lc] = [("Ebb", be), ("Ebb, lc", lc)].map(|(label, it)| series(label.into(), &it));
    Ok(Row::speed_against_first(title, "µs a visit", be, kernel.ranked(series)).beside(lc))
}

fn with_ram(series: Series, trials: &[Outcome]) -> Series {
    let mib = |bytes| Some(bytes as f64 / MIB as f64);
    let series = series.noting("RAM", "MiB", trials, |it| mib(it.mean_ram_bytes));
    series.noting("loaded", "MiB", trials, |it| {
        mib(it.loaded_pages * PAGE_BYTES)
    })
}

fn method(state: SteadyState) -> String {
    format!(
        "Each visit checks its whole page. The first half of the visits warms up, and the second is \
         timed. Each side has {} MiB of RAM, and its measured mean is shown. Ebb is held by `--ram`, \
         which counts its pool. There is no cgroup, so the kernel is held by a thread in the VMM: \
         every 20 ms it gives `MADV_PAGEOUT` the pages that an exact LRU would evict. It counts the \
         swap cache and read-ahead, by `mincore`, and maps a victim that is only in that cache to \
         page it out again. Unused read-ahead leaves every tenth round. \
         The guest never waits for that thread, whose work is in the CPU figure.",
        state.ram_mib
    )
}
