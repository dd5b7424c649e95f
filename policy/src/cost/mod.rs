//! What RAM is worth to a VM. The one measure is the time that its guest loses, by its own clock.
//!
//! A VM's meter measures what its waits cost and how many it would have at each size. About once a
//! second it sums that up in an [`Estimate`], from which follow the size of the VM's pool, its codec and
//! its claim on the host's RAM.

mod curve;
mod estimate;
mod footprint;
mod ghosts;
mod meter;
mod misses;
mod prefetch;
mod prices;
mod run_state;
mod sizing;
mod stall;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use estimate::Estimate;
pub(crate) use estimate::{Bounds, Slope, Split};
pub(crate) use footprint::{Findings, FirstTouches, HORIZON_SECS};
pub(crate) use meter::{Meter, PERIOD, Sizes};
pub(crate) use prefetch::PrefetchPrices;
pub(crate) use prices::DENSE_GAIN;
pub use run_state::RunTime;
pub(crate) use run_state::{RunState, Work};
pub use sizing::Sizing;
pub use stall::Stall;

use crate::Tier;

/// The part of its stall bound that a VM's waits are steered to. The rest is for samples and for error.
pub(crate) const SETPOINT: f64 = 0.7;

/// What paging costs a guest on one host, apart from the waits that the daemon can time as they happen.
///
/// The defaults were measured on a virtual machine whose KVM uses shadow paging.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Costs {
    /// The part of a fault that lies before the daemon reads it and after the daemon ends it.
    pub unseen: Duration,
    /// The same, if the daemon's thread was awake.
    pub unseen_awake: Duration,
    /// The first touch of a page after a sample.
    pub retouch: Duration,
    /// What a running guest loses for each page that is evicted.
    pub eviction: Duration,
    /// Decoding a page with the fast codec.
    pub fast_decode: Duration,
    /// Decoding it with the dense one.
    pub dense_decode: Duration,
}

impl Default for Costs {
    fn default() -> Self {
        let us = Duration::from_micros;
        Self {
            unseen: us(60),
            unseen_awake: us(45),
            retouch: us(12),
            eviction: us(9),
            fast_decode: us(3),
            dense_decode: us(12),
        }
    }
}

impl Costs {
    /// What one more page in a load costs: it is decoded, it is mapped in, and another is evicted for it.
    pub(crate) fn extra_page(&self) -> Duration {
        self.fast_decode + self.retouch + self.eviction
    }
}

/// Where a VM's victims can go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Storage {
    /// The tier behind the pool, if any has room, with the time of one read there or else zero.
    pub next_tier: Option<(Tier, Duration)>,
    /// Whether the pool may use the dense codec.
    pub has_dense_codec: bool,
}

impl Storage {
    /// From its parts.
    pub fn new(next_tier: Option<(Tier, Duration)>, has_dense_codec: bool) -> Self {
        Self {
            next_tier,
            has_dense_codec,
        }
    }
}

/// The share of its time that a guest loses, if it waits for `loss` seconds in each second of work.
pub(crate) fn stall_of(loss: f64) -> f64 {
    loss / (1.0 + loss)
}

/// The reverse of [`stall_of`].
pub(crate) fn loss_of(stall: f64) -> f64 {
    stall / (1.0 - stall)
}

#[expect(
    clippy::cast_possible_truncation,
    clippy::cast_sign_loss,
    reason = "the cast saturates, and a fraction of a page is of no use"
)]
pub(crate) fn whole(pages: f64) -> u64 {
    pages as u64
}
