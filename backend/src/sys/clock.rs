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

/// For how long all threads of a process have run.
pub fn process_cpu_time(pid: u32) -> Option<Duration> {
    let (pid, mut clock) = (pid.try_into().ok()?, 0);
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: each call writes only the value that it is given a reference to.
    let has_read = unsafe {
        libc::clock_getcpuclockid(pid, &mut clock) == 0
            && libc::clock_gettime(clock, &mut time) == 0
    };
    let time = Duration::new(time.tv_sec.try_into().ok()?, time.tv_nsec.try_into().ok()?);
    has_read.then_some(time)
}
