//! How much RAM a fleet of real guests needs: under Ebb, and under KSM, zswap and swap together.

use std::thread;

use anyhow::{Context, Result};

use super::Findings;
use crate::bench::Bench;
use crate::fleet::{Curve, Fleet, POOL_PERCENT, Point, RESERVE_MIB, Side, Software, chart};
use crate::nested::Traffic;
use crate::row::{Row, Series};

/// Waits in 1,000 requests, at which the sides' RAM is compared. The others are only shown.
const JUDGED_RATE: f64 = 100.0;
const OTHER_RATES: [f64; 2] = [10.0, 300.0];
const RATE_UNIT: &str = "waits in 1,000 requests";

const FULL: Fleet = Fleet {
    guests: 6,
    busy_guests: 2,
    guest_mib: 192,
    records: 15_000,
    busy_requests: 1500,
    idle_requests: 100,
    steps_mib: &[760, 640, 530, 430],
};

const QUICK: Fleet = Fleet {
    guests: 2,
    busy_guests: 1,
    guest_mib: 160,
    records: 2000,
    busy_requests: 200,
    idle_requests: 50,
    steps_mib: &[240, 170],
};

pub fn fleet(bench: &Bench) -> Result<Findings> {
    let fleet = bench.scale(FULL, QUICK);
    let software = &Software::build(fleet)?;
    // Only counts are taken, so the sides can run at once.
    let [ebb, kernel] = thread::scope(|scope| {
        let run = |side| scope.spawn(move || fleet.run(bench, software, side));
        let trials = [Side::Ebb, Side::Kernel].map(run);
        trials.map(|trial| trial.join().expect("a trial panicked"))
    });
    let (ebb, kernel) = (
        ebb.context("under Ebb")?,
        kernel.context("under the kernel")?,
    );
    let curves = [&ebb, &kernel];
    let mut rows = ram_rows(fleet, curves)?;
    rows.extend(same_ram_rows(curves));
    Ok(Findings {
        rows,
        method: method(fleet, curves),
    })
}

fn ram_rows(fleet: Fleet, curves: [&Curve; 2]) -> Result<Vec<Row>> {
    let needed = |curve: &Curve, rate| Series::plain(curve.label, &[curve.ram_needed_mib(rate)]);
    let at_rate = |rate| {
        let title = format!("Fleet: RAM at {rate} {RATE_UNIT}");
        Row::ratio(title, "MiB", curves.map(|curve| needed(curve, rate)))
    };
    let plain_mib = curves[1].unpressed_mib;
    let subtitle = format!(
        "{} Linux guests of {} MiB run Redis, SQLite and Python. With no overcommit they take {plain_mib} MiB.",
        fleet.guests, fleet.guest_mib
    );
    let chart = chart(&subtitle, curves, JUDGED_RATE)?;
    let pair = [
        needed(curves[0], JUDGED_RATE),
        Series::plain("no overcommit", &[plain_mib]),
    ];
    let mut rows = vec![
        at_rate(JUDGED_RATE).at_most(0.7).with_chart(&chart),
        Row::ratio("Fleet: the same, against no overcommit", "MiB", pair)
            .beside(Series::plain(
                "the guests' sizes",
                &[fleet.nominal_mib() as f64],
            ))
            .at_most(0.333),
    ];
    rows.extend(OTHER_RATES.map(at_rate));
    Ok(rows)
}

/// Over every step that both sides completed, so that no step is picked.
fn same_ram_rows(curves: [&Curve; 2]) -> Vec<Row> {
    let steps = curves[0].points.len().min(curves[1].points.len());
    if steps == 0 {
        return Vec::new();
    }
    let pair = |value: &dyn Fn(&[Point]) -> f64| {
        curves.map(|curve| Series::plain(curve.label, &[value(&curve.points[..steps])]))
    };
    let waits = pair(&|points| points.iter().map(|it| it.wait_rate).sum::<f64>() / steps as f64);
    let writes = pair(&|points| points[steps - 1].written_mib);
    let mut rows = vec![
        Row::ratio("Fleet: waits at the same RAM", RATE_UNIT, waits).at_most(0.5),
        Row::ratio("Fleet: writes at the same RAM", "MiB", writes).at_most(0.5),
    ];
    rows.extend((0..steps).map(|step| {
        let title = format!("Fleet: waits in {} MiB", curves[0].points[step].ram_mib);
        let pair = curves.map(|curve| {
            let point = &curve.points[step..=step];
            Series::of(curve.label, point, |it| it.wait_rate)
                .noting("from the pool", "faults", point, |it| {
                    Some(it.pool_fault_rate)
                })
                .noting("written so far", "MiB", point, |it| Some(it.written_mib))
        });
        Row::ratio(title, RATE_UNIT, pair)
    }));
    rows
}

fn method(fleet: Fleet, curves: [&Curve; 2]) -> String {
    let Fleet {
        guests,
        busy_guests,
        guest_mib,
        records,
        busy_requests,
        idle_requests,
        steps_mib,
    } = fleet;
    let ends = curves.map(|curve| match curve.end {
        Some((ram_mib, cause)) => format!(" Under {}, at {ram_mib} MiB {cause}.", curve.label),
        None => String::new(),
    });
    format!(
        "One run each, in an emulated Linux 6.12 host. {guests} Linux guests of {guest_mib} MiB each \
         keep {records} records of their own in each of Redis, SQLite and Python's heap. A request \
         reads and checks a Zipf-chosen record of each store, and one in ten replaces them. In a \
         round, {busy_guests} busy guests serve {busy_requests} requests each, and the others \
         {idle_requests}. The fleet starts with RAM to spare, and what it then takes before KSM runs \
         is the figure for no overcommit. A balloon then leaves it {steps_mib:?} MiB in turn, which \
         is all the host's RAM but what the empty host used. At each step one round settles, and one \
         counts. Ebb has one `--dedup` group, `--reserve {RESERVE_MIB}M` and otherwise its defaults. \
         The kernel has 4 KiB pages, zswap with zstd, zsmalloc and its shrinker in up to {POOL_PERCENT}% of that \
         RAM, and KSM run to convergence at the start, and for two more scans at each step. The RAM for \
         a rate of waits lies on a straight line between two steps, or is the last step completed \
         if the rate is never passed. At the same RAM, waits are the mean of all steps that both \
         sides completed, and writes are the total from the start through those steps. {}{}",
        Traffic::METHOD,
        ends.concat()
    )
}
