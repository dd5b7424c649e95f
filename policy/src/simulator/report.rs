//! What a simulation found, and how it prints.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use crate::PAGE_BYTES;
use crate::models::SsdCounts;

/// The outcome of one scenario.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// Virtual time until the last VM finished.
    pub elapsed: Duration,
    /// The most resident pages and pool frames at any tick.
    pub peak_ram_pages: u64,
    /// One for each `vm` line.
    pub groups: Vec<GroupReport>,
    /// The SSD, if the host has one.
    pub ssd: Option<DiskReport>,
    /// The hard disk, if the host has one.
    pub hdd: Option<DiskReport>,
    /// Only for a single VM with a limit.
    pub baselines: Option<Baselines>,
}

/// Swap-ins for the same accesses and limit, with no prefetch, under policies that see every access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Baselines {
    /// Least recently used.
    pub lru_swap_ins: u64,
    /// Belady's offline optimum.
    pub optimal_swap_ins: u64,
}

/// Totals over the VMs of one `vm` line.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GroupReport {
    /// From the scenario.
    pub name: String,
    /// How many VMs.
    pub vms: u64,
    /// Accesses made.
    pub accesses: u64,
    /// Accesses that waited for a stored page.
    pub faults: u64,
    /// Pages brought back, whether faulted or prefetched.
    pub swap_ins: u64,
    /// Those of them that were prefetched.
    pub prefetched: u64,
    /// Prefetched pages evicted before any touch or sample.
    pub wasted: u64,
    /// Pages written to a disk.
    pub swap_outs: u64,
    /// Victims that stayed, because no disk had room.
    pub unstored: u64,
    /// Pages in sampled ranges.
    pub sampled: u64,
    /// Pages resident at the end.
    pub resident_pages: u64,
    /// Evicted pages in the pool at the end.
    pub pool_pages: u64,
    /// Evicted pages on disk at the end.
    pub disk_pages: u64,
    /// Time spent running or waiting.
    pub run_time: Duration,
    /// Time spent waiting for stored pages.
    pub stalled: Duration,
    /// How many accesses took each number of microseconds, counting the pause before them.
    pub(super) latencies_us: BTreeMap<u64, u64>,
}

/// What one modelled device went through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DiskReport {
    /// Live at the end.
    pub used_bytes: u64,
    /// Read for guests and for cleaning.
    pub read_bytes: u64,
    /// Written for eviction.
    pub stored_bytes: u64,
    /// Written for cleaning.
    pub cleaned_bytes: u64,
    /// What happened inside an SSD.
    pub flash: Option<SsdCounts>,
}

impl Report {
    /// The hard disk's share of the bytes that eviction wrote.
    pub fn hdd_write_share(&self) -> f64 {
        let [ssd, hdd] = [self.ssd, self.hdd].map(|disk| disk.unwrap_or_default().stored_bytes);
        hdd as f64 / (ssd + hdd).max(1) as f64
    }
}

impl DiskReport {
    /// Bytes that cleaning wrote for each byte stored.
    pub fn cleaning_ratio(&self) -> f64 {
        self.cleaned_bytes as f64 / self.stored_bytes.max(1) as f64
    }
}

impl GroupReport {
    /// The share of run time lost to faults on stored pages.
    pub fn stall_ratio(&self) -> f64 {
        (self.stalled).div_duration_f64(self.run_time.max(Duration::from_nanos(1)))
    }

    /// The microseconds within which 99 accesses in 100 ended, counting the pause before each.
    pub fn p99_us(&self) -> u64 {
        let mut slower = 0;
        let found = self.latencies_us.iter().rev().find(|&(_, count)| {
            slower += count;
            slower > self.accesses / 100
        });
        found.map_or(0, |(&micros, _)| micros)
    }

    pub(super) fn named(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            ..Self::default()
        }
    }

    pub(super) fn count_access(&mut self, took: Duration) {
        self.accesses += 1;
        self.run_time += took;
        let micros = u64::try_from(took.as_micros()).unwrap_or(u64::MAX);
        *self.latencies_us.entry(micros).or_default() += 1;
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.vms += other.vms;
        self.accesses += other.accesses;
        self.faults += other.faults;
        self.swap_ins += other.swap_ins;
        self.prefetched += other.prefetched;
        self.wasted += other.wasted;
        self.swap_outs += other.swap_outs;
        self.unstored += other.unstored;
        self.sampled += other.sampled;
        self.resident_pages += other.resident_pages;
        self.pool_pages += other.pool_pages;
        self.disk_pages += other.disk_pages;
        self.run_time += other.run_time;
        self.stalled += other.stalled;
        for (&micros, count) in &other.latencies_us {
            *self.latencies_us.entry(micros).or_default() += count;
        }
    }
}

fn mib(bytes: u64) -> String {
    format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20))
}

fn pages_mib(pages: u64) -> String {
    mib(pages * PAGE_BYTES as u64)
}

/// A row's label, and how to fill its cell for a group.
type Row = (&'static str, fn(&GroupReport) -> String);

const ROWS: [Row; 15] = [
    ("", |group| group.name.clone()),
    ("VMs", |group| group.vms.to_string()),
    ("accesses", |group| group.accesses.to_string()),
    ("faults", |group| group.faults.to_string()),
    ("swap-ins", |group| group.swap_ins.to_string()),
    ("  prefetched", |group| group.prefetched.to_string()),
    ("  wasted", |group| group.wasted.to_string()),
    ("swap-outs", |group| group.swap_outs.to_string()),
    ("no room on disk", |group| group.unstored.to_string()),
    ("pages sampled", |group| group.sampled.to_string()),
    ("stall", |group| {
        format!("{:.2}%", 100.0 * group.stall_ratio())
    }),
    ("p99 access", |group| format!("{} µs", group.p99_us())),
    ("resident", |group| pages_mib(group.resident_pages)),
    ("in the pool", |group| pages_mib(group.pool_pages)),
    ("on disk", |group| pages_mib(group.disk_pages)),
];

impl Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (secs, peak) = (self.elapsed.as_secs_f64(), pages_mib(self.peak_ram_pages));
        writeln!(f, "Simulated {secs:.2} s, in at most {peak} of RAM.\n")?;
        for (label, cell) in ROWS {
            write!(f, "{label:<16}")?;
            for group in &self.groups {
                write!(f, " {:>12}", cell(group))?;
            }
            writeln!(f)?;
        }
        if let Some(baselines) = self.baselines {
            let (lru, optimal) = (baselines.lru_swap_ins, baselines.optimal_swap_ins);
            write!(
                f,
                "\nSwap-ins under LRU: {lru}. At the offline optimum: {optimal}."
            )?;
        }
        for (name, disk) in [("SSD", self.ssd), ("hard disk", self.hdd)] {
            if let Some(disk) = disk {
                write!(f, "\nModelled {name}: {disk}.")?;
            }
        }
        Ok(())
    }
}

impl Display for DiskReport {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let [used, read] = [self.used_bytes, self.read_bytes].map(mib);
        let [stored, cleaned] = [self.stored_bytes, self.cleaned_bytes].map(mib);
        write!(
            f,
            "{used} in use, {read} read, {stored} stored, {cleaned} cleaned"
        )?;
        if let Some(flash) = self.flash {
            let (discards, amplification) = (flash.discards, flash.write_amplification());
            write!(
                f,
                ", {discards} discards, write amplification {amplification:.2}"
            )?;
        }
        Ok(())
    }
}
