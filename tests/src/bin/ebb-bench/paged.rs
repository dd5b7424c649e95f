//! One guest that works under a limit, and what the daemon does meanwhile.

use anyhow::{Result, ensure};
use ebb_images::kvm::{Content, Job};
use ebb_protocol::control::{TierStatus, VmStatus};
use ebb_tests::MIB;
use ebb_tests::daemon::Daemon;

use crate::bench::Bench;
use crate::fixture::{Shape, VM};
use crate::row::Series;
use crate::sample::Sample;
use crate::variant::{OnOff, Variant};

/// The guest fills its memory, warms up, and then runs the job that counts.
#[derive(Clone, Copy)]
pub struct Paged {
    pub shape: Shape,
    pub limit_mib: u64,
    pub disk_mib: u64,
    /// For the daemon.
    pub flags: &'static [&'static str],
    pub class: &'static str,
    pub content: Content,
    pub warm_up: Option<Job>,
    pub job: Job,
    /// Another guest, all on disk, which exits as the job starts.
    pub leaver: Option<Shape>,
}

impl Paged {
    /// A best-effort guest of text in a quarter of its size, with disk space to spare.
    pub fn new(shape: Shape, job: Job) -> Self {
        Self {
            shape,
            limit_mib: shape.mib / 4,
            disk_mib: 4 * shape.ram_mib(),
            flags: &[],
            class: "be",
            content: Content::Text,
            warm_up: Some(job),
            job,
            leaver: None,
        }
    }

    pub fn compare<const N: usize>(
        &self,
        bench: &Bench,
        variants: [Variant; N],
    ) -> Result<[Vec<Activity>; N]> {
        bench.interleave(variants, |variant, seed| self.run(variant, seed))
    }

    pub fn on_and_off(&self, bench: &Bench, technique: &'static str) -> Result<OnOff<Activity>> {
        OnOff::run(bench, technique, |variant, seed| self.run(variant, seed))
    }

    fn run(&self, variant: Variant, seed: u64) -> Result<Activity> {
        let daemon = variant.serve(self.disk_mib, self.flags)?;
        let limit = format!("{}M", self.limit_mib);
        let qos = ["--class", self.class, "--limit", &limit];
        let mut guest = self.shape.boot_under(&daemon, VM, &qos)?;
        guest.run(self.shape.fill(self.content))?;
        if let Some(job) = self.warm_up {
            guest.run(job.seed(seed))?;
        }
        let leaver = self.leaver.map(|shape| {
            let mut leaver = shape.boot_under(&daemon, "leaver", &[])?;
            leaver.run(shape.fill(Content::Random))?;
            daemon.ebb(&["reclaim", "leaver"]).map(|_| leaver)
        });
        let leaver = leaver.transpose()?;
        Activity::during(&daemon, || {
            drop(leaver);
            Sample::of_job(&mut guest, self.job.seed(seed))
        })
    }

    pub fn sizes(&self) -> String {
        format!("{} MiB under `--limit {}M`", self.shape.mib, self.limit_mib)
    }
}

struct Counters {
    vm: VmStatus,
    ssd: TierStatus,
    hdd: TierStatus,
}

impl Counters {
    fn read(daemon: &Daemon) -> Result<Self> {
        let tiers = daemon.status()?.tiers;
        let [ssd, hdd] = ["ssd", "hdd"].map(|name| tiers.get(name).copied().unwrap_or_default());
        let vm = daemon.vm(VM)?;
        Ok(Self { vm, ssd, hdd })
    }
}

/// What the daemon did while a piece of work ran.
pub struct Activity {
    pub sample: Sample,
    before: Counters,
    after: Counters,
}

impl Activity {
    pub fn during(daemon: &Daemon, work: impl FnOnce() -> Result<Sample>) -> Result<Self> {
        let before = Counters::read(daemon)?;
        let sample = work()?;
        let after = Counters::read(daemon)?;
        let activity = Self {
            sample,
            before,
            after,
        };
        ensure!(
            activity.swap_ins() > 0.0,
            "the trial is void: nothing was paged"
        );
        Ok(activity)
    }

    pub fn pace(label: &str, runs: &[Self]) -> Series {
        Series::timed(label, runs, |run| run.sample)
    }

    fn growth(&self, counter: impl Fn(&Counters) -> u64) -> f64 {
        (counter(&self.after) - counter(&self.before)) as f64
    }

    pub fn swap_ins(&self) -> f64 {
        self.growth(|now| now.vm.counts.loaded_pages)
    }

    pub fn ssd_written_mib(&self) -> f64 {
        self.growth(|now| now.ssd.written_bytes) / MIB as f64
    }

    pub fn discarded_mib(&self) -> f64 {
        self.growth(|now| now.ssd.discarded_bytes) / MIB as f64
    }

    pub fn hdd_write_percent(&self) -> f64 {
        let all_bytes = self.growth(|now| now.hdd.written_bytes + now.ssd.written_bytes);
        100.0 * self.growth(|now| now.hdd.written_bytes) / all_bytes
    }

    /// Bytes that cleaning wrote, for each that eviction did.
    pub fn cleaning_ratio(&self) -> f64 {
        let cleaned_bytes = self.growth(|now| now.ssd.cleaned_bytes);
        cleaned_bytes / (self.growth(|now| now.ssd.written_bytes) - cleaned_bytes)
    }

    pub fn ssd_full_percent(&self) -> f64 {
        100.0 * self.after.ssd.used_bytes as f64 / self.after.ssd.capacity_bytes as f64
    }

    /// Guest bytes that each byte of the pool holds at the end.
    pub fn pool_density(&self) -> f64 {
        self.after.vm.stored_bytes.pool as f64 / self.after.vm.pool_bytes as f64
    }
}
