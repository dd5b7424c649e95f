//! What Ebb costs a guest that misses the TLB on every read, when RAM is plentiful.

use std::time::Duration;

use anyhow::{Result, ensure};
use ebb_images::kvm::{CHASE_READS, Content, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::KvmGuest;
use ebb_tests::procfs;

use super::Findings;
use crate::bench::Bench;
use crate::fixture::{Shape, VM, ensure_nearly_all};
use crate::row::{Row, Series};
use crate::sample::Sample;
use crate::subject::Subject;

#[derive(Clone, Copy)]
pub struct Chase {
    pub shape: Shape,
    warm_up: Duration,
    span: Duration,
}

pub struct Outcome {
    pub sample: Sample,
    /// At the end, if the pager says.
    huge_bytes: Option<u64>,
}

pub fn dependent_reads(bench: &Bench) -> Result<Findings> {
    let chase = Chase::new(bench);
    let sides = [Chase::under_ebb, Chase::on_huge_pages];
    let [ebb, stock] = bench.interleave(sides, |trial, seed| trial(chase, seed))?;
    let title = "No pressure: dependent random reads";
    Ok(chase.findings(title, "kernel, private huge pages", ebb, stock))
}

impl Chase {
    pub fn findings(
        self,
        title: &str,
        baseline: &str,
        ebb: Vec<Outcome>,
        stock: Vec<Outcome>,
    ) -> Findings {
        let Self {
            shape,
            warm_up,
            span,
        } = self;
        let huge_percent =
            |bytes: u64| 100.0 * bytes.min(shape.bytes()) as f64 / shape.bytes() as f64;
        let pair = [("Ebb", ebb), (baseline, stock)].map(|(label, trials)| {
            let series = Series::timed(label, &trials, |it| it.sample);
            series.noting("huge", "%", &trials, |it| it.huge_bytes.map(huge_percent))
        });
        Findings {
            rows: vec![Row::ratio(title, "µs a visit", pair).at_most(1.03)],
            method: format!(
                "The guest reads and checks random words of {} MiB, each at a place that depends on the \
                 word before. A visit is {CHASE_READS} reads. Both sides warm up for {warm_up:?} and are \
                 timed for {span:?}; Ebb ages each block every 20 s. The baseline has private RAM, as a stock \
                 VMM does, and must be on huge pages. Ebb must evict nothing.",
                shape.mib
            ),
        }
    }

    pub fn new(bench: &Bench) -> Self {
        let [warm_up, span] = bench
            .scale([20_000, 25_000], [300, 300])
            .map(Duration::from_millis);
        let shape = Shape::of_mib(bench.scale(768, 32));
        Self {
            shape,
            warm_up,
            span,
        }
    }

    fn run(self, guest: &mut KvmGuest, seed: u64) -> Result<Sample> {
        let job = self.shape.touch(Workload::Chase);
        guest.run(self.shape.fill(Content::Random).seed(seed))?;
        guest.run(job.lasting(self.warm_up).seed(!seed))?;
        Sample::of_job(guest, job.lasting(self.span).seed(seed))
    }

    fn under_ebb(self, seed: u64) -> Result<Outcome> {
        self.under(&Subject::default(), seed)
    }

    pub fn under(self, ebb: &Subject, seed: u64) -> Result<Outcome> {
        let daemon = ebb.serve(2 * self.shape.ram_mib(), &[])?;
        self.paged_by(&daemon, self.shape.boot_under(&daemon, VM, &[])?, seed)
    }

    pub fn paged_by(self, daemon: &Daemon, mut guest: KvmGuest, seed: u64) -> Result<Outcome> {
        let sample = self.run(&mut guest, seed)?;
        // The guest's own idle pages may go cold, but none that it reads may have had to come back.
        let loaded_pages = daemon.vm(VM)?.counts.loaded_pages;
        ensure!(
            loaded_pages < self.shape.pages() / 100,
            "the trial is void: there was pressure, and {loaded_pages} pages were loaded"
        );
        let huge_bytes = reported_huge_bytes(daemon)?;
        Ok(Outcome { sample, huge_bytes })
    }

    fn on_huge_pages(self, seed: u64) -> Result<Outcome> {
        self.stock(KvmGuest::boot(self.shape.private_vmm())?, seed)
    }

    pub fn stock(self, mut guest: KvmGuest, seed: u64) -> Result<Outcome> {
        let sample = self.run(&mut guest, seed)?;
        let mappings = format!("/proc/{}/smaps_rollup", guest.vmm_pid()?);
        let huge_bytes = procfs::bytes(&mappings, "AnonHugePages")?;
        ensure_nearly_all("the bytes on huge pages", huge_bytes, self.shape.bytes())?;
        let huge_bytes = Some(huge_bytes);
        Ok(Outcome { sample, huge_bytes })
    }
}

/// A daemon that makes no huge pages has no such field.
fn reported_huge_bytes(daemon: &Daemon) -> Result<Option<u64>> {
    let status: serde_json::Value = serde_json::from_str(&daemon.ebb(&["status", "--json"])?)?;
    Ok(status["vms"][0]["huge_bytes"].as_u64())
}
