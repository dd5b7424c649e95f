//! How the daemon's time and memory grow with its work.

use std::time::{Duration, Instant};
use std::{iter, thread};

use anyhow::{Result, ensure};
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::KvmGuest;
use ebb_tests::raise_open_file_limit;
use rustix::process::Signal;

use super::Findings;
use crate::bench::{Bench, time};
use crate::fixture::{Shape, VM, ensure_nearly_all, serve};
use crate::row::{Row, Series};
use crate::sample::{Sample, combined};
use crate::usage::{cpu_time, daemon_mib};

/// A cost that grows with the work stays the same for each page. This leaves a tenth for noise.
pub const LINEAR: f64 = 1.1;

struct Cost {
    sample: Sample,
    daemon_mib: f64,
}

fn memory(costs: &[Cost]) -> Series {
    Series::of("daemon", costs, |cost| cost.daemon_mib)
}

pub fn memory_row(whom: &str, daemon: Series, guests_mib: u64) -> Row {
    let allowance_mib = guests_mib as f64 * 0.01 + 32.0;
    let pair = [daemon, Series::plain("1% and 32 MiB", &[allowance_mib])];
    Row::ratio(format!("Daemon's memory, {whom}"), "MiB", pair).at_most(1.0)
}

fn growth_row(title: &str, sides: [(&str, &[Cost]); 2]) -> Row {
    let pair = sides.map(|(label, costs)| Series::timed(label, costs, |cost| cost.sample));
    Row::ratio(title, "µs a page", pair).at_most(LINEAR)
}

pub fn touched(bench: &Bench) -> Result<Findings> {
    let shapes = bench
        .scale([10 << 10, 1 << 10], [320, 32])
        .map(Shape::of_mib);
    let limit = bench.scale("128M", "16M");
    let [large, small] = bench.once().interleave(shapes, |shape, _| {
        let daemon = serve(shape.ram_mib() + 64, &[])?;
        let mut guest = shape.boot_under(&daemon, VM, &["--limit", limit])?;
        let filling = Sample::of_job(&mut guest, shape.fill(Content::Text))?;
        let reading = Sample::of_job(&mut guest, shape.touch(Workload::Sweep))?;
        Ok(Cost {
            sample: filling.then(reading),
            daemon_mib: daemon_mib(&daemon)?,
        })
    })?;
    let [more, less] = shapes.map(|shape| format!("{} MiB touched", shape.mib));
    Ok(Findings {
        rows: vec![
            growth_row("Ten times the memory", [(&more, &large), (&less, &small)]),
            memory_row(&less, memory(&small), shapes[1].ram_mib()),
            memory_row(&more, memory(&large), shapes[0].ram_mib()),
        ],
        method: format!(
            "One run each. Under `--limit {limit}`, the guest fills its memory with text and reads \
             it back in order. The daemon's memory is its private and file-backed RSS, its page \
             tables and its page maps; the pool is left out."
        ),
    })
}

pub fn sparse(bench: &Bench) -> Result<Findings> {
    const PATCHES: u64 = 32;
    let used = Shape::of_mib(bench.scale(256, 64));
    let vast = Shape::of_mib(256 << 10);
    let patch_pages = used.pages() / PATCHES;
    let [sparse, dense] = bench.interleave([vast, used], |shape, _| {
        let daemon = serve(4 * used.mib, &[])?;
        let mut guest = shape.boot_under(&daemon, VM, &["--limit", "32M"])?;
        let mut over_patches = |job: Job| {
            let firsts = (0..PATCHES).map(|patch| patch * shape.pages() / PATCHES);
            let reports = firsts.map(|first| guest.run(job.pages(first..first + patch_pages)));
            Sample::of_visits(|| {
                combined(reports.collect::<Result<_>>()?, Duration::saturating_add)
            })
        };
        let filling = over_patches(used.fill(Content::Text))?;
        let reading = over_patches(used.touch(Workload::Sweep))?;
        Ok(Cost {
            sample: filling.then(reading),
            daemon_mib: daemon_mib(&daemon)?,
        })
    })?;
    let dense_memory = Series::of("daemon, dense guest", &dense, |cost| cost.daemon_mib);
    Ok(Findings {
        rows: vec![
            growth_row(
                "A sparse 256 GiB guest",
                [("sparse", &sparse), ("dense", &dense)],
            ),
            memory_row("a sparse 256 GiB guest", memory(&sparse), vast.ram_mib())
                .beside(dense_memory),
        ],
        method: format!(
            "Under `--limit 32M`, the guest fills and reads {} MiB in {PATCHES} patches, spread \
             evenly over 256 GiB or side by side in a guest that just holds them.",
            used.mib
        ),
    })
}

pub fn boot_many(daemon: &Daemon, count: u64, shape: Shape, qos: &[&str]) -> Result<Vec<KvmGuest>> {
    let boot = |index| shape.boot_under(daemon, &format!("{VM}{index}"), qos);
    (0..count).map(boot).collect()
}

