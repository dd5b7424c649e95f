//! What happened, summed over all of the daemon's lives.

use std::fmt;

use ebb_protocol::control::Status;
use ebb_protocol::format_bytes;

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub kills: u64,
    pub stalls: u64,
    pub commands: u64,
    /// Too low by those that came between a daemon's last status and its end.
    pub faults: u64,
    evicted_pages: u64,
    discarded_pages: u64,
    /// Written to the pool, the SSD and the hard disk.
    written_bytes: [u64; 3],
    cleaned_bytes: u64,
    /// How many statuses showed a VM whose victims no tier took.
    times_full: u64,
}

impl Tally {
    /// Adds what one daemon has counted.
    pub fn with(mut self, status: &Status) -> Self {
        for vm in &status.vms {
            self.faults += vm.counts.faults;
            self.evicted_pages += vm.counts.evicted_pages;
            self.discarded_pages += vm.counts.discarded_pages;
        }
        for (name, written) in ["pool", "ssd", "hdd"].iter().zip(&mut self.written_bytes) {
            *written += status.tiers[*name].written_bytes;
            self.cleaned_bytes += status.tiers[*name].cleaned_bytes;
        }
        self.times_full += u64::from(status.vms.iter().any(|vm| vm.trouble.is_some()));
        self
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [pool, ssd, hdd] = self.written_bytes.map(format_bytes);
        write!(
            f,
            "{} kills, {} stalls, {} commands, {} faults, {} pages evicted, {} discarded; ",
            self.kills,
            self.stalls,
            self.commands,
            self.faults,
            self.evicted_pages,
            self.discarded_pages
        )?;
        write!(
            f,
            "wrote {pool} to the pool, {ssd} to SSD and {hdd} to hard disk, cleaned {}; seen full {} times",
            format_bytes(self.cleaned_bytes),
            self.times_full
        )
    }
}
