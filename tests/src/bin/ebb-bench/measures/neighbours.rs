//! A guest that matters, beside one that thrashes.

use std::time::Duration;

use anyhow::{Result, ensure};
use ebb_images::kvm::{Content, Job, Report, Workload};
use ebb_protocol::control::VmStatus;
use ebb_tests::guest::TIMEOUT;

use super::Findings;
use crate::bench::{Bench, micros};
use crate::fixture::{Shape, VM};
use crate::row::{Row, Series};
use crate::variant::{OnOff, Variant};

const NEIGHBOUR: &str = "neighbour";
const OWN: Shape = Shape::of_mib(48);
const OTHER: Shape = Shape::of_mib(128);

#[derive(Clone, Copy)]
struct Host<'a> {
    flags: &'a [&'a str],
    qos: &'a [&'a str],
    /// Runs twice, and counts the second time.
    job: Job,
    neighbour_qos: &'a [&'a str],
    neighbour_job: Job,
}

struct Outcome {
    report: Report,
    stall: Duration,
    neighbour_swap_ins: u64,
    /// Of the guest bytes on disk at the end, the share of the guest that matters.
    disk_percent: f64,
}

impl Host<'_> {
    fn run(self, variant: Variant, seed: u64) -> Result<Outcome> {
        let daemon = variant.serve(1024, self.flags)?;
        let mut guest = OWN.boot_under(&daemon, VM, self.qos)?;
        let mut neighbour = OTHER.boot_under(&daemon, NEIGHBOUR, self.neighbour_qos)?;
        guest.run(OWN.fill(Content::Mix))?;
        neighbour.run(OTHER.fill(Content::Random))?;
        neighbour.start(self.neighbour_job.lasting(TIMEOUT).seed(seed))?;
        guest.run(self.job.seed(seed))?;

        let look = || anyhow::Ok([daemon.vm(VM)?, daemon.vm(NEIGHBOUR)?]);
        let before = look()?;
        let report = guest.run(self.job.seed(seed))?;
        let after = look()?;
        let neighbour_swap_ins = after[1].counts.loaded_pages - before[1].counts.loaded_pages;
        ensure!(
            neighbour_swap_ins > 0,
            "the trial is void: the neighbour did not page"
        );
        let [own_bytes, other_bytes] = after.each_ref().map(|vm: &VmStatus| vm.stored_bytes.ssd);
        Ok(Outcome {
            report,
            stall: Duration::from_nanos(after[0].counts.stalled_ns - before[0].counts.stalled_ns),
            neighbour_swap_ins,
            disk_percent: 100.0 * own_bytes as f64 / (own_bytes + other_bytes) as f64,
        })
    }

    fn on_and_off(self, bench: &Bench, technique: &'static str) -> Result<OnOff<Outcome>> {
        OnOff::run(bench, technique, |variant, seed| self.run(variant, seed))
    }
}

impl Outcome {
    fn p99_micros(&self) -> f64 {
        micros(self.report.p99)
    }

    fn neighbour_rate(&self) -> f64 {
        self.neighbour_swap_ins as f64 / self.report.elapsed.as_secs_f64()
    }

    fn stall_percent(&self) -> f64 {
        100.0 * self.stall.div_duration_f64(self.report.elapsed)
    }
}

pub fn priority(bench: &Bench) -> Result<Findings> {
    let span = Duration::from_millis(bench.scale(1500, 500));
    let think = Duration::from_micros(5);
    let host = Host {
        flags: &["--ram", "64M"],
        qos: &["--class", "lc"],
        job: OWN
            .touch(Workload::Zipf)
            .write_percent(10)
            .think(think)
            .lasting(span),
        neighbour_qos: &[],
        neighbour_job: OTHER.touch(Workload::Uniform).write_percent(30),
    };
    let sides = host.on_and_off(bench, "priority")?;
    let [share, share_without] = sides.pair(|outcome| outcome.disk_percent);
    Ok(Findings {
        rows: vec![
            Row::ratio(
                "LC's p99 beside a thrashing BE guest",
                "µs",
                sides.pair(Outcome::p99_micros),
            )
            .at_most(0.1),
            Row::value("LC's share of the disk", "%", share)
                .beside(share_without)
                .at_most(5.0),
            Row::ratio(
                "BE's swap-ins meanwhile",
                "pages a second",
                sides.pair(Outcome::neighbour_rate),
            ),
        ],
        method: format!(
            "Under `--ram 64M`, an LC guest makes Zipf visits over {} MiB, {think:?} apart, and a BE \
             guest makes random ones over {} MiB with no pause. {span:?} warm up, and {span:?} count.",
            OWN.mib, OTHER.mib
        ),
    })
}

pub fn throttle(bench: &Bench) -> Result<Findings> {
    let span = Duration::from_millis(bench.scale(1000, 300));
    let host = Host {
        flags: &["--pool", "0"],
        qos: &["--class", "lc", "--limit", "16M"],
        job: OWN.touch(Workload::Uniform).lasting(span),
        neighbour_qos: &["--limit", "32M"],
        neighbour_job: OTHER.touch(Workload::Sweep).write_percent(100),
    };
    let sides = host.on_and_off(bench, "throttle")?;
    Ok(Findings {
        rows: vec![
            Row::ratio(
                "Throttle: LC's p99 from SSD",
                "µs",
                sides.pair(Outcome::p99_micros),
            ),
            Row::ratio(
                "Throttle: BE's swap-ins",
                "pages a second",
                sides.pair(Outcome::neighbour_rate),
            ),
        ],
        method: format!(
            "With no pool, an LC guest faults at random from SSD for {span:?}, while a BE guest \
             rewrites incompressible pages in order. Each has a limit of its own."
        ),
    })
}

pub fn max_stall(bench: &Bench) -> Result<Findings> {
    const BOUND_PERCENT: f64 = 5.0;
    let span = Duration::from_millis(bench.scale(3000, 1000));
    let think = Duration::from_micros(50);
    let host = |qos| Host {
        flags: &["--ram", "64M"],
        qos,
        job: OWN.touch(Workload::Zipf).think(think).lasting(span),
        neighbour_qos: &[],
        neighbour_job: OTHER.touch(Workload::Uniform).think(4 * think),
    };
    let bound = format!("--max-stall={BOUND_PERCENT}%");
    let bounded_qos = [bound.as_str()];
    let [bounded, unbounded] = bench
        .interleave([host(&bounded_qos[..]), host(&[])], |host, seed| {
            host.run(Variant::Default, seed)
        })?;
    let pair = [
        Series::of("Ebb", &bounded, Outcome::stall_percent),
        Series::plain("the bound", &[BOUND_PERCENT]),
    ];
    let lost = |outcome: &Outcome| {
        let Report { ops, elapsed, .. } = outcome.report;
        100.0 * (1.0 - ops as f64 * think.div_duration_f64(elapsed))
    };
    let row = Row::ratio("Stall, against `--max-stall`", "%", pair)
        .beside(Series::of("by the guest's clock", &bounded, lost))
        .beside(Series::of(
            "with no bound",
            &unbounded,
            Outcome::stall_percent,
        ));
    Ok(Findings {
        rows: vec![row.at_most(1.1)],
        method: format!(
            "Two BE guests share `--ram 64M`. One, with `{bound}`, makes Zipf visits over {} MiB, \
             {think:?} apart; the other makes random ones over {} MiB. {span:?} warm up, and {span:?} \
             count. Stall is the daemon's count. The guest's clock counts all time not spent \
             thinking, so it adds the kernel's part of each fault, and sampling.",
            OWN.mib, OTHER.mib
        ),
    })
}
