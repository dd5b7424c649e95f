//! When a VM's eviction runs, and how its faults are slowed when eviction falls behind.
//!
//! Faults are never simply blocked at the limit. The pages that should leave may be pinned for I/O
//! that is itself waiting for a fault.

use std::time::Duration;

use crate::Time;

/// Eviction aims this part of the target below the ceiling.
pub const HEADROOM_DIVISOR: u64 = 16;

pub(crate) const HEADROOM_PAGES: (u64, u64) = (32, 16_384);
const MAX_BATCH_PAGES: u64 = 1024;

/// Scattered faults bring few pages at a time, so this much headroom, or this part of it, is enough for
/// them. The rest would only stand empty.
const NARROW_HEADROOM_PAGES: u64 = 512;
const NARROW_HEADROOM_DIVISOR: u64 = 4;

/// A hard disk seeks between each read-ahead and each batch of writes, and the headroom bounds both.
/// So a VM that uses one gets this much, or this part of a small limit.
const SEEKING_HEADROOM_PAGES: u64 = 4096;
const SEEKING_HEADROOM_DIVISOR: u64 = 4;

/// The pause between faults at the ceiling. It doubles seven times over a further headroom. Such faults
/// bring one page each, so with a shorter pause they take the CPU that the evictor needs.
const FIRST_PAUSE: Duration = Duration::from_micros(800);
const DOUBLINGS: u64 = 7;

/// After this long without an eviction, a slow guest is worse than a large one. An evictor that only
/// waits its turn on a crowded host must not reach it.
const THROTTLE_TIMEOUT: Duration = Duration::from_secs(10);

/// The most headroom that so many VMs have above grants of `pages` in all.
pub fn most_headroom_pages(pages: u64, vms: usize) -> u64 {
    (pages / HEADROOM_DIVISOR).min(vms as u64 * HEADROOM_PAGES.1)
}

/// The sizes, in resident pages, at which one VM's eviction starts, ends and holds faults up.
#[derive(Debug)]
pub struct Watermarks {
    floor: u64,
    headroom: u64,
    /// Follows a lowered target down only as fast as eviction does, so that faults go on meanwhile.
    ceiling: u64,
    full_since: Option<Time>,
    hdd_pages: u64,
    /// How much of the headroom the VM may fill while that is narrow.
    spare_headroom: u64,
    is_narrow: bool,
}

impl Default for Watermarks {
    /// No bound at all.
    fn default() -> Self {
        let floor = u64::from(u32::MAX);
        Self {
            floor,
            headroom: HEADROOM_PAGES.1,
            ceiling: floor + HEADROOM_PAGES.1,
            full_since: None,
            hdd_pages: 0,
            spare_headroom: 0,
            is_narrow: false,
        }
    }
}

impl Watermarks {
    /// The VM may keep `grant` pages. Its headroom lies above that, but below its `limit`.
    pub fn set_target(&mut self, grant: u64, limit: Option<u64>, min: u64, resident: u64) {
        let limit = limit.unwrap_or(u64::MAX);
        self.headroom =
            (grant.min(limit) / HEADROOM_DIVISOR).clamp(HEADROOM_PAGES.0, HEADROOM_PAGES.1);
        // Above a grant, more headroom would overdraw the host's budget.
        if limit <= grant {
            let wide = (limit.saturating_sub(min) / SEEKING_HEADROOM_DIVISOR)
                .min(SEEKING_HEADROOM_PAGES)
                .min(self.hdd_pages);
            self.headroom = self.headroom.max(wide);
        }
        self.floor = grant.min(limit.saturating_sub(self.headroom)).max(min);
        let narrow = NARROW_HEADROOM_PAGES.max(self.headroom / NARROW_HEADROOM_DIVISOR);
        let top = limit.min(self.floor.saturating_add(self.headroom));
        self.spare_headroom = top.saturating_sub(self.floor + narrow);
        self.lower_ceiling(resident);
        if self.excess(resident) == 0 {
            self.full_since = None;
        }
    }

    /// Lets the VM keep pages in most of its headroom, or takes that back. The ceiling stays where it is.
    pub(crate) fn set_narrow(&mut self, is_narrow: bool) {
        self.is_narrow = is_narrow;
    }

    fn filled_headroom(&self) -> u64 {
        match self.is_narrow && self.hdd_pages == 0 {
            true => self.spare_headroom,
            false => 0,
        }
    }

    /// Says how many of the VM's pages are on hard disk, for the next [`Self::set_target`].
    pub fn set_hdd_pages(&mut self, pages: u64) {
        self.hdd_pages = pages;
    }

    /// Pages have left RAM.
    pub fn handle_eviction(&mut self, resident: u64) {
        self.full_since = None;
        self.lower_ceiling(resident);
    }

    /// Keeps half of `evicted_pages` from being refilled while the VM is above its target. Otherwise a
    /// guest that faults as fast as eviction goes would never shrink.
    pub fn limit_refill(&mut self, evicted_pages: u64) {
        let lowered = self.ceiling.saturating_sub(evicted_pages / 2);
        self.ceiling = lowered.max(self.floor + self.headroom);
    }

    /// The size, its headroom aside, that the VM may reach before its faults wait.
    pub fn reach_pages(&self) -> u64 {
        self.ceiling - self.headroom
    }

