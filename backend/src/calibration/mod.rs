//! Measures what paging costs a guest on this host.
//!
//! The daemon sees only a part of what a fault costs. So it pages a guest of its own, a few instructions
//! long, which times the whole by its own clock.

mod decoding;
#[cfg(target_arch = "x86_64")]
mod guest;
#[cfg(target_arch = "x86_64")]
mod pager;
#[cfg(target_arch = "x86_64")]
mod ram;
#[cfg(all(test, target_arch = "x86_64"))]
mod tests;
#[cfg(target_arch = "x86_64")]
mod trials;

use std::time::{Duration, Instant};

use ebb_policy::cost::Costs;

use crate::error::Error;

/// An idle host needs about a tenth of this. The rest is for crowded cores.
const TIME_LIMIT: Duration = Duration::from_millis(1500);

/// Each cost is a median. This blocks while it measures, and gives up after [`TIME_LIMIT`]. Its thread, its descriptors and its
/// memory are gone when it returns. The process may exit meanwhile.
pub fn measure() -> Result<Costs, Error> {
    measure_until(Instant::now() + TIME_LIMIT)
}

#[cfg(target_arch = "x86_64")]
fn measure_until(deadline: Instant) -> Result<Costs, Error> {
    use crate::error::At;

    let kvm = kvm_ioctls::Kvm::new().at("open", "/dev/kvm".as_ref())?;
    trials::run(&kvm, deadline)
        .map_err(|error| Error::Host(format!("cannot time the daemon's own guest: {error}")))
}

#[cfg(not(target_arch = "x86_64"))]
fn measure_until(_: Instant) -> Result<Costs, Error> {
    let host = std::env::consts::ARCH;
    Err(Error::Host(format!(
        "the daemon's own guest runs only on x86-64, and this host is {host}"
    )))
}

/// There must be at least one.
fn median(times: impl IntoIterator<Item = Duration>) -> Duration {
    let mut times = Vec::from_iter(times);
    times.sort_unstable();
    times[times.len() / 2]
}
