//! What one timed piece of work cost, for each page or visit.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ebb_images::kvm::{Job, Report};
use ebb_tests::guest::KvmGuest;

use crate::bench::{micros, micros_a_visit};
use crate::row::Series;
use crate::usage::HostCpu;

#[derive(Clone, Copy, Default)]
pub struct Sample {
    /// The mean time.
    pub micros: f64,
    /// The whole host's CPU time, so that kernel workers and spinning count.
    pub cpu_micros: f64,
    /// The median and the 99th percentile of a visit by the guest's clock, if a guest did the work.
    pub p50: Option<Duration>,
    pub p99: Option<Duration>,
}

impl Sample {
    pub fn of_job(guest: &mut KvmGuest, job: Job) -> Result<Self> {
        Self::of_visits(|| guest.run(job))
    }

    pub fn of_visits(work: impl FnOnce() -> Result<Report>) -> Result<Self> {
        let cpu = HostCpu::start()?;
        let report = work()?;
        Ok(Self {
            micros: micros_a_visit(&report),
            cpu_micros: micros(cpu.spent()?) / report.ops as f64,
            p50: Some(report.p50),
            p99: Some(report.p99),
        })
    }

    /// By the host's clock.
    pub fn of_work<T>(pages: u64, work: impl FnOnce() -> Result<T>) -> Result<Self> {
        let (cpu, start) = (HostCpu::start()?, Instant::now());
        work()?;
        Ok(Self {
            micros: micros(start.elapsed()) / pages as f64,
            cpu_micros: micros(cpu.spent()?) / pages as f64,
            ..Self::default()
        })
    }

    /// Both pieces of work, one after the other, with the slower one's percentiles.
    pub fn then(self, next: Self) -> Self {
        Self {
            micros: self.micros + next.micros,
            cpu_micros: self.cpu_micros + next.cpu_micros,
            p50: self.p50.max(next.p50),
            p99: self.p99.max(next.p99),
        }
    }
}

/// Several jobs as one, with the worst one's percentiles. `join` says how their times combine.
pub fn combined(reports: Vec<Report>, join: fn(Duration, Duration) -> Duration) -> Result<Report> {
    let all = reports.into_iter().reduce(|a, b| Report {
        ops: a.ops + b.ops,
        elapsed: join(a.elapsed, b.elapsed),
        p50: a.p50.max(b.p50),
        p99: a.p99.max(b.p99),
        ..a
    });
    all.context("no job ran")
}

impl Series {
    /// Mean times in microseconds, each side's p99 and CPU time beside them.
    pub fn timed<T>(label: impl Into<String>, trials: &[T], sample: impl Fn(&T) -> Sample) -> Self {
        Self::of(label, trials, |trial| sample(trial).micros).with_costs(trials, sample)
    }

    /// For a series of something other than time.
    pub fn with_time<T>(self, trials: &[T], sample: impl Fn(&T) -> Sample) -> Self {
        self.noting("time", "µs", trials, |trial| Some(sample(trial).micros))
            .with_costs(trials, sample)
    }

    pub fn with_costs<T>(self, trials: &[T], sample: impl Fn(&T) -> Sample) -> Self {
        self.noting("p99", "µs", trials, |trial| sample(trial).p99.map(micros))
            .noting("CPU", "µs", trials, |trial| Some(sample(trial).cpu_micros))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tail_and_the_cpu_time_stand_beside_the_median() {
        let work = Sample {
            micros: 2.0,
            cpu_micros: 3.0,
            ..Sample::default()
        };
        let p99 = Some(Duration::from_micros(40));
        let shown = |sample| Series::timed("side", &[sample], |it| *it).to_string();
        assert_eq!(shown(work), "side: **2.00**, CPU 3.00 µs");
        assert_eq!(
            shown(Sample { p99, ..work }),
            "side: **2.00**, p99 40.0 µs, CPU 3.00 µs"
        );
    }
}
