//! What a guest that changes its pages a little costs the SSD.

use anyhow::Result;
use ebb_images::kvm::{Content, Depth, PATCH_BYTES, Workload};

use super::Findings;
use crate::bench::Bench;
use crate::fixture::Shape;
use crate::paged::{Activity, Paged};
use crate::row::{Row, Series};

pub fn small_changes(bench: &Bench) -> Result<Findings> {
    let (shape, passes) = bench.scale((Shape::of_mib(32), 8), (Shape::of_mib(16), 2));
    let job = shape.touch(Workload::Uniform).depth(Depth::Full);
    let paged = Paged {
        flags: &["--pool", "0"],
        warm_up: None,
        ..Paged::new(shape, job.write_percent(100).passes(passes))
    };
    let row = |kind, content| {
        let sides = Paged { content, ..paged }.on_and_off(bench, "deltas")?;
        let pair = sides.pair_of(|label, runs| {
            Series::of(label, runs, Activity::ssd_written_mib).with_time(runs, |run| run.sample)
        });
        anyhow::Ok(Row::ratio(format!("Small changes: writes, {kind}"), "MiB", pair).at_most(0.3))
    };
    Ok(Findings {
        rows: vec![
            row("incompressible", Content::PatchedRandom)?,
            row("text", Content::PatchedText)?,
        ],
        method: format!(
            "With no pool, a guest fills {}, and then makes {passes} visits a page, at random. Each \
             checks the whole page and changes {PATCH_BYTES} bytes of it, at another place each time, \
             so that the changes add up. All that is written after the fill counts, cleaning included.",
            paged.sizes()
        ),
    })
}
