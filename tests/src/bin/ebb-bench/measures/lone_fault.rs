//! A fault that finds the pager asleep, as those of a healthy VM do.

use anyhow::Result;
use ebb_images::kvm::Content;

use super::Findings;
use crate::bench::{Bench, micros};
use crate::kernel_settings::Contender;
use crate::round_trip::{LONE_FAULT_GAP, LONE_FAULT_ODDS, Order, RoundTrip, Side, Timing};
use crate::row::{Row, Series};

pub fn lone_fault(bench: &Bench) -> Result<Findings> {
    let mib = bench.scale(64, 16);
    let from_pool = RoundTrip {
        is_pooled: true,
        ..RoundTrip::new(mib, Content::Text, Order::Lone)
    };
    let from_ssd = RoundTrip::new(mib, Content::Random, Order::Lone);
    Ok(Findings {
        rows: vec![
            against_floor(bench, "A lone fault from the pool", from_pool)?,
            against_floor(bench, "A lone fault from SSD", from_ssd)?,
        ],
        method: format!(
            "{mib} MiB are filled and evicted, as for `random-pool` and `random-ssd`. The guest reads \
             a word of one page in {LONE_FAULT_ODDS}, in a scattered order, and spins for \
             {LONE_FAULT_GAP:?} after each. The figure is the median visit. The barest pager sleeps \
             in `read` on its userfaultfd, and is held to the same core as the vCPU.{}",
            bench.subject.caveat()
        ),
    })
}

fn against_floor(bench: &Bench, title: &str, trip: RoundTrip) -> Result<Row> {
    let [ebb, bare] = bench.interleave([Side::Ebb, Side::SleepingBarePager], |side, seed| {
        trip.run_with(&bench.subject, Contender::Other(side), seed)
    })?;
    let medians = |label, trials: &[Timing]| {
        let series = Series::of(label, trials, |it| it.pass.p50.map_or(f64::NAN, micros));
        series.noting("p99", "µs", trials, |it| it.pass.p99.map(micros))
    };
    let pair = [medians("Ebb", &ebb), medians("barest pager, asleep", &bare)];
    Ok(Row::ratio(title, "µs", pair).at_most(1.2))
}
