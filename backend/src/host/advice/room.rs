//! How many VMs a host has room for, in its budget, its RAM and its swap space.

use ebb_policy::Tier;
use ebb_protocol::{Fit, Qos};

use super::Tenant;
use crate::host::{Daemon, Error, MAX_VMS};
use crate::sys::host_memory::HostMemory;

/// Cleaning becomes expensive beyond this share of a swap file.
const USABLE_SHARE: f64 = 0.75;

/// With less than this on disk, pages are taken not to compress.
const LEAST_STORED_BYTES: u64 = 16 << 20;

/// What one VM takes of the host.
#[derive(Clone, Copy, Debug, Default)]
pub struct Demand {
    pub ram_bytes: u64,
    /// All of its memory that holds data. What of that is not in RAM is swapped.
    pub used_bytes: u64,
    pub overhead_bytes: u64,
}

impl Demand {
    pub fn mean(demands: impl Iterator<Item = Self>) -> Option<Self> {
        let all = Vec::from_iter(demands);
        let mean = |of: fn(&Self) -> u64| {
            all.iter()
                .map(of)
                .sum::<u64>()
                .checked_div(all.len() as u64)
        };
        Some(Self {
            ram_bytes: mean(|it| it.ram_bytes)?,
            used_bytes: mean(|it| it.used_bytes)?,
            overhead_bytes: mean(|it| it.overhead_bytes)?,
        })
    }

    fn swapped_bytes(self) -> u64 {
        self.used_bytes.saturating_sub(self.ram_bytes)
    }

    fn while_idle(self) -> Self {
        let ram_bytes = Qos::SMALLEST_LIMIT_BYTES;
        Self { ram_bytes, ..self }
    }
}

#[derive(Debug)]
pub struct Room {
    budget_bytes: u64,
    /// What guests have, and what the host could give them beside its reserve.
    host_bytes: u64,
    /// How much guest memory the tiers hold, or `None` if there are none but the pool.
    swap_bytes: Option<u64>,
    demands: Vec<Demand>,
}

impl Room {
    pub fn of(daemon: &Daemon, tenants: &[Tenant]) -> Self {
        let sum = |of: fn(&Tenant) -> u64| tenants.iter().map(of).sum::<u64>();
        let taken = sum(|it| it.status.resident_bytes + it.status.pool_bytes);
        let stored = sum(|it| it.status.stored_bytes.ssd + it.status.stored_bytes.hdd);
        let available = HostMemory::read()
            .unwrap_or(HostMemory::UNKNOWN)
            .available_bytes;
        let has_tiers = !daemon.tiers.is_empty();
        let demand = |tenant: &Tenant| match tenant.demand() {
            demand if has_tiers || tenant.details.needed_bytes.is_none() => demand,
            // Its need includes its compressed pages.
            demand => Demand {
                used_bytes: demand.ram_bytes,
                ..demand
            },
        };
        Self {
            budget_bytes: daemon.config().ram_bytes.unwrap_or(u64::MAX),
            host_bytes: (taken + available).saturating_sub(daemon.reserve_bytes()),
            swap_bytes: has_tiers.then(|| swap_bytes(daemon, stored)),
            demands: tenants.iter().map(demand).collect(),
        }
    }

    pub fn room_bytes(&self) -> u64 {
        self.budget_bytes.min(self.host_bytes)
    }

    pub fn needed_bytes(&self) -> u64 {
        self.needed_with(0, Demand::default())
    }

    /// The memory that VMs could do without, and that no tier has room for.
    pub fn unswappable_bytes(&self) -> u64 {
        self.unswappable_with(0, Demand::default())
    }

    pub fn fit(&self, mut usual: Demand) -> Fit {
        let idle = usual.while_idle();
        if self.swap_bytes.is_none() {
            usual.used_bytes = usual.ram_bytes;
        }
        let free_places = MAX_VMS.saturating_sub(self.demands.len()) as u64;
        let most = |demand| {
            (1..=free_places)
                .take_while(|n| self.lack(*n, demand).is_none())
                .count() as u64
        };
        let mut fit = Fit::default();
        fit.more_vms = most(usual);
        fit.limited_by = self.lack(fit.more_vms + 1, usual).unwrap_or("vms").into();
        fit.more_idle_vms = most(idle).max(fit.more_vms);
        fit.awake_vms = self.room_bytes() / usual.ram_bytes.max(1);
        fit
    }

