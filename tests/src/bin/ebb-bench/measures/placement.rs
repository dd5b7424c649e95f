//! An SSD and a modelled hard disk together, against the SSD alone.

use std::time::Duration;

use anyhow::Result;
use ebb_images::kvm::{Content, Workload};
use ebb_tests::guest::LinuxGuest;

use super::Findings;
use crate::bench::Bench;
use crate::fixture::{Shape, VM};
use crate::paged::{Activity, Paged};
use crate::row::{Row, Series};
use crate::sample::Sample;
use crate::variant::Variant;

/// Work of 40 MB/s. No placement could hide a hard disk from a guest that outruns it.
const THINK: Duration = Duration::from_micros(100);
const HYBRID: Variant = Variant::Hybrid(&[]);
const MODEL: &str = "The hard disk is a file that `--model-hdd` slows to 8 ms a seek and 150 MB/s.";

fn share_row(work: &str, hybrid: &[Activity]) -> Row {
    let share = Series::of("Ebb", hybrid, Activity::hdd_write_percent);
    Row::value(
        format!("{work}: writes on the modelled hard disk"),
        "%",
        share,
    )
}

fn time_row(work: &str, unit: &'static str, hybrid: &[Activity], alone: &[Activity]) -> Row {
    let sides = [("with a modelled hard disk", hybrid), ("SSD alone", alone)];
    let pair = sides.map(|(label, runs)| Activity::pace(label, runs));
    Row::ratio(format!("{work}: time"), unit, pair)
}

fn paced_rewrites(shape: Shape, workload: Workload) -> Paged {
    let job = shape.touch(workload).write_percent(100).think(THINK);
    Paged {
        content: Content::Mix,
        ..Paged::new(shape, job)
    }
}

pub fn sweep(bench: &Bench) -> Result<Findings> {
    const WORK: &str = "A repeating sweep";
    let paged = paced_rewrites(Shape::of_mib(bench.scale(80, 32)), Workload::Sweep);
    let unplaced = Variant::Hybrid(&["--without", "placement"]);
    let [hybrid, alone, unplaced] = paged.compare(bench, [HYBRID, Variant::Default, unplaced])?;
    let off_share = Series::of("without placement", &unplaced, Activity::hdd_write_percent);
    let off_pace = Activity::pace("without placement", &unplaced);
    Ok(Findings {
        rows: vec![
            share_row(WORK, &hybrid).beside(off_share).at_least(60.0),
            time_row(WORK, "µs a visit", &hybrid, &alone)
                .beside(off_pace)
                .at_most(1.05),
        ],
        method: format!(
            "The guest rewrites mixed content in order over {}, and thinks for {THINK:?} after \
             each page. Its second pass counts. {MODEL}",
            paged.sizes()
        ),
    })
}

pub fn scattered(bench: &Bench) -> Result<Findings> {
    const WORK: &str = "Scattered writes";
    let paged = Paged {
        warm_up: None,
        ..paced_rewrites(Shape::of_mib(bench.scale(48, 32)), Workload::Uniform)
    };
    let [hybrid, alone] = paged.compare(bench, [HYBRID, Variant::Default])?;
    Ok(Findings {
        rows: vec![
            share_row(WORK, &hybrid).at_most(30.0),
            time_row(WORK, "µs a visit", &hybrid, &alone),
        ],
        method: format!(
            "The guest rewrites pages at random over {}, and thinks for {THINK:?} after each. The \
             count starts right after a fill in order, whose pages may be on the hard disk. {MODEL}",
            paged.sizes()
        ),
    })
}

pub fn linux_sweep(bench: &Bench) -> Result<Findings> {
    const WORK: &str = "A Linux guest's sweep";
    let (file_mib, limit) = bench.scale((160, "64M"), (64, "48M"));
    let rewrite = format!("dd if=/dev/urandom of=/tmp/data bs=1M count={file_mib} conv=notrunc");
    let image = LinuxGuest::initramfs()?.build()?;
    let mut qemu = LinuxGuest::qemu(&image, 1);
    qemu.args(["-m", "320M"]);
    let [hybrid, alone] = bench
        .once()
        .interleave([HYBRID, Variant::Default], |variant, _| {
            let daemon = variant.serve(1024, &[])?;
            let mut guest = LinuxGuest::boot(daemon.run(&["--name", VM, "--limit", limit], &qemu))?;
            guest.run(&format!("{rewrite} && {rewrite}"))?;
            let pages = Shape::of_mib(file_mib).pages();
            Activity::during(&daemon, || Sample::of_work(pages, || guest.run(&rewrite)))
        })?;
    Ok(Findings {
        rows: vec![
            share_row(WORK, &hybrid).at_least(60.0),
            time_row(WORK, "µs a page", &hybrid, &alone).at_most(1.05),
        ],
        method: format!(
            "One run each. Under `--limit {limit}`, emulated Linux overwrites a {file_mib} MiB file \
             on its tmpfs from `/dev/urandom`, which sets the pace. The third pass counts. {MODEL}"
        ),
    })
}
