//! Adds up the time that a guest loses to waits, as an average over its busy vCPUs.

use std::mem;
use std::time::Duration;

use super::Costs;
use crate::Time;

/// The waits since their time was last taken.
#[derive(Debug, Default)]
pub struct Stall {
    /// From when on the current stall has not been counted.
    since: Option<Time>,
    waiting: u32,
    lacks_room: bool,
    /// Until when the times have been added up.
    added_until: Time,
    /// The time in which any fault waited, that of all faults together, and that with no room.
    stalled: Duration,
    waited: Duration,
    blocked: Duration,
    /// How many faults found the daemon's thread awake, and how many had to wake it.
    begun: (u32, u32),
}

impl Stall {
    /// A fault begins to wait for a page.
    pub fn handle_fault(&mut self, has_woken_thread: bool, now: Time) {
        self.handle_change(self.waiting + 1, self.lacks_room, now);
        match has_woken_thread {
            false => self.begun.0 += 1,
            true => self.begun.1 += 1,
        }
    }

    /// From now on, so many faults wait for pages. Each holds one vCPU up, and a lack of room holds all.
    pub fn handle_change(&mut self, waiting: u32, lacks_room: bool, now: Time) {
        let passed = now - mem::replace(&mut self.added_until, now);
        if self.lacks_room {
            self.blocked += passed;
        } else if self.waiting > 0 {
            self.stalled += passed;
            self.waited += passed * self.waiting;
        }
        (self.waiting, self.lacks_room) = (waiting, lacks_room);
        if self.goes_on() {
            self.since.get_or_insert(now);
        }
    }

    /// Whether anything waits.
    pub fn goes_on(&self) -> bool {
        self.waiting > 0 || self.lacks_room
    }

    /// From when on there is time to take.
    pub fn since(&self) -> Option<Time> {
        self.since
    }

    /// The time lost up to the last change, with the parts of each fault that the daemon does not see.
    pub fn take(&mut self, costs: &Costs, busy_vcpus: u32) -> Duration {
        self.since = self.goes_on().then_some(self.added_until);
        let (awake, asleep) = mem::take(&mut self.begun);
        let unseen = costs.unseen_awake * awake + costs.unseen * asleep;
        let (stalled, waited) = (mem::take(&mut self.stalled), mem::take(&mut self.waited));
        // One vCPU may have many faults at once, and a vCPU that mostly waits is not found busy.
        let overlap = waited
            .div_duration_f64(stalled)
            .max(busy_vcpus.max(1).into());
        mem::take(&mut self.blocked) + (waited + unseen).div_f64(overlap)
    }
}
