//! Daemons that differ in one thing, to measure what that thing gives.

use anyhow::Result;
use ebb_tests::daemon::Daemon;

use crate::bench::Bench;
use crate::row::Series;

/// How one side's daemon differs from the default.
#[derive(Clone, Copy)]
pub enum Variant {
    Default,
    Without(&'static str),
    /// With a modelled hard disk beside the SSD, and these flags.
    Hybrid(&'static [&'static str]),
}

impl Variant {
    pub fn serve(self, disk_mib: u64, flags: &[&str]) -> Result<Daemon> {
        let (mut daemon, size) = (Daemon::new(flags)?, format!("{disk_mib}M"));
        daemon.add_disk("--ssd", "ssd", &size);
        let more_flags = match self {
            Self::Default => vec![],
            Self::Without(technique) => vec!["--without", technique],
            Self::Hybrid(flags) => {
                daemon.add_disk("--hdd", "hdd", &size);
                [&["--model-hdd"], flags].concat()
            }
        };
        daemon.flags.extend(more_flags.iter().map(Into::into));
        daemon.started()
    }
}

/// The trials of a daemon with a technique, and of one without.
pub struct OnOff<T> {
    technique: &'static str,
    on: Vec<T>,
    off: Vec<T>,
}

impl<T> OnOff<T> {
    pub fn run(
        bench: &Bench,
        technique: &'static str,
        trial: impl FnMut(Variant, u64) -> Result<T>,
    ) -> Result<Self> {
        let [on, off] = bench.interleave([Variant::Default, Variant::Without(technique)], trial)?;
        Ok(Self { technique, on, off })
    }

    pub fn pair(&self, value: fn(&T) -> f64) -> [Series; 2] {
        self.pair_of(|label, trials| Series::of(label, trials, value))
    }

    pub fn pair_of(&self, series: impl Fn(&str, &[T]) -> Series) -> [Series; 2] {
        let off = format!("without {}", self.technique);
        [series("Ebb", &self.on), series(&off, &self.off)]
    }
}
