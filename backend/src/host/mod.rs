//! The host's VMs: taking them in, taking them over from an earlier daemon, and letting them go.

pub mod advice;
pub mod balance;
mod costs;
pub mod departures;
mod dependents;
mod enclosures;
mod error;
mod oom_scores;
mod recovery;
mod repair;
mod shortages;
mod unserved;
mod vm_checks;
pub mod watch;

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use ebb_policy::VmId;
use ebb_policy::budget::Budget;
use ebb_policy::cost::Costs;
use ebb_protocol::plugin::{Attach, Terms};
use ebb_protocol::{BalloonMode, Qos, VmName};
use parking_lot::{Condvar, Mutex};

use self::advice::History;
pub use self::dependents::{Dependent, dependents, last_state_folder};
pub use self::error::Error;
use self::oom_scores::OomScores;
use self::recovery::Recovery;
pub use self::repair::link_state_folder;
use self::unserved::Unserved;
use crate::config::{BalloonRules, Config, Peer, Safeguards, Settings};
use crate::engine::upkeep::Scheduler;
use crate::engine::vm::latency::Histograms;
use crate::engine::vm::{Services, Vm};
use crate::format::{StateDir, VmDir, VmRecord};
use crate::store::dedup;
use crate::store::{EndedOwners, Tiers};
use crate::sys::process::Process;
use crate::sys::random;

pub const MAX_VMS: usize = 1024;

pub struct Daemon {
    config: Mutex<Arc<Config>>,
    safeguards: Mutex<Safeguards>,
    balloon_rules: Mutex<BalloonRules>,
    /// Whether the daemon runs on other settings than the operator's.
    pub is_config_stale: AtomicBool,
    pub tiers: Arc<Tiers>,
    dedup: Arc<dedup::Registry>,
    scheduler: Arc<Scheduler>,
    ended: EndedOwners,
    pub state: Arc<StateDir>,
    /// Whether files of the state folder are gone, and cannot be put back.
    is_state_lost: AtomicBool,
    vms: Mutex<Registry>,
    /// Held from the check that a new VM fits until it is in.
    admitting: Mutex<()>,
    history: History,
    /// Held while VMs that have ended are let go.
    reaping: Mutex<()>,
    /// Signals each step of the recovery.
    recovered: Condvar,
    budget: Mutex<Budget>,
    /// What paging costs a guest here, once that has been measured.
    costs: OnceLock<Costs>,
    latencies: Mutex<Histograms>,
    pub oom_scores: OomScores,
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

    fn services(&self) -> Services {
        Services {
            tiers: Arc::clone(&self.tiers),
            dedup: Arc::clone(&self.dedup),
            scheduler: Arc::clone(&self.scheduler),
        }
    }

    pub fn safeguards(&self) -> Safeguards {
        *self.safeguards.lock()
    }

    pub fn balloon_mode(&self, vm: &Vm) -> BalloonMode {
        vm.balloon_mode(&self.balloon_rules.lock())
    }

    /// Running VMs take the new budget and rules. They keep their codec and their encryption.
    pub fn apply(&self, settings: Settings) {
        let config = Arc::new(settings.config);
        *self.config.lock() = Arc::clone(&config);
        *self.safeguards.lock() = settings.safeguards;
        *self.balloon_rules.lock() = settings.balloon_rules;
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
    pub fn admit(
        &self,
        peer: Peer,
        attach: &Attach,
        terms: Terms,
        size_bytes: u64,
    ) -> Result<Arc<Vm>, Error> {
        let process = process_of(peer, attach)?;
        while self.await_recovery().is_some() {}
        // With no session, the process has become another program.
        let known = self.vms.lock().find(&process);
        if known.is_some_and(|vm| !self.remove_vm(&vm, None)) {
            return Err(Error::AlreadyAttached);
        }
        self.remove_unserved(|vm| vm.is(&process));
        self.check_claim(peer, &attach.qos)?;
        let whole_bytes = size_bytes.max(attach.expected_bytes);
        attach.qos.check(whole_bytes)?;
        let admitting = terms.must_fit.then(|| self.admitting.lock());
        if admitting.is_some() {
            self.check_fit(peer, attach, whole_bytes)?;
        }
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
            balloon: terms.balloon,
            ruled: Qos::default(),
            size_bytes,
            held: false,
            helpers: Vec::new(),
            inherited: false,
            serial: u64::from_ne_bytes(random()?),
            disk_socket: attach.disk_socket.clone(),
            encrypted: config.encrypt,
            shares: Vec::new(),
            oom_score_adj: 0,
        };
        let dir = self.state.vm_dir(VmId(registry.next_id));
        registry.next_id += 1;
        let created = self.state.repair().and_then(|()| dir.create_files(&record));
        let open = |()| Vm::open(dir.clone(), record, process, &self.services(), &config);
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

    /// The RAM that the shared stores' maps take.
    pub fn shared_map_bytes(&self) -> u64 {
        let dir = |serial| VmDir::of_store(self.state.path(), serial, VmId(0));
        self.dedup
            .serials()
            .into_iter()
            .map(|serial| dir(serial).map_bytes())
            .sum()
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

    /// Lets go of the helpers whose processes have ended.
    pub fn check_helpers(&self) {
        let sessions = self.vms().into_iter().filter_map(|vm| vm.session());
        sessions.for_each(|session| session.check_helpers());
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
