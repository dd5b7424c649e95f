//! Rows that must not get slower, beside another build of `ebb` in the same run.

use anyhow::{Context, Result};
use ebb_images::kvm::Content;

use super::Findings;
use super::no_pressure::Chase;
use crate::bench::Bench;
use crate::kernel_settings::Contender;
use crate::round_trip::{Order, RoundTrip, Side, Timing};
use crate::row::{Row, Series};
use crate::sample::Sample;
use crate::subject::Subject;

/// The group of these measures, which run only if there is another build.
pub const GROUP: &str = "against";

const TARGET: &str = "The target is the other build's slowest trial over its median.";

/// The part of a round trip that a row is about.
type Pick = fn(Timing) -> Sample;

pub fn prefetching(bench: &Bench) -> Result<Findings> {
    let trips = [
        ("Sequential swap-in", 256, Order::Sequential),
        (
            "A recurring scattered sequence, second pass",
            64,
            Order::Recurring(1),
        ),
        (
            "A recurring scattered sequence, third pass",
            64,
            Order::Recurring(2),
        ),
        (
            "A recurring sequence, a tenth changed each time",
            64,
            Order::Changing,
        ),
        ("Random objects of 16 to 64 KiB", 128, Order::Objects),
    ];
    let row = |(title, mib, order)| {
        let trip = RoundTrip::new(bench.scale(mib, 16), Content::Text, order);
        compare(bench, title, "µs a page", |subject, seed| {
            Ok(trip
                .run_with(subject, Contender::Other(Side::Ebb), seed)?
                .pass)
        })
    };
    Ok(Findings {
        rows: trips.into_iter().map(row).collect::<Result<_>>()?,
        method: format!(
            "Ebb's side of `sequential`, `recurring`, `changing` and `objects`, under each build. \
             {TARGET}{}",
            bench.subject.caveat()
        ),
    })
}

pub fn faults(bench: &Bench) -> Result<Findings> {
    let trip = |mib, content, order| RoundTrip::new(bench.scale(mib, 16), content, order);
    let pooled = RoundTrip {
        is_pooled: true,
        ..trip(64, Content::Text, Order::Scattered)
    };
    let (pass, eviction): (Pick, Pick) = (|it| it.pass, |it| it.eviction);
    let trips = [
        ("Random faults from the pool", pooled, pass),
        (
            "Random faults from SSD",
            trip(64, Content::Random, Order::Scattered),
            pass,
        ),
        (
            "Eviction",
            trip(256, Content::Text, Order::Sequential),
            eviction,
        ),
        (
            "Eviction, incompressible",
            trip(256, Content::Random, Order::Sequential),
            eviction,
        ),
    ];
    let row = |(title, trip, pick): (&str, RoundTrip, Pick)| {
        compare(bench, title, "µs a page", |subject, seed| {
            trip.run_with(subject, Contender::Other(Side::Ebb), seed)
                .map(pick)
        })
    };
    Ok(Findings {
        rows: trips.into_iter().map(row).collect::<Result<_>>()?,
        method: format!(
            "Ebb's side of `random-pool`, `random-ssd`, `sequential` and `sequential-incompressible`, \
             under each build. {TARGET}{}",
            bench.subject.caveat()
        ),
    })
}

pub fn no_pressure(bench: &Bench) -> Result<Findings> {
    let (chase, title) = (Chase::new(bench), "No pressure: dependent random reads");
    let trial = |subject: &Subject, seed| Ok(chase.under(subject, seed)?.sample);
    Ok(Findings {
        rows: vec![compare(bench, title, "µs a visit", trial)?],
        method: format!(
            "Ebb's side of `no-pressure`, under each build. {TARGET}{}",
            bench.subject.caveat()
        ),
    })
}

fn compare(
    bench: &Bench,
    title: &str,
    unit: &'static str,
    trial: impl FnMut(&Subject, u64) -> Result<Sample>,
) -> Result<Row> {
    let path = bench
        .against
        .as_ref()
        .context("give `--against` the other build's `ebb`")?;
    let [own, other] = bench.interleave([&bench.subject, &Subject::at(path.clone())], trial)?;
    let own = Series::timed("Ebb", &own, |it| *it);
    let other = Series::timed(path.display().to_string(), &other, |it| *it);
    let spread = (1e3 * other.most() / other.median()).round() / 1e3;
    Ok(Row::ratio(title, unit, [own, other]).at_most(spread))
}
