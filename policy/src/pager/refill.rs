//! Whether a VM is growing back into RAM that it had to give up, and for how long it will keep that.
//!
//! Such a VM has no victims, so a page is worth reading ahead if the guest is at all likely to want it in that
//! time. It would otherwise get its memory back with a wait for each page.

use std::time::Duration;

use super::{PageMap, Pager};
use crate::Time;

/// With less room than this, a VM is only between two batches of victims.
const LEAST_ROOM_PAGES: u64 = 256;

/// Less work than the first is no turn. No VM is taken to keep its RAM for longer than the second.
const TURNS: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(60));

#[derive(Debug, Default)]
pub struct Refill {
    /// What the budget says.
    pub is_allowed: bool,
    /// Whether its last victims left for want of room. What the operator has evicted stays out.
    was_pushed_out: bool,
    /// Its work until it last lost RAM in a rest, and the part of that since the time before.
    last_turn: Option<(Duration, Duration)>,
}

impl<M: PageMap> Pager<M> {
    /// Victims other than zeros have been picked.
    pub(super) fn note_victims(&mut self) {
        self.refill.was_pushed_out = self.reclaim_pages() == 0;
        let (worked, (until, _)) = (
            self.run_state.total_work(),
            self.refill.last_turn.unwrap_or_default(),
        );
        if self.run_state.is_resting() && worked - until >= TURNS.0 {
            self.refill.last_turn = Some((worked, worked - until));
        }
    }

    /// For how much of its work the VM will keep what it reads now, if it is growing back.
    pub(super) fn refill_time(&self, now: Time) -> Option<Duration> {
        let Refill {
            is_allowed,
            was_pushed_out,
            last_turn,
        } = self.refill;
        let has_room = is_allowed && self.spare_pages() >= LEAST_ROOM_PAGES;
        if !has_room || !was_pushed_out || self.is_idle() || self.is_idle_reclaim_due(now) {
            return None;
        }
        // One that takes turns has the rest of a turn like its last, or as long again as it has overrun that.
        let left = |(until, turn)| (self.run_state.total_work() - until).abs_diff(turn);
        let time = last_turn.map_or(TURNS.1, |it| left(it) / self.run_state.busy_vcpus());
        Some(time.min(TURNS.1))
    }
}
