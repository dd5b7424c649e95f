//! A fleet of Linux guests on an emulated host whose RAM shrinks in steps.

mod chart;
mod curve;
mod host;
mod software;
mod trial;

use std::time::Duration;

pub use chart::chart;
pub use curve::{Curve, Point, Prices};
pub use host::{POOL_PERCENT, RESERVE_MIB, Side};
pub use software::Software;

/// The guests, their work, and the RAM that they are given.
#[derive(Clone, Copy)]
pub struct Fleet {
    pub guests: usize,
    /// How many of them are busy. The others are mostly idle.
    pub busy_guests: usize,
    pub guest_mib: u64,
    /// In each of a guest's three stores.
    pub records: u64,
    /// Of 16 KiB each, in a file on its disk.
    pub documents: u64,
    /// What a busy guest serves in a round, and what an idle one does.
    pub busy_requests: u64,
    pub idle_requests: u64,
    /// For how long it serves at each step before a round counts.
    pub settling: Duration,
    /// More RAM than the whole fleet ever takes.
    pub plenty_mib: u64,
    /// The RAM for the whole fleet at each step, the most first.
    pub steps_mib: &'static [u64],
}

impl Fleet {
    pub fn nominal_mib(self) -> u64 {
        self.guests as u64 * self.guest_mib
    }

    fn requests_of(self, guest: usize) -> u64 {
        if guest < self.busy_guests {
            self.busy_requests
        } else {
            self.idle_requests
        }
    }

    pub fn requests_a_round(self) -> u64 {
        (0..self.guests).map(|guest| self.requests_of(guest)).sum()
    }
}
