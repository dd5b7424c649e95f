//! What happened, summed over all of the daemon's lives.

use std::collections::BTreeMap;
use std::fmt;

use ebb_protocol::control::Status;
use ebb_protocol::format_bytes;

use crate::failures::Failure;

#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub kills: u64,
    pub stalls: u64,
    pub commands: u64,
    /// Too low by those that came between a daemon's last status and its end.
    pub faults: u64,
    failures: BTreeMap<&'static str, u64>,
    evicted_pages: u64,
    discarded_pages: u64,
    delta_pages: u64,
    /// The most that any status showed.
    shared_bytes: u64,
    /// Written to the pool, the SSD, the hard disk and remote RAM.
    written_bytes: [u64; 4],
    cleaned_bytes: u64,
    /// How many statuses showed a VM whose victims no tier took.
    times_in_trouble: u64,
    /// How many of those said that every tier was full.
    times_full: u64,
}

impl Tally {
    pub fn count(&mut self, failure: Failure) {
        *self.failures.entry(failure.name()).or_default() += 1;
    }

    /// Adds what one daemon has counted.
    pub fn with(mut self, status: &Status) -> Self {
        for vm in &status.vms {
            self.faults += vm.counts.faults;
            self.evicted_pages += vm.counts.evicted_pages;
            self.discarded_pages += vm.counts.discarded_pages;
            self.delta_pages += vm.counts.delta_evicted_pages;
        }
        for (name, written) in ["pool", "ssd", "hdd", "remote"]
            .iter()
            .zip(&mut self.written_bytes)
        {
            *written += status.tiers[*name].written_bytes;
            self.cleaned_bytes += status.tiers[*name].cleaned_bytes;
        }
        let troubles = || status.vms.iter().filter_map(|vm| vm.trouble.as_ref());
        self.times_in_trouble += u64::from(troubles().next().is_some());
        self.times_full += u64::from(troubles().any(|it| it.contains("every tier is full")));
        self.shared_bytes = self.shared_bytes.max(status.saved_bytes.sharing);
        self
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [pool, ssd, hdd, remote] = self.written_bytes.map(format_bytes);
        write!(
            f,
            "{} kills, {} stalls, {} commands, {} faults, {} pages evicted, {} as deltas, {} discarded, up to {} saved by sharing; ",
            self.kills,
            self.stalls,
            self.commands,
            self.faults,
            self.evicted_pages,
            self.delta_pages,
            self.discarded_pages,
            format_bytes(self.shared_bytes)
        )?;
        write!(
            f,
            "wrote {pool} to the pool, {ssd} to SSD, {hdd} to hard disk and {remote} to remote RAM, cleaned {}; seen in trouble {} times, {} with every tier full; injected {} faults: {:?}",
            format_bytes(self.cleaned_bytes),
            self.times_in_trouble,
            self.times_full,
            self.failures.values().sum::<u64>(),
            self.failures
        )
    }
}