    /// Checks that there is room for one more VM, whose need may be `is_known` or else is its limit.
    pub fn check(&self, demand: Demand, is_known: bool) -> Result<(), Error> {
        self.lack(1, demand).map_or(Ok(()), |lack| {
            Err(Error::DoesNotFit {
                needed_bytes: demand.ram_bytes,
                spare_bytes: self.room_bytes().saturating_sub(self.needed_bytes()),
                is_known,
                lacks_swap: lack == "swap",
            })
        })
    }

    /// What there is too little of for `count` more VMs.
    fn lack(&self, count: u64, each: Demand) -> Option<&'static str> {
        let lack_for = |needed: u64| {
            let is_over_host = needed + count * each.overhead_bytes > self.host_bytes;
            (needed > self.budget_bytes)
                .then_some("budget")
                .or(is_over_host.then_some("ram"))
        };
        let needed = self.needed_with(count, each);
        lack_for(needed)?;
        lack_for(needed - self.unswappable_with(count, each)).or(Some("swap"))
    }

    fn needed_with(&self, count: u64, each: Demand) -> u64 {
        let present: u64 = self.demands.iter().map(|it| it.ram_bytes).sum();
        present + count * each.ram_bytes + self.unswappable_with(count, each)
    }

    fn unswappable_with(&self, count: u64, each: Demand) -> u64 {
        let present: u64 = self.demands.iter().map(|it| it.swapped_bytes()).sum();
        (present + count * each.swapped_bytes()).saturating_sub(self.swap_bytes.unwrap_or(0))
    }
}

/// The guest memory that the tiers hold, if it compresses as the `stored_bytes` on the disks do. Remote RAM
/// adds to that only if it may have a page's one copy, and then its size is unknown.
#[expect(
    clippy::cast_possible_truncation,
    clippy::cast_sign_loss,
    reason = "the cast saturates"
)]
fn swap_bytes(daemon: &Daemon, stored_bytes: u64) -> u64 {
    if daemon.config().remote_only && daemon.tiers.of_kind(Tier::Remote).next().is_some() {
        return u64::MAX;
    }
    let disks = [Tier::Ssd, Tier::Hdd]
        .into_iter()
        .flat_map(|kind| daemon.tiers.of_kind(kind));
    let (used, free) = (disks.map(|disk| disk.status())).fold((0, 0), |(used, free), it| {
        (used + it.used_bytes, free + it.free_bytes)
    });
    // Resident pages keep their copies, so this errs towards less.
    let gain = match stored_bytes >= LEAST_STORED_BYTES {
        true => (stored_bytes as f64 / used.max(1) as f64).max(1.0),
        false => 1.0,
    };
    (USABLE_SHARE * gain * (used + free) as f64) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const VM: Demand = Demand {
        ram_bytes: 100 * MIB,
        used_bytes: 400 * MIB,
        overhead_bytes: 50 * MIB,
    };

    #[test]
    fn the_scarcest_of_the_budget_the_ram_and_the_swap_space_bounds_the_vms() {
        for (budget, host, swap, expected) in [
            (1000, 9000, 9000, (8, "budget", 21, 10)),
            (9000, 1000, 9000, (5, "ram", 14, 10)),
            (1000, 9000, 1200, (3, "swap", 3, 10)),
        ] {
            let room = Room {
                budget_bytes: budget * MIB,
                host_bytes: host * MIB,
                swap_bytes: Some(swap * MIB),
                demands: vec![VM; 2],
            };
            let fit = room.fit(VM);
            let found = (
                fit.more_vms,
                &*fit.limited_by,
                fit.more_idle_vms,
                fit.awake_vms,
            );
            assert_eq!(found.0, expected.0);
            assert_eq!((found.1, found.3), (expected.1, expected.3));
            assert!(found.2 >= expected.2, "{fit:?}");
        }
    }
}
