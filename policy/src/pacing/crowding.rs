//! Tells whether a thread shares its core with others that want all of it.
//!
//! A single lost turn says nothing: the VM's own evictor takes one now and then, and so does the
//! hypervisor under a nested host. Only a lasting share of lost time counts.

use std::time::Duration;

use crate::Time;

/// A thread that always has a rival loses half of its time. Losing less than this part is forgiven.
const FORGIVEN_DIVISOR: u32 = 3;
/// The core is crowded once this much more has been lost.
const MAX_DEBT: Duration = Duration::from_millis(10);

/// How long the core then counts as crowded. This doubles if it soon turns out to be so again.
const CROWDED_FOR: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(4));

/// What one thread has seen of its core.
#[derive(Debug, Default)]
pub struct Crowding {
    debt: Duration,
    period: Duration,
    until: Time,
}

impl Crowding {
    /// The thread was `awake` for so long, and `ran` for a part of that.
    pub fn handle_interval(&mut self, awake: Duration, ran: Duration, now: Time) {
        // On a crowded core the thread goes first, so what it loses then tells nothing.
        if self.is_crowded(now) {
            return;
        }
        self.debt = (self.debt + awake).saturating_sub(ran + awake / FORGIVEN_DIVISOR);
        if self.debt > MAX_DEBT {
            let has_lasted = now - self.until < self.period;
            let doubled = self.period * 2 * u32::from(has_lasted);
            self.period = doubled.clamp(CROWDED_FOR.0, CROWDED_FOR.1);
            (self.debt, self.until) = (Duration::ZERO, now + self.period);
        }
    }

    /// Whether the thread should sleep where it would otherwise spin.
    pub fn is_crowded(&self, now: Time) -> bool {
        now < self.until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The percentage of a minute that counts as crowded, if the thread runs and waits in turn.
    fn crowded_percent(ran_ms: u64, lost_ms: u64) -> u64 {
        let [ran, lost] = [ran_ms, lost_ms].map(Duration::from_millis);
        let (mut crowding, mut now, mut crowded) = (Crowding::default(), Time(0), 0);
        let rounds = 60_000 / (ran_ms + lost_ms);
        for _ in 0..rounds {
            for (awake, ran) in [(ran, ran), (lost, Duration::ZERO)] {
                now = now + awake;
                crowding.handle_interval(awake, ran, now);
            }
            crowded += u64::from(crowding.is_crowded(now));
        }
        100 * crowded / rounds
    }

    #[test]
    fn an_evictor_that_takes_a_quarter_of_the_core_is_no_crowd() {
        assert_eq!(crowded_percent(30, 10), 0);
    }

    #[test]
    fn a_rival_that_is_always_busy_is_one_however_short_its_turns() {
        for turn_ms in [1, 3, 24] {
            assert!(crowded_percent(turn_ms, turn_ms) >= 97, "{turn_ms} ms");
        }
    }

    #[test]
    fn a_brief_crowd_is_soon_forgotten() {
        let (mut crowding, stall) = (Crowding::default(), Duration::from_millis(50));
        for second in 1..10 {
            let now = Time(0) + Duration::from_secs(second);
            crowding.handle_interval(stall, Duration::ZERO, now);
            assert!(crowding.is_crowded(now) && !crowding.is_crowded(now + CROWDED_FOR.0));
        }
    }
}
