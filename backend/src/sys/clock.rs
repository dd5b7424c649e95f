//! The time that the policy is told.

use std::sync::LazyLock;
use std::time::Instant;

use ebb_policy::Time;

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

pub fn now() -> Time {
    Time::default() + ORIGIN.elapsed()
}
