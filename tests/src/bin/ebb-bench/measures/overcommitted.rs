//! A guest that matters, on a host whose guests have touched three times its RAM.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use ebb_images::kvm::{Content, Depth, Job, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::KvmGuest;

use super::Findings;
use crate::bench::{Bench, micros};
use crate::fixture::{Shape, VM, serve};
use crate::row::{Row, Series};

const GUESTS: u64 = 9;
const OVERCOMMIT: u64 = 3;
const BUSY_NEIGHBOURS: usize = 2;
const THINK: Duration = Duration::from_micros(5);
/// A busy neighbour halts between bursts, since one that spun would take the guest's core.
const BURST_VISITS: u64 = 50;
const BURST_PAUSE: Duration = Duration::from_millis(25);

#[derive(Clone, Copy)]
struct Load {
    shape: Shape,
    span: Duration,
}

struct Outcome {
    p99_micros: f64,
    own_swap_ins: u64,
    neighbour_swap_ins: u64,
}

pub fn latency_critical(bench: &Bench) -> Result<Findings> {
    let (mib, millis) = bench.scale((64, 5000), (16, 300));
    let (shape, span) = (Shape::of_mib(mib), Duration::from_millis(millis));
    let load = Load { shape, span };
    let [crowded, alone] = bench.interleave([true, false], |has_neighbours, seed| {
        load.run(has_neighbours, seed)
    })?;
    let p99 = |label, runs: &[Outcome]| Series::of(label, runs, |run| run.p99_micros);
    let judged = p99("overcommitted", &crowded)
        .noting("swapped in", "pages", &crowded, |run| {
            Some(run.own_swap_ins as f64)
        })
        .noting("by its neighbours", "pages", &crowded, |run| {
            Some(run.neighbour_swap_ins as f64)
        });
    let title = "LC's p99 on a host overcommitted three times";
    Ok(Findings {
        rows: vec![Row::ratio(title, "µs", [judged, p99("alone", &alone)]).at_most(1.1)],
        method: format!(
            "{GUESTS} guests fill {mib} MiB each under `--ram {}M`, all with different pages. One is \
             LC, and makes Zipf visits {THINK:?} apart, each of which checks a whole page; one in ten \
             writes. The others are BE, half with text and half with incompressible pages. \
             {BUSY_NEIGHBOURS} of them make {BURST_VISITS} such visits every {BURST_PAUSE:?}, and the \
             rest are idle. {span:?} warm up, and {span:?} count. The baseline is the LC guest alone \
             under the same daemon.",
            load.ram_mib()
        ),
    })
}

impl Load {
    fn ram_mib(self) -> u64 {
        GUESTS * self.shape.mib / OVERCOMMIT
    }

    fn visits(self) -> Job {
        let job = self.shape.touch(Workload::Zipf);
        job.depth(Depth::Full).write_percent(10)
    }

    fn run(self, has_neighbours: bool, seed: u64) -> Result<Outcome> {
        let (shape, ram) = (self.shape, format!("{}M", self.ram_mib()));
        let daemon = serve(2 * GUESTS * shape.ram_mib(), &["--ram", &ram])?;
        let mut guest = shape.boot_under(&daemon, VM, &["--class", "lc"])?;
        guest.run(shape.fill(Content::Text))?;
        let mut neighbours = Vec::new();
        let contents = [Content::Text, Content::Random].into_iter().cycle();
        for (number, content) in (2..=GUESTS).zip(contents).filter(|_| has_neighbours) {
            let mut neighbour = shape.boot_under(&daemon, &format!("be{number}"), &[])?;
            neighbour.run(shape.fill(content).seed(number))?;
            neighbours.push(neighbour);
        }

        let is_over = &AtomicBool::new(false);
        let outcome = thread::scope(|scope| {
            let busy = neighbours.iter_mut().take(BUSY_NEIGHBOURS);
            let busy = busy.map(|it| scope.spawn(move || self.work_lightly(it, is_over)));
            let busy: Vec<_> = busy.collect();
            let outcome = self.measure(&daemon, &mut guest, seed);
            is_over.store(true, Relaxed);
            for thread in busy {
                thread.join().expect("a neighbour's driver panicked")?;
            }
            outcome
        })?;
        ensure!(
            outcome.neighbour_swap_ins > 0 || !has_neighbours,
            "the trial is void: the neighbours did not page"
        );
        Ok(outcome)
    }

    /// Each burst has a seed of its own, and so other hot pages, which keeps the pager at work.
    fn work_lightly(self, neighbour: &mut KvmGuest, is_over: &AtomicBool) -> Result<()> {
        for seed in (1..).take_while(|_| !is_over.load(Relaxed)) {
            neighbour.run(self.visits().ops(BURST_VISITS).seed(seed))?;
            thread::sleep(BURST_PAUSE);
        }
        Ok(())
    }

    fn measure(self, daemon: &Daemon, guest: &mut KvmGuest, seed: u64) -> Result<Outcome> {
        let job = self.visits().think(THINK).lasting(self.span).seed(seed);
        let swap_ins = || {
            let mut pages = [0, 0];
            for vm in daemon.status()?.vms {
                pages[usize::from(vm.name.as_str() != VM)] += vm.counts.loaded_pages;
            }
            anyhow::Ok(pages)
        };
        guest.run(job)?;
        let before = swap_ins()?;
        let report = guest.run(job)?;
        let after = swap_ins()?;
        Ok(Outcome {
            p99_micros: micros(report.p99),
            own_swap_ins: after[0] - before[0],
            neighbour_swap_ins: after[1] - before[1],
        })
    }
}