    /// Whether faults have waited for room for so long that they are let through.
    pub fn has_throttle_expired(&self, now: Time) -> bool {
        self.full_since
            .is_some_and(|since| now - since > THROTTLE_TIMEOUT)
    }

    /// Eviction cannot keep up however faults are slowed, so let them through.
    pub fn raise_ceiling(&mut self, resident: u64) {
        self.ceiling = self.ceiling.max(resident + self.headroom);
    }

    fn lower_ceiling(&mut self, resident: u64) {
        self.ceiling = self
            .ceiling
            .min(resident + self.headroom - self.filled_headroom())
            .max(self.floor + self.headroom);
    }

    /// How many pages should leave.
    pub fn excess(&self, resident: u64) -> u64 {
        resident.saturating_sub(self.floor + self.filled_headroom())
    }

    /// How many pages may come in before any should leave.
    pub fn spare(&self, resident: u64) -> u64 {
        (self.floor + self.filled_headroom()).saturating_sub(resident)
    }

    /// How many pages to evict at a time. Less excess than this is not worth waking a thread for.
    pub fn batch_pages(&self) -> u64 {
        ((self.headroom - self.filled_headroom()) / 4).min(MAX_BATCH_PAGES)
    }

    /// How far the VM may grow past the size at which eviction starts before its faults wait.
    pub fn reserve_pages(&self) -> u64 {
        self.headroom
    }

    /// How many pages one fault may bring in. Zero at the ceiling.
    pub fn room(&self, resident: u64) -> u64 {
        self.ceiling.saturating_sub(resident).min(self.headroom / 2)
    }

    /// How long after the last one a fault that finds no room may be served all the same.
    pub fn pause(&mut self, resident: u64, now: Time) -> Duration {
        self.full_since.get_or_insert(now);
        if self.has_throttle_expired(now) {
            self.raise_ceiling(resident);
            return Duration::ZERO;
        }
        let overshoot = resident.saturating_sub(self.ceiling);
        FIRST_PAUSE * (1 << (overshoot * DOUBLINGS / self.headroom).min(DOUBLINGS))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: u64 = 32_768;

    fn limited(resident: u64) -> Watermarks {
        let mut watermarks = Watermarks::default();
        watermarks.set_target(LIMIT, Some(LIMIT), 0, resident);
        watermarks
    }

    #[test]
    fn eviction_starts_before_faults_have_to_wait() {
        let watermarks = limited(0);
        assert!(watermarks.excess(LIMIT - 1) > watermarks.batch_pages());
        assert_eq!((watermarks.room(LIMIT - 1), watermarks.room(LIMIT)), (1, 0));
    }

    #[test]
    fn a_stalled_evictor_costs_under_a_tenth_of_the_limit_until_faults_are_let_through() {
        let (mut watermarks, mut resident, mut now) = (limited(0), LIMIT, Time(0));
        while watermarks.room(resident) == 0 {
            now = now + watermarks.pause(resident, now);
            resident += 1;
        }
        assert!(now - Time(0) > THROTTLE_TIMEOUT);
        assert!(resident < LIMIT * 11 / 10, "{resident}");
    }

    #[test]
    fn a_lowered_limit_holds_no_fault_up_while_eviction_catches_up() {
        let mut watermarks = limited(4 * LIMIT);
        assert!(watermarks.room(4 * LIMIT) > 0);
        watermarks.handle_eviction(2 * LIMIT);
        assert_eq!(watermarks.room(3 * LIMIT), 0);
    }

    #[test]
    fn a_guest_that_refills_every_evicted_page_still_shrinks_to_a_lowered_limit() {
        let (mut watermarks, mut resident) = (limited(2 * LIMIT), 2 * LIMIT);
        for _ in 0..200 {
            resident += watermarks.room(resident);
            let batch = watermarks.batch_pages();
            resident -= batch;
            watermarks.limit_refill(batch);
            watermarks.handle_eviction(resident);
        }
        assert!(resident <= LIMIT, "{resident}");
    }

    #[test]
    fn a_vm_that_has_shrunk_to_its_narrow_headroom_has_given_up_all_above_its_grant() {
        let mut watermarks = Watermarks::default();
        watermarks.set_narrow(true);
        watermarks.set_target(LIMIT, None, 0, 2 * LIMIT);
        let resident = 2 * LIMIT - watermarks.excess(2 * LIMIT);
        watermarks.handle_eviction(resident);
        assert!(resident > LIMIT && watermarks.room(resident) > 0);
        assert_eq!(watermarks.reach_pages(), LIMIT);
    }

    #[test]
    fn a_hard_disk_gets_larger_batches_within_the_same_limit() {
        let mut watermarks = limited(0);
        let usual_pages = watermarks.batch_pages();
        watermarks.set_hdd_pages(LIMIT);
        watermarks.set_target(LIMIT, Some(LIMIT), 0, 0);
        assert_eq!(watermarks.batch_pages(), 2 * usual_pages);
        assert_eq!((watermarks.room(LIMIT - 1), watermarks.room(LIMIT)), (1, 0));
    }

    #[test]
    fn the_minimum_is_never_excess() {
        let mut watermarks = Watermarks::default();
        watermarks.set_target(LIMIT, Some(LIMIT), LIMIT, 0);
        assert_eq!(watermarks.excess(LIMIT), 0);
    }
}
