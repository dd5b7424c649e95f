//! What it costs to ask the kernel whether victims are pinned.

use anyhow::Result;
use ebb_images::kvm::{Content, Workload};
use ebb_tests::daemon::{Daemon, Rights};

use super::Findings;
use crate::bench::Bench;
use crate::fixture::{Shape, VM, ensure_nearly_all};
use crate::row::{Row, Series};

pub fn cost(bench: &Bench) -> Result<Findings> {
    let shape = Shape::of_mib(bench.scale(256, 32));
    let mut rows = Vec::new();
    for (order, title) in [
        (Workload::Sweep, "The pin check, for victims in runs"),
        (Workload::Uniform, "The pin check, for scattered victims"),
    ] {
        let sides = [Rights::Full, Rights::Unprivileged];
        let [full, unprivileged] = bench.interleave(sides, |rights, seed| {
            micros_a_page(shape, order, rights, seed)
        })?;
        let row = Row::value(title, "µs a page", Series::plain("Ebb", &full));
        rows.push(row.beside(Series::plain("without CAP_SYS_NICE", &unprivileged)));
    }
    Ok(Findings {
        rows,
        method: format!(
            "The guest rewrites {} MiB of text under a limit of a quarter, in order or at random. This is \
             the time that the evictor spends in the check, by the daemon's clock, over the pages evicted.",
            shape.mib
        ),
    })
}

fn micros_a_page(shape: Shape, order: Workload, rights: Rights, seed: u64) -> Result<f64> {
    let daemon = Daemon::weakened(rights, None)?;
    let mut guest = shape.boot_under(&daemon, VM, &["--limit", "25%"])?;
    guest.run(shape.fill(Content::Text))?;
    let job = shape.touch(order).write_percent(100).ops(shape.pages() / 4);
    guest.run(job.seed(seed))?;
    let before = daemon.vm(VM)?.counts;
    guest.run(job.seed(!seed))?;
    let after = daemon.vm(VM)?.counts;
    let evicted_pages = after.evicted_pages - before.evicted_pages;
    ensure_nearly_all(
        "the pages checked",
        after.pin_checked_pages - before.pin_checked_pages,
        evicted_pages,
    )?;
    Ok((after.pin_check_ns - before.pin_check_ns) as f64 / 1e3 / evicted_pages as f64)
}
