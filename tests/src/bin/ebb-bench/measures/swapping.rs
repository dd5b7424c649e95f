//! A whole guest goes out and comes back: under Ebb, under the kernel's swap, and under less.

use anyhow::Result;
use ebb_images::kvm::Content;

use super::Findings;
use crate::bench::{Bench, micros};
use crate::kernel_settings::{Advice, KernelTrials};
use crate::round_trip::{CHANGING_PASSES, Order, RoundTrip, Side, Timing};
use crate::row::{Row, Series};
use crate::sample::Sample;

const PER_PAGE: &str = "µs a page";
/// What Ebb may take for a single fault, as a multiple of the barest pager's time.
const NEAR_THE_FLOOR: f64 = 1.05;
const UNHINTED: &str = "Ebb, without early hints";
const BARE_PAGER: &str = "The barest pager is one thread that spins on a userfaultfd, reads the \
                          page and copies it in, writable, with no checks.";

pub fn sequential(bench: &Bench) -> Result<Findings> {
    out_and_back(bench, Content::Text, "text")
}

pub fn sequential_incompressible(bench: &Bench) -> Result<Findings> {
    out_and_back(bench, Content::Random, "incompressible")
}

fn out_and_back(bench: &Bench, content: Content, kind: &str) -> Result<Findings> {
    let trip = RoundTrip::new(bench.scale(256, 16), content, Order::Sequential);
    let sides = [Side::Ebb, Side::EbbOnHugePages, Side::BareDisk];
    let ([ebb, huge, disk], kernel) = compare(bench, trip, sides)?;
    let huge = Series::timed("Ebb, from huge pages", &huge, |timing| timing.eviction);
    let row = |what, sample: fn(&Timing) -> Sample| {
        speed(&format!("{what}, {kind}"), &ebb, &kernel, sample).beside(Series::timed(
            "bare disk",
            &disk,
            sample,
        ))
    };
    Ok(Findings {
        rows: vec![
            row("Sequential swap-in", pass).at_least(5.0),
            row("Eviction to disk", |timing| timing.eviction)
                .beside(huge)
                .at_least(1.0),
        ],
        method: format!(
            "The guest fills {} MiB, is evicted whole, and reads a word of each page in order. \
             Ebb's eviction is one `ebb reclaim`, pin check included: straight after the fill, and \
             also once the guest is on huge pages. The kernel's is \
             `MADV_PAGEOUT` until the writes end, and the swap cache is then emptied, untimed. The \
             guest is idle meanwhile, so eviction has no p99. Each side's counters must show that \
             the pass read the disk. The bare disk moves as many bytes as the guest has, 1 MiB at \
             a time. Text shrinks about 2.8 times under lz4.",
            trip.shape.mib
        ),
    })
}

pub fn sequential_pool(bench: &Bench) -> Result<Findings> {
    let trip = RoundTrip {
        is_pooled: true,
        ..RoundTrip::new(bench.scale(256, 16), Content::Text, Order::Sequential)
    };
    let ([ebb], kernel) = compare(bench, trip, [Side::Ebb])?;
    let title = "Sequential swap-in from the pool";
    Ok(Findings {
        rows: vec![speed(title, &ebb, &kernel, pass)],
        method: "As `sequential`, but the VM is `lc`, so its text goes to the pool. The kernel's \
                 is on disk."
            .to_owned(),
    })
}

pub fn random_pool(bench: &Bench) -> Result<Findings> {
    let trip = RoundTrip {
        is_pooled: true,
        ..scattered(bench, Content::Text)
    };
    let sides = [
        Side::Ebb,
        Side::BarePager,
        Side::PoolEstimate,
        Side::EbbSameFilled,
        Side::EbbWithoutHints,
    ];
    let ([ebb, bare, estimate, same, unhinted], kernel) = compare(bench, trip, sides)?;
    let row = against_floor("Random faults from the pool", &ebb, &bare)
        .beside(passes("estimate: kernel's fault and lz4", &estimate))
        .beside_all(kernel.ranked(|label, trials| passes(format!("{label}, on disk"), trials)))
        .beside(passes("Ebb, same-filled pages", &same))
        .beside(passes(UNHINTED, &unhinted));
    let tail = [
        Series::of("Ebb's p99", &ebb, |it| it.pass.p99.map_or(f64::NAN, micros)),
        Series::of("Ebb's median", &ebb, |it| {
            it.pass.p50.map_or(f64::NAN, micros)
        }),
    ];
    Ok(Findings {
        rows: vec![
            row,
            Row::ratio("Slow faults from the pool", "µs", tail).at_most(2.0),
        ],
        method: scattered_method(
            trip,
            &format!(
                "The VM is `lc`, so its text goes to the pool. {BARE_PAGER} Its pages are in memory, \
                 uncompressed. The estimate stands in for zswap: it is the guest's first write to \
                 fresh private 4 KiB pages, plus the time that lz4 takes to decompress the same \
                 text. Same-filled pages need no read and no decompression."
            ),
        ),
    })
}

pub fn random_ssd(bench: &Bench) -> Result<Findings> {
    let trip = scattered(bench, Content::Random);
    let sides = [
        Side::Ebb,
        Side::BarePager,
        Side::BareDisk,
        Side::EbbWithoutHints,
    ];
    let ([ebb, bare, disk, unhinted], kernel) = compare(bench, trip, sides)?;
    let row = against_floor("Random faults from SSD, 1 vCPU", &ebb, &bare)
        .beside_all(kernel.ranked(passes))
        .beside(passes("bare disk", &disk))
        .beside(passes(UNHINTED, &unhinted));
    Ok(Findings {
        rows: vec![row],
        method: scattered_method(
            trip,
            &format!(
                "Pages are incompressible. {BARE_PAGER} It reads a file with `O_DIRECT`, 4 KiB at a \
                 time, as the bare disk does."
            ),
        ),
    })
}

