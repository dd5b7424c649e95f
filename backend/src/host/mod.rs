//! The host's VMs: taking them in, taking them over from an earlier daemon, and letting them go.

mod balance;
mod costs;
mod dependents;
mod error;
mod recovery;
mod repair;
mod shortages;
mod unserved;
mod vm_checks;
pub mod watch;

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use ebb_policy::budget::Budget;
use ebb_policy::cost::Costs;
use ebb_policy::{Tier, VmId};
use ebb_protocol::plugin::Attach;
use ebb_protocol::{Qos, VmName};
use parking_lot::{Condvar, Mutex};

pub use self::dependents::{Dependent, dependents, last_state_folder};
pub use self::error::Error;
use self::recovery::Recovery;
pub use self::repair::link_state_folder;
use self::repair::state_link;
use self::unserved::Unserved;
use crate::config::{Config, Peer, Safeguards, Settings};
use crate::engine::session::Session;
use crate::engine::vm::Vm;
use crate::engine::vm::latency::Histograms;
use crate::format::{StateDir, VmRecord};
use crate::store::dedup;
use crate::store::{Role, Tiers};
use crate::sys::process::Process;
use crate::sys::random;

pub const MAX_VMS: usize = 1024;

pub struct Daemon {
    config: Mutex<Arc<Config>>,
    safeguards: Mutex<Safeguards>,
    /// Whether the daemon runs on other settings than the operator's.
    pub is_config_stale: AtomicBool,
    pub tiers: Arc<Tiers>,
    dedup: Arc<dedup::Registry>,
    pub state: StateDir,
    /// Whether files of the state folder are gone, and cannot be put back.
    is_state_lost: AtomicBool,
    vms: Mutex<Registry>,
    /// Signals each step of the recovery.
    recovered: Condvar,
    budget: Mutex<Budget>,
    /// What paging costs a guest here, once that has been measured.
    costs: OnceLock<Costs>,
    latencies: Mutex<Histograms>,
}

#[derive(Default)]
struct Registry {
    vms: BTreeMap<VmId, Arc<Vm>>,
    /// Numbers are not reused, so that a VM that is leaving never frees a newcomer's space.
    next_id: u32,
    /// `None` once every page map of the last daemon has been read.
    recovery: Option<Recovery>,
    unserved: Vec<Unserved>,
}

impl Daemon {
    pub fn config(&self) -> Arc<Config> {
        Arc::clone(&self.config.lock())
    }

    pub fn safeguards(&self) -> Safeguards {
        *self.safeguards.lock()
    }

    /// Running VMs take the new budget and rules. They keep their codec and their encryption.
    pub fn apply(&self, settings: Settings) {
        let config = Arc::new(settings.config);
        *self.config.lock() = Arc::clone(&config);
        *self.safeguards.lock() = settings.safeguards;
        self.vms().iter().for_each(|vm| vm.follow_rules(&config));
        self.rebalance();
    }

    pub fn vms(&self) -> Vec<Arc<Vm>> {
        self.vms.lock().vms.values().cloned().collect()
    }

    /// Those that an operator can name. A VM stays among [`Self::vms`] a little past its process.
    pub fn running_vms(&self) -> Vec<Arc<Vm>> {
        let mut vms = self.vms();
        vms.retain(|vm| vm.process.is_alive());
        vms
    }

    /// Takes a new VM in.
    pub fn admit(&self, peer: Peer, attach: &Attach, size_bytes: u64) -> Result<Arc<Vm>, Error> {
        let process = process_of(peer, attach)?;
        while self.await_recovery().is_some() {}
        self.reap();
        // With no session, the process has become another program.
        let known = self.vms.lock().find(&process);
        if known.is_some_and(|vm| !self.remove_vm(&vm, None)) {
            return Err(Error::AlreadyAttached);
        }
        self.remove_unserved(|vm| vm.is(&process));
        self.check_claim(peer, &attach.qos)?;
        attach.qos.check(size_bytes.max(attach.expected_bytes))?;
        let mut registry = self.vms.lock();
        if registry.vms.len() >= MAX_VMS {
            return Err(Error::TooManyVms);
        }
        // Read under the lock, so that a reload finds either this VM or its own rules in it.
        let (config, pid) = (self.config(), process.id.pid);
        let name = registry.free_name(attach, pid)?;
        let record = VmRecord {
            wanted_name: Some(attach.name.clone()).filter(|wanted| *wanted != name),
            former_name: None,
            name,
            process: process.id.clone(),
            uid: peer.uid,
            qos: attach.qos,
            ruled: Qos::default(),
            size_bytes,
            held: false,
            helpers: Vec::new(),
            inherited: false,
            serial: u64::from_ne_bytes(random()?),
            disk_socket: attach.disk_socket.clone(),
            encrypted: config.encrypt,
            shares: Vec::new(),
        };
        let dir = self.state.vm_dir(VmId(registry.next_id));
        registry.next_id += 1;
        let created = self.state.repair().and_then(|()| dir.create_files(&record));
        let open = |()| {
            Vm::open(
                dir.clone(),
                record,
                process,
                &self.tiers,
                &self.dedup,
                &config,
            )
        };
        let vm = created.map_err(Into::into).and_then(open);
        let vm = Arc::new(vm.inspect_err(|_| drop(dir.remove()))?);
        tracing::info!(vm = vm.name().as_str(), pid, "attached");
        registry.vms.insert(dir.id, Arc::clone(&vm));
        Ok(vm)
    }

