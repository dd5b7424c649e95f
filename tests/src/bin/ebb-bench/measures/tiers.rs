//! Nswap2L's sequential and random workloads on each tier, and its policies for prefetch between tiers.

use std::time::Duration;

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Report, Workload};
use ebb_protocol::control::ByTier;
use ebb_tests::daemon::Daemon;
use ebb_tests::redis::Redis;

use super::Findings;
use crate::bench::Bench;
use crate::fixture::{Shape, VM, ensure_nearly_all};
use crate::row::{Row, Series};
use crate::sample::{Sample, combined};

const PER_VISIT: &str = "µs a visit";

#[derive(Clone, Copy, PartialEq)]
enum Store {
    Pool,
    Ssd,
    HardDisk,
    /// With its second copies on the hard disk.
    Remote,
    /// The same, and an SSD that is filled by this policy.
    RemoteAndSsd(&'static str),
}

impl Store {
    fn serve(self, shape: Shape, redis: &Redis) -> Result<Daemon> {
        let url = redis.url();
        let (flags, disks): (&[&str], &[&str]) = match self {
            Self::Pool | Self::Ssd => (&[], &["ssd"]),
            Self::HardDisk => (&["--model-hdd"], &["hdd"]),
            Self::Remote => (&["--model-hdd", "--remote", &url], &["hdd"]),
            Self::RemoteAndSsd(policy) => (
                &["--model-hdd", "--remote", &url, "--tier-prefetch", policy],
                &["ssd", "hdd"],
            ),
        };
        let mut daemon = Daemon::new(flags)?;
        for disk in disks {
            let size = format!("{}M", 4 * shape.ram_mib());
            daemon.add_disk(&format!("--{disk}"), disk, &size);
        }
        daemon.started()
    }

    fn share_of(self, stored: ByTier) -> u64 {
        match self {
            Self::Pool => stored.pool,
            Self::Ssd => stored.ssd,
            Self::HardDisk => stored.hdd,
            Self::Remote | Self::RemoteAndSsd(_) => stored.remote,
        }
    }

    /// What a visit costs in the sequential workload, and in the random one.
    fn paces(self, shape: Shape, span: Duration, seed: u64) -> Result<[Sample; 2]> {
        let redis = Redis::start(&[])?;
        let daemon = self.serve(shape, &redis)?;
        let class = if self == Self::Pool { "lc" } else { "be" };
        let limit = format!("{}M", shape.mib / 4);
        let mut guest = shape.boot_under(&daemon, VM, &["--class", class, "--limit", &limit])?;
        guest.run(shape.fill(Content::Text))?;
        let stored = daemon.vm(VM)?.stored_bytes;
        let records = stored.total() - stored.zero;
        ensure_nearly_all("the bytes in the tier", self.share_of(stored), records)?;

        let mut pace = |jobs: &[Job]| {
            Sample::of_visits(|| {
                let mut reports = Vec::new();
                while reports
                    .iter()
                    .map(|it: &Report| it.elapsed)
                    .sum::<Duration>()
                    < span
                {
                    for job in jobs {
                        reports.push(guest.run(job.content(Content::Text).seed(seed))?);
                    }
                }
                combined(reports, Duration::saturating_add)
            })
        };
        let (sweep, uniform) = (shape.touch(Workload::Sweep), shape.touch(Workload::Uniform));
        Ok([
            pace(&[sweep.write_percent(100), sweep])?,
            pace(&[uniform.write_percent(50).lasting(span)])?,
        ])
    }
}

fn compare<const N: usize>(
    bench: &Bench,
    sides: [(&str, Store); N],
) -> Result<([[Series; N]; 2], String)> {
    let shape = Shape::of_mib(bench.scale(128, 32));
    let span = Duration::from_millis(bench.scale(3000, 300));
    let trials = bench.interleave(sides, |(_, store), seed| store.paces(shape, span, seed))?;
    let series = |workload: usize| {
        std::array::from_fn(|side| {
            Series::timed(sides[side].0, &trials[side], |pace| pace[workload])
        })
    };
    let method = format!(
        "Over {} MiB of text, in a quarter of that, the guest writes and reads in order by turns, \
         and then writes and reads at random, each for {span:?}. Remote RAM is Redis on loopback, \
         so it has no network's delay. Its second copies are on the modelled hard disk.",
        shape.mib
    );
    Ok(([series(0), series(1)], method))
}

pub fn each_tier(bench: &Bench) -> Result<Findings> {
    let sides = [
        ("remote RAM", Store::Remote),
        ("modelled hard disk", Store::HardDisk),
        ("SSD", Store::Ssd),
        ("pool", Store::Pool),
    ];
    let ([sequential, random], method) = compare(bench, sides)?;
    let row = |title, [remote, hard_disk, ssd, pool]: [Series; 4]| {
        let row = Row::speed(title, PER_VISIT, [remote, hard_disk]);
        row.beside(ssd).beside(pool)
    };
    let rows = vec![
        row("Remote RAM, sequential", sequential),
        row("Remote RAM, random", random).at_least(30.0),
    ];
    Ok(Findings { rows, method })
}

pub fn tier_prefetch(bench: &Bench) -> Result<Findings> {
    let sides = [
        ("never", "when=never"),
        ("lrs", "when=always,which=lrs"),
        ("mrs", "when=always,which=mrs"),
        ("random", "when=always,which=random"),
        ("round-robin", "when=always,which=round-robin"),
    ];
    let sides = sides.map(|(label, policy)| (label, Store::RemoteAndSsd(policy)));
    let ([sequential, random], method) = compare(bench, sides)?;
    let row = |title, [never, lrs, others @ ..]: [Series; 5]| {
        let row = Row::speed(title, PER_VISIT, [lrs, never]);
        others.into_iter().fold(row, Row::beside)
    };
    let rows = vec![
        row("Prefetch between tiers, sequential", sequential),
        row("Prefetch between tiers, random", random),
    ];
    Ok(Findings { rows, method })
}
