//! Bounds the CPU time of background work.

use std::time::Duration;

use crate::Time;

/// Time that is not used is saved up for this long.
const SAVED_FOR: Duration = Duration::from_secs(1);

/// One part in `divisor` of a core. A piece of work may overdraw it, and the next then waits.
#[derive(Debug)]
pub struct CpuAllowance {
    divisor: u32,
    /// When all that has been spent is paid for.
    paid_at: Time,
}

impl CpuAllowance {
    /// Nothing has been spent yet.
    pub fn new(divisor: u32) -> Self {
        Self {
            divisor,
            paid_at: Time::default(),
        }
    }

    /// Whether work may begin.
    pub fn is_in_credit(&self, now: Time) -> bool {
        self.paid_at <= now + SAVED_FOR
    }

    /// Work has taken this much CPU time.
    pub fn charge(&mut self, spent: Duration, now: Time) {
        self.paid_at = self.paid_at.max(now) + spent * self.divisor;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_that_never_ends_gets_its_part_however_long_it_paused() {
        let (mut allowance, step) = (CpuAllowance::new(4), Duration::from_millis(5));
        let (mut now, mut spent) = (Time(0) + Duration::from_secs(3600), Duration::ZERO);
        for _ in 0..20_000 {
            if allowance.is_in_credit(now) {
                allowance.charge(step, now);
                spent += step;
            }
            now = now + step;
        }
        assert_eq!(spent.as_secs(), 25);
    }
}
