//! One turn of a VM's upkeep, and of a shared store's.

use std::sync::{Arc, Weak};

use ebb_policy::store::{Options, Owner, Upkeep};
use ebb_policy::{Page, Time};
use parking_lot::Mutex;

use super::scheduler::{IDLE_PERIOD, Job, Outcome, Scheduler};
use crate::engine::driver::{Devices, Work};
use crate::engine::vm::Vm;
use crate::store::reader::Fetcher;
use crate::store::{OwnerTiers, SharedStore, Slots};
use crate::sys::clock::now;

/// A VM has upkeep for as long as this lives, which a session's keys must outlast.
pub struct Enrolment<'a>(&'a Vm);

impl<'a> Enrolment<'a> {
    /// A VM that `is_resumed` has had an earlier session.
    pub fn new(vm: &'a Arc<Vm>, is_resumed: bool) -> Self {
        let job = VmJob {
            vm: Arc::clone(vm),
            tending: Tending::new(vm.config.store_options(), is_resumed),
            next_look: Time::default(),
        };
        vm.scheduler.enrol(vm.id(), || Box::new(job));
        Self(vm)
    }
}

impl Drop for Enrolment<'_> {
    fn drop(&mut self) {
        self.0.scheduler.withdraw(self.0.id());
    }
}

/// What any owner's job keeps between turns.
struct Tending {
    upkeep: Upkeep,
    options: Options,
    fetcher: Fetcher,
    last_work: Time,
    /// The next step of the search for records that an earlier session wrote and never published.
    orphan_step: Option<u64>,
}

impl Tending {
    fn new(options: Options, may_have_past: bool) -> Self {
        Self {
            upkeep: Upkeep::default(),
            options,
            fetcher: Fetcher::default(),
            last_work: Time::default(),
            // Only a remote that has only copies can have orphans.
            orphan_step: (may_have_past && options.remote_only).then_some(0),
        }
    }

    fn parts<'a>(
        &'a mut self,
        tiers: &'a OwnerTiers,
        vm: Option<&'a Vm>,
        slots: &'a mut Slots,
        scheduler: &'a Arc<Scheduler>,
    ) -> (&'a mut Upkeep, Devices<'a>) {
        let devices = Devices {
            tiers,
            vm,
            options: self.options,
            scheduler,
            slots,
            fetcher: &mut self.fetcher,
            work: Work::Upkeep,
        };
        (&mut self.upkeep, devices)
    }

    /// Returns whether the search got further.
    fn free_orphans(&mut self, tiers: &OwnerTiers, owner: &Mutex<impl Owner>) -> bool {
        let Some(step) = self.orphan_step else {
            return false;
        };
        let place_of = |page: Page| Some(owner.lock().records().primary(page)?.place);
        let goes_on = tiers.all().try_fold(false, |goes_on, tier| {
            (tier.free_orphans(&tiers.keys(), step, &place_of)).map(|more| goes_on | more)
        });
        (goes_on.map(|goes_on| self.orphan_step = goes_on.then_some(step + 1))).is_ok()
    }

    fn finish(&mut self, has_worked: bool) -> Outcome {
        if has_worked {
            self.last_work = now();
            return Outcome::Worked;
        }
        if now() - self.last_work >= IDLE_PERIOD {
            self.fetcher = Fetcher::default();
        }
        Outcome::Idle
    }
}

struct VmJob {
    vm: Arc<Vm>,
    tending: Tending,
    /// When to look again whether it should join or leave a store.
    next_look: Time,
}

impl Job for VmJob {
    fn turn(&mut self, slots: &mut Slots, scheduler: &Arc<Scheduler>) -> Outcome {
        let (vm, tending) = (&*self.vm, &mut self.tending);
        if vm.follow_group() || now() >= self.next_look {
            self.next_look = now() + IDLE_PERIOD / 2;
            vm.leave_unneeded_store();
            vm.shared_store(false);
        }
        for store in vm.shared_stores() {
            scheduler.enrol(store.space().owner.id, || {
                Box::new(StoreJob {
                    store: Arc::downgrade(&store),
                    tending: Tending::new(tending.options, true),
                })
            });
        }
        let (upkeep, mut devices) = tending.parts(&vm.tiers, Some(vm), slots, scheduler);
        let has_worked = upkeep.tend_vm(&mut devices, vm.unlocked_pager())
            | tending.free_orphans(&vm.tiers, vm.unlocked_pager());
        tending.finish(has_worked)
    }
}

/// It does not keep the store, which goes with its last member.
struct StoreJob {
    store: Weak<SharedStore>,
    tending: Tending,
}

impl Job for StoreJob {
    fn turn(&mut self, slots: &mut Slots, scheduler: &Arc<Scheduler>) -> Outcome {
        let Some(store) = self.store.upgrade() else {
            return Outcome::Ended;
        };
        let (upkeep, mut devices) = self.tending.parts(store.space(), None, slots, scheduler);
        let has_worked = upkeep.tend_store(&mut devices, &store)
            | self.tending.free_orphans(store.space(), store.catalog());
        self.tending.finish(has_worked)
    }
}
