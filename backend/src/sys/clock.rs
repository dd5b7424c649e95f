//! The time that the policy is told.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use ebb_policy::Time;
use rustix::time::{ClockId, clock_gettime};

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

pub fn now() -> Time {
    Time::default() + ORIGIN.elapsed()
}

/// For how long the calling thread has run.
pub fn thread_cpu_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}