pub fn random_ssd_in_parallel(bench: &Bench) -> Result<Findings> {
    let mut trip = scattered(bench, Content::Random);
    trip.shape.cpus = 8;
    let ([ebb, disk], kernel) = compare(bench, trip, [Side::Ebb, Side::BareDisk])?;
    let row = speed("Random faults from SSD, 8 vCPUs", &ebb, &kernel, pass);
    Ok(Findings {
        rows: vec![row.beside(passes("bare disk", &disk)).at_least(1.2)],
        method: scattered_method(
            trip,
            "Pages are incompressible, and 8 vCPUs divide them, or 8 threads on the bare disk.",
        ),
    })
}

pub fn random_ssd_on_busy_cores(bench: &Bench) -> Result<Findings> {
    let trip = RoundTrip {
        has_busy_cores: true,
        ..scattered(bench, Content::Random)
    };
    let ([ebb], kernel) = compare(bench, trip, [Side::Ebb])?;
    let title = "Random faults from SSD, every core busy";
    Ok(Findings {
        rows: vec![speed(title, &ebb, &kernel, pass).at_least(0.8)],
        method: scattered_method(
            trip,
            "Pages are incompressible. On both sides, a thread of ordinary priority spins on each \
             core during the pass. The CPU figure leaves those threads out.",
        ),
    })
}

pub fn recurring(bench: &Bench) -> Result<Findings> {
    let mib = bench.scale(64, 16);
    let trip = |times| RoundTrip::new(mib, Content::Text, Order::Recurring(times));
    let mut rows = Vec::new();
    for (times, name) in [(1, "second"), (2, "third")] {
        let ([ebb], kernel) = compare(bench, trip(times), [Side::Ebb])?;
        let title = format!("A recurring scattered sequence, {name} pass");
        rows.push(speed(&title, &ebb, &kernel, pass).at_least(5.0));
    }
    Ok(Findings {
        rows,
        method: scattered_method(
            trip(1),
            "The guest is evicted again before each further pass in that order. Pages are text, on \
             disk.",
        ),
    })
}

pub fn changing(bench: &Bench) -> Result<Findings> {
    let trip = RoundTrip::new(bench.scale(64, 16), Content::Text, Order::Changing);
    let ([ebb], kernel) = compare(bench, trip, [Side::Ebb])?;
    let title = "A recurring sequence, a tenth changed each time";
    Ok(Findings {
        rows: vec![speed(title, &ebb, &kernel, pass).at_least(4.0)],
        method: format!(
            "The guest fills {} MiB with text, and makes {CHANGING_PASSES} passes through a \
             scattered sequence that starts with three quarters of the pages. It is evicted to disk \
             whole before each, and the last is timed. From each pass to the next, a thirtieth of \
             the pages are dropped, a thirtieth are replaced, and a thirtieth move to random \
             places. The changes add up.",
            trip.shape.mib
        ),
    })
}

pub fn objects(bench: &Bench) -> Result<Findings> {
    let trip = RoundTrip::new(bench.scale(128, 16), Content::Text, Order::Objects);
    let ([ebb], kernel) = compare(bench, trip, [Side::Ebb])?;
    let title = "Random objects of 16 to 64 KiB";
    Ok(Findings {
        rows: vec![speed(title, &ebb, &kernel, pass).at_least(2.0)],
        method: format!(
            "{} MiB of text are cut into objects that lie end to end, not aligned even to pages. \
             The guest reads a word of each page of an object, from its start to its end. It reads \
             all objects in a random order, and then, timed, a random half of them in a new order. \
             It is evicted to disk whole before each pass.",
            trip.shape.mib
        ),
    })
}

fn scattered(bench: &Bench, content: Content) -> RoundTrip {
    RoundTrip::new(bench.scale(64, 16), content, Order::Scattered)
}

fn scattered_method(trip: RoundTrip, particulars: &str) -> String {
    format!(
        "{} MiB are filled in order and evicted as for `sequential`, and the guest reads a word \
         of each page once, in a scattered order that is new to the pager. {particulars}",
        trip.shape.mib
    )
}

fn compare<const N: usize>(
    bench: &Bench,
    trip: RoundTrip,
    sides: [Side; N],
) -> Result<([Vec<Timing>; N], KernelTrials<Timing>)> {
    let advice: &[_] = match trip.order {
        Order::Sequential => &[Advice::Sequential],
        Order::Scattered | Order::Recurring(_) | Order::Changing | Order::Lone => &[Advice::Random],
        Order::Objects => &[Advice::Random, Advice::Sequential],
    };
    let cost = |timing: &Timing| timing.pass.micros;
    bench.against_kernel(sides, advice, cost, |side, seed| trip.run(side, seed))
}

fn pass(timing: &Timing) -> Sample {
    timing.pass
}

fn passes(label: impl Into<String>, trials: &[Timing]) -> Series {
    Series::timed(label, trials, pass)
}

fn speed(
    title: &str,
    ebb: &[Timing],
    kernel: &KernelTrials<Timing>,
    sample: fn(&Timing) -> Sample,
) -> Row {
    let kernel = kernel.ranked(|label, trials| Series::timed(label, trials, sample));
    Row::speed_against_first(title, PER_PAGE, Series::timed("Ebb", ebb, sample), kernel)
}

fn against_floor(title: &str, ebb: &[Timing], bare: &[Timing]) -> Row {
    let pair = [passes("Ebb", ebb), passes("barest pager", bare)];
    Row::ratio(title, PER_PAGE, pair).at_most(NEAR_THE_FLOOR)
}
