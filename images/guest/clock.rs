//! Time, from the time-stamp counter.

use core::arch::x86_64::{_mm_lfence, _rdtsc};
use core::time::Duration;

use crate::apic;

/// The counter, once all earlier loads have ended.
pub fn cycles() -> u64 {
    // SAFETY: every x86-64 processor has both instructions, and ring 3 may use them.
    unsafe {
        _mm_lfence();
        _rdtsc()
    }
}

/// Converts between cycles and time.
#[derive(Clone, Copy)]
pub struct Clock {
    cycles: u64,
    nanos: u64,
}

impl Clock {
    /// Measures the counter against the APIC timer, the only clock that every VMM offers.
    pub fn calibrate() -> Self {
        const SPAN_NANOS: u32 = 10_000_000;
        loop {
            apic::set_timer(u32::MAX);
            let (start, left_at_start) = read_both();
            while apic::timer_left() > left_at_start.saturating_sub(SPAN_NANOS) {}
            let (end, left_at_end) = read_both();
            // The timer runs out if the host stops the guest for seconds.
            if left_at_end > 0 {
                apic::set_timer(0);
                return Self {
                    cycles: end - start,
                    nanos: u64::from(left_at_start - left_at_end),
                };
            }
        }
    }

    pub fn duration(self, cycles: u64) -> Duration {
        Duration::from_nanos(scale(cycles.into(), self.nanos, self.cycles))
    }

    pub fn cycles_in(self, time: Duration) -> u64 {
        scale(time.as_nanos(), self.cycles, self.nanos)
    }

    /// What the counter will read after `time`.
    pub fn deadline(self, time: Duration) -> u64 {
        cycles().saturating_add(self.cycles_in(time))
    }

    /// Halts until `done` says so or `time` has passed, and returns whether it said so.
    pub fn wait(self, time: Duration, done: impl Fn() -> bool) -> bool {
        let deadline = self.deadline(time);
        while !done() {
            let Some(left) = deadline.checked_sub(cycles()) else {
                return false;
            };
            let nanos = self.duration(left).as_nanos().max(1);
            apic::set_timer(nanos.try_into().unwrap_or(u32::MAX));
            apic::halt();
        }
        true
    }
}

/// The counter and the timer at one instant: the tightest of a few tries, as the host may preempt.
fn read_both() -> (u64, u32) {
    let tries = (0..8).map(|_| (cycles(), apic::timer_left(), cycles()));
    let tightest = tries.min_by_key(|(before, _, after)| after - before);
    let (before, left, after) = tightest.expect("there are tries");
    (before.midpoint(after), left)
}

fn scale(value: u128, times: u64, over: u64) -> u64 {
    let scaled = value.saturating_mul(times.into()) / u128::from(over);
    scaled.try_into().unwrap_or(u64::MAX)
}