    /// Checks settings that take memory from other users' VMs.
    pub fn check_claim(&self, peer: Peer, qos: &Qos) -> Result<(), Error> {
        peer.may_claim(qos, &self.config())
            .then_some(())
            .ok_or(Error::NoPriority(peer.uid))
    }

    /// What names each VM's and each shared store's values in remote RAM.
    pub fn serials(&self) -> Vec<u64> {
        let own = self.vms().into_iter().map(|vm| vm.tiers.owner.serial);
        own.chain(self.dedup.serials()).collect()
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
        tracing::info!(vm = vm.name().as_str(), "gone");
        self.tiers
            .purge(vm.record().serial, &[Role::Replica, Role::Primary]);
        self.take_latencies(vm);
        match vm.remove_files() {
            Ok(()) => self.tiers.remove_owner(vm.id()),
            // Its space on disk stays taken, since the next daemon may find its page map.
            Err(error) => {
                tracing::error!(%error, "cannot clean up after a VM");
                let remotes = self.tiers.of_kind(Tier::Remote);
                remotes.for_each(|remote| remote.remove_owner(vm.id()));
            }
        }
        vm.leave_group();
        self.dedup.remove_unused();
        true
    }

    /// Those of every VM since the daemon started.
    pub fn fault_latencies(&self) -> Histograms {
        self.vms().iter().for_each(|vm| self.take_latencies(vm));
        self.latencies.lock().clone()
    }

    fn take_latencies(&self, vm: &Vm) {
        let mut totals = self.latencies.lock();
        vm.monitor().report_latencies(&mut totals);
    }

    /// Lets go of the VMs and helpers whose processes have ended.
    pub fn reap(&self) {
        self.vms()
            .iter()
            .filter_map(|vm| vm.session())
            .for_each(|session| session.check_helpers());
        for vm in self.vms().into_iter().filter(|vm| !vm.process.is_alive()) {
            if !self.remove_vm(&vm, None)
                && let Some(session) = vm.session()
            {
                session.end();
            }
        }
        self.remove_unserved(Unserved::has_ended);
    }

    /// Removes the state folder, unless a VM still needs it.
    pub fn close(&self) {
        self.reap();
        self.dedup.remove_unused();
        self.tiers.finish_purges();
        let registry = self.vms.lock();
        let unread = registry.recovery.as_ref().map_or(0, Recovery::unread_count);
        let kept = registry
            .unserved
            .iter()
            .filter(|vm| vm.has_folder())
            .count();
        match registry.vms.len() + unread + kept {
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

/// The VMM that a front end speaks for.
fn process_of(peer: Peer, attach: &Attach) -> Result<Process, Error> {
    let pid = attach.pid.unwrap_or(peer.pid);
    let process = Process::open(pid).map_err(Error::ProcessHidden)?;
    if pid != peer.pid && !process.owner_uid().is_ok_and(|uid| peer.may_control(uid)) {
        return Err(Error::OtherUsersProcess(pid));
    }
    Ok(process)
}

impl Registry {
    fn find(&self, process: &Process) -> Option<Arc<Vm>> {
        self.vms
            .values()
            .find(|vm| vm.process.id == process.id)
            .cloned()
    }

    fn is_free(&self, name: &VmName) -> bool {
        !self
            .vms
            .values()
            .any(|vm| vm.name() == *name && vm.process.is_alive())
    }

    fn free_name(&self, attach: &Attach, pid: u32) -> Result<VmName, Error> {
        let stem: String = attach.name.as_str().chars().take(24).collect();
        let numbered = VmName::lossy(&format!("{stem}-{pid}")).filter(|_| attach.name_is_guess);
        [attach.name.clone()]
            .into_iter()
            .chain(numbered)
            .find(|name| self.is_free(name))
            .ok_or_else(|| Error::NameTaken(attach.name.clone()))
    }

    /// Gives a name that has become free to the VM that wanted it, as after a local migration.
    fn reassign_name(&self, name: &VmName) {
        let successor = self
            .vms
            .values()
            .find(|vm| vm.wanted_name().as_ref() == Some(name));
        if let Some(successor) = successor.filter(|_| self.is_free(name)) {
            // If this cannot be saved, the VM keeps the name that it has.
            let _ = successor.edit_record(|record| {
                record.former_name = Some(std::mem::replace(&mut record.name, name.clone()));
                record.wanted_name = None;
            });
        }
    }
}
