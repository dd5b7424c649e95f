//! Old names of public items.
#![expect(missing_docs, reason = "each note names the item to read about")]

use std::time::Duration;

use crate::budget::{Budget, PendingGrant, distribute_free_pages};
use crate::watermarks::Watermarks;
use crate::{Class, Time};

#[deprecated(note = "use `PendingGrant`")]
pub type Handover = PendingGrant;

#[deprecated(note = "use `distribute_free_pages`")]
pub fn hand_over(capacity_pages: u64, vms: &[PendingGrant]) -> Vec<u64> {
    distribute_free_pages(capacity_pages, vms)
}

#[deprecated(note = "pages come in writable")]
#[expect(deprecated, reason = "its later name")]
pub mod write_ahead {
    pub type WriteAhead = crate::pager::UnprotectAhead;
}

#[deprecated(note = "use `room_bytes`")]
pub fn most_bytes(base_bytes: usize) -> usize {
    crate::deltas::room_bytes(base_bytes, f64::INFINITY)
}

impl Budget {
    #[deprecated(note = "records stay until `Grant::pool_pages` has no room for them")]
    pub fn pool_lifetime(&self, _: Class) -> Option<Duration> {
        None
    }
}

impl Watermarks {
    #[deprecated(note = "use `set_target`")]
    pub fn aim(&mut self, grant: u64, limit: Option<u64>, min: u64, resident: u64) {
        self.set_target(grant, limit, min, resident);
    }

    #[deprecated(note = "use `limit_refill`")]
    pub fn keep_part_of(&mut self, evicted_pages: u64) {
        self.limit_refill(evicted_pages);
    }

    #[deprecated(note = "use `has_throttle_expired`")]
    pub fn is_out_of_patience(&self, now: Time) -> bool {
        self.has_throttle_expired(now)
    }

    #[deprecated(note = "use `raise_ceiling`")]
    pub fn give_way(&mut self, resident: u64) {
        self.raise_ceiling(resident);
    }
}
