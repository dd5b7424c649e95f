//! Notices processes whose memory or descriptors keep growing.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Context, Result, ensure};

/// An allocator's fragments and the late first use of a buffer may double a process's memory, within
/// these bounds.
const SLACK_KIB: (u64, u64) = (2 << 10, 16 << 10);

/// One process's samples, in order.
#[derive(Default)]
struct Series {
    /// Its private memory, which leaves out the guest's RAM and the page maps.
    memory_kib: Vec<u64>,
    descriptors: Vec<u64>,
}

#[derive(Default)]
pub struct Growth(BTreeMap<String, Series>);

impl Growth {
    pub fn sample(&mut self, name: &str, pid: u32) -> Result<()> {
        let bytes = ebb_tests::procfs::bytes(&format!("/proc/{pid}/status"), "RssAnon");
        let kib = bytes.with_context(|| format!("{name} has ended"))? >> 10;
        let series = self.0.entry(name.to_owned()).or_default();
        series.memory_kib.push(kib);
        series
            .descriptors
            .push(fs::read_dir(format!("/proc/{pid}/fd"))?.count() as u64);
        Ok(())
    }

    pub fn check(&self) -> Result<()> {
        for (name, series) in &self.0 {
            let (memory, descriptors) = (ends(&series.memory_kib), ends(&series.descriptors));
            println!(
                "{name}: from {} to {} KiB, and from {} to {} descriptors",
                memory.0, memory.1, descriptors.0, descriptors.1
            );
            ensure!(
                memory.1 <= memory.0 + memory.0.clamp(SLACK_KIB.0, SLACK_KIB.1),
                "the memory of {name} grows"
            );
            ensure!(
                descriptors.1 <= descriptors.0,
                "the descriptors of {name} grow"
            );
        }
        Ok(())
    }
}

/// The most in the first half and the least in the last tenth. Work in hand comes and goes, so only a
/// leak lifts the second above the first.
fn ends(samples: &[u64]) -> (u64, u64) {
    let early = samples.iter().take(samples.len().div_ceil(2)).max();
    let late = samples.iter().rev().take((samples.len() / 10).max(5)).min();
    (*early.unwrap_or(&0), *late.unwrap_or(&0))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(descriptors: impl Iterator<Item = u64>) -> Result<()> {
        let series = Series {
            descriptors: descriptors.collect(),
            ..Series::default()
        };
        Growth([("it".to_owned(), series)].into()).check()
    }

    #[test]
    fn a_slow_leak_is_growth_and_churn_is_not() {
        assert!(verdict((0..1000).map(|n| 20 + n % 4)).is_ok());
        assert!(verdict((0..1000).map(|n| 20 + n % 4 + n / 100)).is_err());
    }
}
