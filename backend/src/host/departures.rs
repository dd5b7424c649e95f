//! Lets go of VMs that have ended. That takes time in proportion to their sizes, so it has a thread of
//! its own, and holds no lock for long that another needs.

use std::thread;
use std::time::{Duration, Instant};

use ebb_policy::{Tier, VmId};

use super::Daemon;
use super::recovery::Recovery;
use super::repair::state_link;
use super::unserved::Unserved;
use crate::engine::session::Session;
use crate::engine::vm::Vm;
use crate::sys::process;

/// The pause after a VM has ended, and the longest wait for the next, after which new VMs are watched too.
const PERIODS: (Duration, Duration) = (Duration::from_millis(100), Duration::from_millis(400));

/// A VM that nothing pages is looked for this often, and goes when it is found twice.
const UNPAGED_PERIOD: Duration = Duration::from_secs(1);

/// Never returns.
pub fn run(daemon: &Daemon) {
    let (mut unpaged, mut next_search) = (Vec::new(), Instant::now());
    loop {
        daemon.reap();
        if Instant::now() >= next_search {
            unpaged = daemon.drop_unpaged(&unpaged);
            next_search = Instant::now() + UNPAGED_PERIOD;
        }
        thread::sleep(PERIODS.0);
        process::await_any_end(daemon.vms().iter().map(|vm| &vm.process), PERIODS.1);
    }
}

impl Daemon {
    /// Lets go of the VMs whose processes have ended.
    pub fn reap(&self) {
        let _reaping = self.reaping.lock();
        for vm in self.vms().into_iter().filter(|vm| !vm.process.is_alive()) {
            if !self.remove_vm(&vm, None)
                && let Some(session) = vm.session()
            {
                session.end();
            }
        }
        self.remove_unserved(Unserved::has_ended);
    }

    /// A daemon that dies during an attach or a detach leaves a VM on record whose front end will never
    /// come back. Such a VM has nothing stored, and no memory under a userfaultfd. This lets go of those
    /// that were `suspects` already, and returns the new ones.
    fn drop_unpaged(&self, suspects: &[VmId]) -> Vec<VmId> {
        let mut vms = self.running_vms();
        vms.retain(|vm| {
            vm.session().is_none()
                && vm.is_whole()
                && vm.process.has_registered_memory() == Some(false)
        });
        vms.retain(|vm| !(suspects.contains(&vm.id()) && self.remove_vm(vm, None)));
        vms.iter().map(|vm| vm.id()).collect()
    }

    /// Frees all that a VM had, unless it has a session other than `finished`, whose threads have
    /// ended. Returns whether it did.
    pub fn remove_vm(&self, vm: &Vm, finished: Option<&Session>) -> bool {
        let mut registry = self.vms.lock();
        if !vm.retire(finished) {
            return false;
        }
        registry.vms.remove(&vm.id());
        registry.reassign_name(&vm.name());
        drop(registry);
        self.remember(vm);
        self.take_latencies(vm);
        self.oom_scores.remove(vm);
        vm.give_up_files();
        if self.ended.add(&vm.dir, Some(vm.record().serial)) {
            self.tiers.remove_owner(vm.id());
        } else {
            // Its space on disk stays taken, since the next daemon may find its page map.
            let remotes = self.tiers.of_kind(Tier::Remote);
            remotes.for_each(|remote| remote.remove_owner(vm.id()));
        }
        vm.leave_group();
        self.dedup.remove_unused(&self.ended);
        true
    }

    /// Removes the state folder, unless a VM still needs it, or a remote still has values of one that ended.
    pub fn close(&self) {
        self.reap();
        self.dedup.remove_unused(&self.ended);
        self.tiers.finish_purges();
        let (has_ended_owners, registry) = (!self.ended.sweep().is_empty(), self.vms.lock());
        let unread = registry.recovery.as_ref().map_or(0, Recovery::unread_count);
        let kept = registry
            .unserved
            .iter()
            .filter(|vm| vm.has_folder())
            .count();
        match registry.vms.len() + unread + kept {
            0 if has_ended_owners => {
                tracing::warn!(
                    "stopping; the next daemon will remove ended VMs' pages from remote RAM"
                );
            }
            0 => {
                // The operator may keep other files there.
                let _ = self.state.remove();
                let _ = std::fs::remove_file(state_link(&self.config().socket));
            }
            vms => tracing::warn!(vms, "stopping; guests will wait for the next daemon"),
        }
        // No VM may come in, and nothing may be repaired, between now and the exit.
        std::mem::forget(registry);
    }
}
