//! Bounds the rate of the calls that interrupt every CPU of the host: pin checks and collapses.

use std::time::Duration;

use crate::Time;

/// For all VMs together. With full batches, that is at least 2 GiB of victims.
pub const MOST_PER_SECOND: u32 = 1000;

/// Calls that are not made are saved up for this long.
const SAVED_FOR: Duration = Duration::from_millis(250);

/// Hands out turns, first come, first served.
#[derive(Debug)]
pub struct CallRate {
    /// When all the turns that have been handed out are paid for.
    paid_at: Time,
}

impl CallRate {
    /// No call has been made yet.
    pub const UNUSED: Self = Self { paid_at: Time(0) };

    /// Takes the next turn. Returns how long it is until then.
    pub fn take_turn(&mut self, now: Time) -> Duration {
        self.paid_at = self.paid_at.max(now) + Duration::from_secs(1) / MOST_PER_SECOND;
        self.paid_at - (now + SAVED_FOR)
    }

    /// How long it is until half of what can be saved up is there. A call that can wait does so until
    /// then, and thus never keeps another waiting.
    pub fn until_plenty(&self, now: Time) -> Duration {
        self.paid_at - (now + SAVED_FOR / 2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn callers_that_never_pause_share_the_rate_equally() {
        let (mut rate, start) = (CallRate::UNUSED, Time(0) + Duration::from_secs(3600));
        let mut callers = [(start, 0_u32); 8];
        while let Some((ready, calls)) = callers.iter_mut().min()
            && *ready < start + Duration::from_secs(10)
        {
            (*ready, *calls) = (*ready + rate.take_turn(*ready), *calls + 1);
        }
        assert!(
            callers
                .iter()
                .all(|(_, calls)| (1280..=1283).contains(calls))
        );
    }

    #[test]
    fn calls_that_can_wait_keep_no_other_waiting() {
        let (mut rate, mut now) = (CallRate::UNUSED, Time(0));
        for _ in 0..5000 {
            now = now + rate.until_plenty(now);
            rate.take_turn(now);
        }
        assert_eq!((now - Time(0)).as_secs(), 4);
        assert!((0..100).all(|_| rate.take_turn(now).is_zero()));
    }
}
