//! How much RAM a fleet of real guests needs: under Ebb, and under KSM, zswap and swap together.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};

use super::Findings;
use crate::bench::Bench;
use crate::fleet::{Curve, Fleet, POOL_PERCENT, Point, RESERVE_MIB, Side, Software, chart};
use crate::nested::Traffic;
use crate::row::{Row, Series};

/// The lost time at which the sides' RAM is compared. The others are only shown.
const JUDGED_RATE: f64 = 20.0;
const OTHER_RATES: [f64; 2] = [5.0, 60.0];
const RATE_UNIT: &str = "ms lost in 1,000 requests";

const FULL: Fleet = Fleet {
    guests: 6,
    busy_guests: 2,
    guest_mib: 512,
    records: 15_000,
    documents: 8192,
    busy_requests: 1500,
    idle_requests: 100,
    settling: Duration::from_secs(60),
    plenty_mib: 2400,
    steps_mib: &[1200, 900, 700, 560, 450],
};

const QUICK: Fleet = Fleet {
    guests: 2,
    busy_guests: 1,
    guest_mib: 256,
    records: 2000,
    documents: 2048,
    busy_requests: 200,
    idle_requests: 50,
    settling: Duration::from_secs(1),
    plenty_mib: 560,
    steps_mib: &[280, 200],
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
        at_rate(JUDGED_RATE).at_most(0.8).with_chart(&chart),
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
    let lost = pair(&|points| points.iter().map(|it| it.lost_millis).sum::<f64>() / steps as f64);
    let writes = pair(&|points| points[steps - 1].written_mib);
    let mut rows = vec![
        Row::ratio("Fleet: lost time at the same RAM", RATE_UNIT, lost).at_most(0.5),
        Row::ratio("Fleet: writes at the same RAM", "MiB", writes).at_most(0.5),
    ];
    rows.extend((0..steps).map(|step| {
        let title = format!("Fleet: lost time in {} MiB", curves[0].points[step].ram_mib);
        let pair = curves.map(|curve| {
            let point = &curve.points[step..=step];
            Series::of(curve.label, point, |it| it.lost_millis)
                .noting("from the disk", "faults", point, |it| Some(it.wait_rate))
                .noting("by guests", "reads", point, |it| Some(it.guest_read_rate))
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
        documents,
        busy_requests,
        idle_requests,
        settling,
        steps_mib,
        ..
    } = fleet;
    let [ebb, kernel] = [Side::Ebb, Side::Kernel].map(Side::prices);
    let ends = curves.map(|curve| match curve.end {
        Some((ram_mib, cause)) => format!(" Under {}, at {ram_mib} MiB {cause}.", curve.label),
        None => String::new(),
    });
    format!(
        "One run each, in an emulated Linux 6.12 host. {guests} Linux guests of {guest_mib} MiB each \
         keep {records} records of their own in each of Redis, SQLite and Python's heap, and \
         {documents} documents of 16 KiB, half of them common to all, which it has read once. SQLite's \
         file and the documents are on its ext4 disk, with `cache=none`. Each has a balloon with free \
         page reporting. A request reads and checks a Zipf-chosen record of each store, and one in \
         ten replaces them and reads a Zipf-chosen document. In a \
         round, {busy_guests} busy guests serve {busy_requests} requests each, and the others \
         {idle_requests}. The fleet starts with RAM to spare, and what it then takes before KSM runs \
         is the figure for no overcommit. A balloon then leaves it {steps_mib:?} MiB in turn, which \
         is all the host's RAM but what the empty host used. At each step it serves for {settling:?}, and then one round \
         counts. Ebb has one `--dedup` group, `--balloon auto`, `--reserve {RESERVE_MIB}M` and otherwise its defaults. \
         The kernel has 4 KiB pages, zswap with zstd, zsmalloc and its shrinker in up to {POOL_PERCENT}% of that \
         RAM, and KSM run to convergence at the start, and for two more scans at each step. The RAM for \
         a lost time lies on a straight line between two steps, or is the last step completed \
         if the rate is never passed. At the same RAM, lost time is the mean of all steps that both \
         sides completed, and writes are the total from the start through those steps. \
         **Lost time is priced from counts:** a fault from the pool at {} µs under Ebb and {} under the \
         kernel, one from the disk at {} and {}, and a guest's read of its own disk at {}. {}{}",
        ebb.pool_fault,
        kernel.pool_fault,
        ebb.disk_wait,
        kernel.disk_wait,
        ebb.guest_read,
        Traffic::METHOD,
        ends.concat()
    )
}
