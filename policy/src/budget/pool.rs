//! How large the pool is, and how long a record stays in it.
//!
//! The pool and the resident pages compete for the same RAM. At the margin, a frame saves one fault
//! each time that resident memory turns over, or a few waits for a disk each time that the pool does.
//! So the pool keeps a record for a fixed multiple of the time that a page stays resident, and its size
//! follows from that.

use std::time::Duration;

use super::controller::Claim;
use super::shares::Shares;
use super::{Activity, Report};
use crate::Class;

/// A frame of the pool holds about two pages more than a resident one, and a wait for a disk, with the
/// write before it, is taken to cost four faults more than one from the pool.
const LIFETIME_FACTOR: f64 = 8.0;
const LC_LIFETIME_FACTOR: u32 = 4;
const MIN_LIFETIME: Duration = Duration::from_secs(5);

/// Guests whose memory turns over faster than this do little but fault, whichever tier answers, and need
/// resident pages more than a pool. Best-effort records then stay for this part of a turnover.
const THRASHING_TURNOVER: Duration = Duration::from_secs(5);
const THRASHING_DIVISOR: u32 = 8;

/// Guests need something to run in, so the pool leaves them this part of the RAM.
const RESIDENT_DIVISOR: u64 = 8;

/// Within this part of its largest size, the pool gives up the same part of its records' ages.
const NEARLY_FULL_DIVISOR: u32 = 16;

/// The part of the pool that each class has on top of its use, to grow into.
const HEADROOM_DIVISOR: u64 = 16;

/// How large the pool may be.
#[derive(Clone, Copy, Debug)]
pub struct Room {
    pub pages: u64,
    /// What `pages` includes for each latency-critical VM to grow into.
    critical_headroom: u64,
}

/// The most that the pool may have, if it and the resident pages may have `ram_pages` together.
///
/// It leaves every VM its floor, and best-effort records leave latency-critical VMs what they use.
pub fn room(
    configured_pages: u64,
    ram_pages: u64,
    floor: u64,
    vms: &[Report],
    claims: &[Claim],
) -> Room {
    let least = claims.iter().map(|claim| claim.least(floor));
    let beside_floors = least.fold(ram_pages, u64::saturating_sub);
    let most = configured_pages
        .min(beside_floors)
        .min(ram_pages - ram_pages / RESIDENT_DIVISOR);
    let (mut for_best_effort, mut for_critical) = (beside_floors, 0);
    let headroom = headroom(most, claims, Class::LatencyCritical);
    for (vm, claim) in vms.iter().zip(claims) {
        if claim.class == Class::LatencyCritical {
            let in_use = claim.demand.saturating_sub(claim.cold);
            let taken = in_use.saturating_sub(claim.least(floor)) + vm.pool_pages;
            for_best_effort = for_best_effort.saturating_sub(taken);
            for_critical += first_share(vm, headroom);
        }
    }
    Room {
        pages: most.min(for_best_effort.saturating_add(for_critical)),
        critical_headroom: headroom,
    }
}

/// What each VM of `class` has on top of its use.
fn headroom(pool_pages: u64, claims: &[Claim], class: Class) -> u64 {
    let members = claims.iter().filter(|claim| claim.class == class).count();
    (pool_pages / HEADROOM_DIVISOR).div_ceil(members.max(1) as u64)
}

fn first_share(vm: &Report, headroom: u64) -> u64 {
    vm.pool_pages * 5 / 4 + headroom
}

pub fn divide(room: Room, vms: &[Report], claims: &[Claim]) -> Vec<u64> {
    let classes = [Class::LatencyCritical, Class::BestEffort];
    let headrooms = [
        room.critical_headroom,
        headroom(room.pages, claims, Class::BestEffort),
    ];
    let mut shares = Shares::new(room.pages, claims, |_| 0);
    for (class, headroom) in classes.into_iter().zip(headrooms) {
        shares.raise_class(class, |index, _| first_share(&vms[index], headroom));
    }
    for class in classes {
        shares.raise_class(class, |_, _| room.pages);
    }
    shares.into_pages()
}

/// How long records stay in the pool. `None` is for as long as their VM's share has room.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lifetimes {
    by_turnover: Option<Duration>,
    by_thrashing: Option<Duration>,
    by_size: Option<Duration>,
}

impl Lifetimes {
    /// `resident` are the pages that the budget has granted.
    pub fn new(
        pool_pages: u64,
        vms: &[Report],
        activities: &[Activity],
        claims: &[Claim],
        resident: &[u64],
    ) -> Self {
        // More RAM would not help a VM that has room to grow, or all that it may have.
        let is_squeezed =
            |at: &usize| resident[*at] <= claims[*at].demand && resident[*at] < claims[*at].cap;
        let squeezed = || (0..vms.len()).filter(is_squeezed);
        let pages: u64 = squeezed().map(|at| vms[at].resident_pages).sum();
        let rate: f64 = squeezed().map(|at| claims[at].refaults_per_sec).sum();
        let turnovers = |count: f64| Duration::try_from_secs_f64(count * pages as f64 / rate).ok();
        let uses_hdd = vms.iter().any(|vm| vm.hdd_pages > 0);

        let used: u64 = vms.iter().map(|vm| vm.pool_pages).sum();
        let is_nearly_full = used > pool_pages - pool_pages / u64::from(NEARLY_FULL_DIVISOR);
        let best_effort = claims.iter().zip(activities);
        let best_effort = best_effort.filter(|(claim, _)| claim.class == Class::BestEffort);
        let oldest = best_effort.map(|(_, activity)| activity.pool_age).max();
        Self {
            by_turnover: turnovers(LIFETIME_FACTOR).map(|time| time.max(MIN_LIFETIME)),
            by_thrashing: turnovers(1.0)
                .filter(|time| *time < THRASHING_TURNOVER && !uses_hdd)
                .map(|time| time / THRASHING_DIVISOR),
            by_size: oldest
                .filter(|_| is_nearly_full)
                .map(|age| age - age / NEARLY_FULL_DIVISOR),
        }
    }

    pub fn of(self, class: Class) -> Option<Duration> {
        match class {
            Class::LatencyCritical => self.by_turnover?.checked_mul(LC_LIFETIME_FACTOR),
            Class::BestEffort => [self.by_turnover, self.by_thrashing, self.by_size]
                .into_iter()
                .flatten()
                .min(),
        }
    }
}
