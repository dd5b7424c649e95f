//! Hands RAM to a VM only once another has given it up.
//!
//! A lowered grant takes effect as fast as eviction goes, and a raised one as fast as the guest faults.
//! If both were applied at once, the host would hold the difference twice.

use crate::Class;

/// One VM on its way to a new grant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PendingGrant {
    /// Latency-critical VMs are served first.
    pub class: Class,
    /// What it has, or may take without asking again.
    pub taken_pages: u64,
    /// How much of its new grant it has yet to get.
    pub owed_pages: u64,
}

/// How much of what it is owed each VM gets now, if all together may have `capacity_pages`.
pub fn distribute_free_pages(capacity_pages: u64, vms: &[PendingGrant]) -> Vec<u64> {
    let taken = vms.iter().map(|vm| vm.taken_pages);
    let mut free = taken.fold(capacity_pages, u64::saturating_sub);
    let mut gains = vec![0; vms.len()];
    for class in [Class::LatencyCritical, Class::BestEffort] {
        let mut members = Vec::from_iter((0..vms.len()).filter(|at| vms[*at].class == class));
        // What a modest VM leaves of an equal part goes to the others.
        members.sort_unstable_by_key(|at| vms[*at].owed_pages);
        for (left, at) in (1..=members.len() as u64).rev().zip(members) {
            gains[at] = vms[at].owed_pages.min(free / left);
            free -= gains[at];
        }
    }
    gains
}

#[cfg(test)]
mod tests {
    use super::*;

    fn vm(class: Class, taken_pages: u64, owed_pages: u64) -> PendingGrant {
        PendingGrant {
            class,
            taken_pages,
            owed_pages,
        }
    }

    #[test]
    fn nobody_grows_into_ram_that_has_not_been_given_up() {
        let be = |taken, owed| vm(Class::BestEffort, taken, owed);
        assert_eq!(distribute_free_pages(100, &[be(95, 0), be(10, 40)]), [0, 0]);
        assert_eq!(
            distribute_free_pages(100, &[be(70, 0), be(10, 40)]),
            [0, 20]
        );
        assert_eq!(
            distribute_free_pages(100, &[be(50, 0), be(10, 40)]),
            [0, 40]
        );
    }

    #[test]
    fn latency_critical_vms_come_first_and_equals_share() {
        let vms = [
            vm(Class::BestEffort, 0, 50),
            vm(Class::BestEffort, 0, 4),
            vm(Class::LatencyCritical, 0, 30),
            vm(Class::BestEffort, 0, 50),
        ];
        assert_eq!(distribute_free_pages(64, &vms), [15, 4, 30, 15]);
    }
}