fn run_on_all(guests: &mut [KvmGuest], job: Job) -> Result<()> {
    guests.iter_mut().try_for_each(|guest| guest.start(job))?;
    guests
        .iter_mut()
        .try_for_each(|guest| guest.finish().map(drop))
}

pub fn idle(bench: &Bench) -> Result<Findings> {
    let shape = Shape::of_mib(bench.scale(32, 8));
    let [settling, span] = bench
        .scale([2000, 3000], [1500, 1000])
        .map(Duration::from_millis);
    let [shares] = bench.interleave([20], |count, _| {
        let daemon = serve(2 * count * shape.ram_mib(), &[])?;
        let mut guests = boot_many(&daemon, count, shape, &[])?;
        run_on_all(&mut guests, shape.fill(Content::Text))?;
        let pids = guests
            .iter()
            .map(KvmGuest::vmm_pid)
            .chain(iter::once(daemon.pid()));
        let pids = pids.collect::<Result<Vec<_>>>()?;
        let spent = || pids.iter().copied().map(cpu_time).sum::<Result<Duration>>();
        thread::sleep(settling);
        let (before, start) = (spent()?, Instant::now());
        thread::sleep(span);
        Ok(100.0 * (spent()? - before).div_duration_f64(start.elapsed()))
    })?;
    let series = Series::plain("daemon and VMMs", &shares);
    Ok(Findings {
        rows: vec![Row::value("CPU of 20 idle VMs", "% of a core", series).at_most(1.0)],
        method: format!(
            "Each guest fills {} MiB and halts. After {settling:?}, the CPU time of the daemon and \
             of all the VMMs, plug-ins included, is taken over {span:?}. That is before any page \
             counts as cold, so it leaves out the one-time cost of reclaiming them.",
            shape.mib
        ),
    })
}

pub fn restart(bench: &Bench) -> Result<Findings> {
    let shape = Shape::of_mib(bench.scale(1 << 10, 16));
    let [times] = bench.interleave([shape], |shape, seed| {
        let mut daemon = serve(2 * shape.ram_mib(), &[])?;
        let mut guest = shape.boot_under(&daemon, VM, &[])?;
        guest.run(shape.fill(Content::Text))?;
        daemon.ebb(&["reclaim", VM])?;
        let stored_bytes = daemon.vm(VM)?.stored_bytes.ssd;
        ensure_nearly_all("the bytes on SSD", stored_bytes, shape.bytes())?;

        daemon.stop(Signal::KILL)?;
        guest.start(shape.touch(Workload::Permutation).ops(1).seed(seed))?;
        let waited = time(|| daemon.spawn().and_then(|()| guest.finish()))?;
        let loaded_pages = daemon.vm(VM)?.counts.loaded_pages;
        ensure!(loaded_pages > 0, "the new daemon served no fault");
        Ok(waited.as_secs_f64())
    })?;
    let title = format!("Restart with {} MiB evicted", shape.mib);
    Ok(Findings {
        rows: vec![Row::value(title, "s", Series::plain("Ebb", &times)).at_most(1.0)],
        method: "The daemon gets `kill -9`, and the guest is told to check an evicted page. The \
                 time runs from the new daemon's start until the guest answers."
            .to_owned(),
    })
}

pub fn restart_of_many(bench: &Bench) -> Result<Findings> {
    let shape = Shape::of_mib(1);
    let counts = bench.scale([1024, 256], [8, 2]);
    raise_open_file_limit()?;
    let [many, few] = bench.once().interleave(counts, |count, _| {
        let mut daemon = serve(count * shape.ram_mib(), &["--pool", "0"])?;
        let mut guests = boot_many(&daemon, count, shape, &[])?;
        run_on_all(&mut guests, shape.fill(Content::Text))?;
        (0..count)
            .try_for_each(|index| daemon.ebb(&["reclaim", &format!("{VM}{index}")]).map(drop))?;
        daemon.stop(Signal::KILL)?;
        let check = shape.touch(Workload::Permutation).ops(1);
        guests.iter_mut().try_for_each(|guest| guest.start(check))?;
        let mut all_answer = || {
            guests
                .iter_mut()
                .try_for_each(|guest| guest.finish().map(drop))
        };
        let waited = time(|| daemon.spawn().and_then(|()| all_answer()))?;
        Ok(waited.as_secs_f64() * 1e3 / count as f64)
    })?;
    let [more, less] = counts.map(|count| format!("{count} VMs"));
    let pair = [Series::plain(&more, &many), Series::plain(&less, &few)];
    Ok(Findings {
        rows: vec![Row::ratio("Restart, four times the VMs", "ms a VM", pair).at_most(LINEAR)],
        method: "One run each. Each guest fills 1 MiB, which is evicted. The daemon gets `kill -9`, and \
                 every guest is told to check a page. The time runs from the new daemon's start \
                 until the last guest has answered."
            .to_owned(),
    })
}
