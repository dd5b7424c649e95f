//! Replacement, prefetch, packing and flash wear, each on and off.

use std::time::Duration;

use anyhow::Result;
use ebb_images::kvm::{Content, Workload};

use super::Findings;
use crate::bench::Bench;
use crate::fixture::Shape;
use crate::paged::{Activity, Paged};
use crate::row::{Row, Series};
use crate::variant::Variant;

const PER_VISIT: &str = "µs a visit";

fn shape(bench: &Bench) -> Shape {
    Shape::of_mib(bench.scale(48, 32))
}

pub fn reuse(bench: &Bench) -> Result<Findings> {
    let (shape, passes) = (shape(bench), bench.scale(12, 2));
    let paged = Paged {
        class: "lc",
        ..Paged::new(shape, shape.touch(Workload::Zipf).passes(passes))
    };
    let pair = paged.on_and_off(bench, "reuse")?.pair(Activity::swap_ins);
    Ok(Findings {
        rows: vec![Row::ratio("Swap-ins, against the clock", "pages", pair).at_most(0.8)],
        method: format!(
            "Zipf reads, with hot pages scattered among the cold, over {}, evicted to the pool. \
             {passes} visits a page warm up, and as many are counted.",
            paged.sizes()
        ),
    })
}

pub fn clean_preference(bench: &Bench) -> Result<Findings> {
    let shape = shape(bench);
    let job = shape.touch(Workload::Zipf).write_percent(10);
    let paged = Paged::new(shape, job.passes(bench.scale(3, 1)));
    let sides = paged.on_and_off(bench, "clean-preference")?;
    Ok(Findings {
        rows: vec![
            Row::ratio(
                "Clean victims first: writes",
                "MiB",
                sides.pair(Activity::ssd_written_mib),
            ),
            Row::ratio(
                "Clean victims first: swap-ins",
                "pages",
                sides.pair(Activity::swap_ins),
            ),
        ],
        method: format!("Zipf visits over {}; one in ten writes.", paged.sizes()),
    })
}

pub fn strides(bench: &Bench) -> Result<Findings> {
    let shape = shape(bench);
    let paged = Paged {
        warm_up: None,
        ..Paged::new(shape, shape.touch(Workload::Stride).stride(3))
    };
    let pair = paged.on_and_off(bench, "strides")?.pair_of(Activity::pace);
    Ok(Findings {
        rows: vec![Row::speed("Stride prefetch", PER_VISIT, pair)],
        method: format!("A first pass, three pages a step, over {}.", paged.sizes()),
    })
}

pub fn sequences(bench: &Bench) -> Result<Findings> {
    let shape = shape(bench);
    let paged = Paged::new(shape, shape.touch(Workload::Permutation));
    let pair = paged
        .on_and_off(bench, "sequences")?
        .pair_of(Activity::pace);
    Ok(Findings {
        rows: vec![Row::speed("Sequence prefetch", PER_VISIT, pair)],
        method: format!(
            "A second pass in one scattered order over {}.",
            paged.sizes()
        ),
    })
}

pub fn size_classes(bench: &Bench) -> Result<Findings> {
    let shape = shape(bench);
    let paged = Paged {
        class: "lc",
        ..Paged::new(shape, shape.touch(Workload::Uniform).write_percent(50))
    };
    let pair = paged
        .on_and_off(bench, "size-classes")?
        .pair(Activity::pool_density);
    Ok(Findings {
        rows: vec![Row::ratio(
            "Size classes, against pairs",
            "pages a frame",
            pair,
        )],
        method: format!(
            "Evicted pages for each frame of the pool, after random reads and writes of text over {}.",
            paged.sizes()
        ),
    })
}

pub fn cleaning(bench: &Bench) -> Result<Findings> {
    let shape = Shape::of_mib(54);
    let job = shape.touch(Workload::Zipf).write_percent(100);
    let paged = Paged {
        limit_mib: 8,
        disk_mib: 64,
        content: Content::Random,
        ..Paged::new(shape, job.passes(bench.scale(3, 1)))
    };
    let sides = paged.on_and_off(bench, "cost-benefit")?;
    let [ebb, greedy] = sides.pair(Activity::cleaning_ratio);
    let fullness = sides.pair(Activity::ssd_full_percent)[0].median();
    let row = Row::value("Cleaning", "bytes a byte stored", ebb).beside(greedy);
    Ok(Findings {
        rows: vec![row.at_most(0.5)],
        method: format!(
            "Zipf rewrites of incompressible pages over {}, on an SSD file of {} MiB that was \
             {fullness:.0}% full.",
            paged.sizes(),
            paged.disk_mib
        ),
    })
}

pub fn discards(bench: &Bench) -> Result<Findings> {
    let (shape, span) = (shape(bench), Duration::from_millis(bench.scale(2500, 1200)));
    let job = shape.touch(Workload::Sweep).write_percent(100);
    let leaver = Shape::of_mib(bench.scale(256, 32));
    let paged = Paged {
        content: Content::Random,
        warm_up: None,
        disk_mib: 2 * leaver.mib + 4 * shape.mib,
        leaver: Some(leaver),
        ..Paged::new(shape, job.lasting(span))
    };
    let variants = [
        Variant::Default,
        Variant::Without("discards"),
        Variant::Without("discard-merging"),
    ];
    let [on, off, unmerged] = paged.compare(bench, variants)?;
    let pace = Activity::pace;
    let volume = |label, runs: &[Activity]| Series::of(label, runs, Activity::discarded_mib);
    let cost = [pace("Ebb", &on), pace("without discards", &off)];
    let merging = [pace("Ebb", &on), pace("without discard-merging", &unmerged)];
    Ok(Findings {
        rows: vec![
            Row::speed("Throughput with discards", PER_VISIT, cost).at_least(0.98),
            Row::speed("Merged discards", PER_VISIT, merging),
            Row::value("Discarded meanwhile", "MiB", volume("Ebb", &on))
                .beside(volume("without discard-merging", &unmerged)),
        ],
        method: format!(
            "For {span:?}, an unpaced sweep rewrites incompressible pages over {}. As it starts, \
             a guest with {} MiB on the disk exits. A discard punches a hole in the swap file.",
            paged.sizes(),
            leaver.mib
        ),
    })
}
