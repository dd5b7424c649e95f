//! The host's VMs: taking them in, taking them over from an earlier daemon, and letting them go.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use ebb_policy::budget::{Budget, Host};
use ebb_policy::watermarks::HEADROOM_DIVISOR;
use ebb_policy::{PAGE_BYTES, VmId};
use ebb_protocol::plugin::Attach;
use ebb_protocol::{Qos, VmName, quote};
use parking_lot::Mutex;

use crate::access::Peer;
use crate::config::Config;
use crate::error::Error;
use crate::metrics::latency::Histograms;
use crate::state::{self, Roster, StateDir, VmRecord};
use crate::sys::clock::now;
use crate::sys::host_memory::HostMemory;
use crate::sys::process::Process;
use crate::sys::random;
use crate::tiers::Tiers;
use crate::tiers::remote::Remote;
use crate::tiers::remote::vault::Role;
use crate::vm::Vm;
use crate::vm::ledger::Unusable;
use crate::vm::session::Session;

pub const MAX_VMS: usize = 1024;

const PAGE: u64 = PAGE_BYTES as u64;

pub struct Daemon {
    config: Mutex<Arc<Config>>,
    /// Whether the last reload left something undone.
    pub is_config_stale: AtomicBool,
    pub tiers: Arc<Tiers>,
    pub state: StateDir,
    vms: Mutex<Registry>,
    budget: Mutex<Budget>,
    latencies: Mutex<Histograms>,
}

#[derive(Default)]
struct Registry {
    vms: BTreeMap<VmId, Arc<Vm>>,
    /// Numbers are not reused, so that a VM that is leaving never frees a newcomer's space.
    next_id: u32,
}

impl Daemon {
    /// Opens the state and the tiers. If a surviving VM cannot be served, it fails and changes nothing.
    pub fn open(config: Config) -> Result<Self, Error> {
        let config = Arc::new(config);
        let (state, mut known) = StateDir::open(&config.state_dir)?;
        let leftovers = state::leftovers(state.path())?;
        if leftovers.iter().all(|vm| vm.survivor.is_none()) {
            known = Roster::default();
            check_remotes(&config)?;
        }
        let tiers = Arc::new(Tiers::open(&config, &state, &known)?);
        let (mut registry, mut dead) = (Registry::default(), Vec::new());
        let mut stale = Vec::new();
        for leftover in leftovers {
            let id = leftover.dir.id;
            registry.next_id = registry.next_id.max(id.0 + 1);
            // No daemon knows of another's copies, and a dead VM needs nothing.
            let roles: &[Role] = if leftover.survivor.is_some() {
                &[Role::Copy]
            } else {
                &[Role::Copy, Role::Only]
            };
            stale.extend(leftover.serial.map(|serial| (serial, roles)));
            let Some(survivor) = leftover.survivor else {
                dead.push(leftover.dir);
                continue;
            };
            let record = survivor.0.clone();
            let vm = Vm::open(leftover.dir, survivor, &tiers, &config)
                .map_err(|cause| cannot_resume(&record, &cause, &known))?;
            registry.vms.insert(id, Arc::new(vm));
        }
        dead.iter().try_for_each(state::VmDir::remove)?;
        tiers.start(&config, &state)?;
        for (serial, roles) in stale {
            tiers.purge(serial, roles);
        }
        Ok(Self {
            config: Mutex::new(config),
            is_config_stale: AtomicBool::new(false),
            tiers,
            state,
            vms: Mutex::new(registry),
            budget: Mutex::default(),
            latencies: Mutex::default(),
        })
    }

    pub fn config(&self) -> Arc<Config> {
        Arc::clone(&self.config.lock())
    }

    /// Running VMs take the new budget and rules. They keep their codec and their encryption.
    pub fn set_config(&self, config: Config) {
        let config = Arc::new(config);
        *self.config.lock() = Arc::clone(&config);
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

    /// The VM that a plug-in speaks for: the one that its process had, or a new one.
    pub fn admit(&self, peer: Peer, attach: &Attach, size_bytes: u64) -> Result<Arc<Vm>, String> {
        let pid = attach.pid.unwrap_or(peer.pid);
        let process = Process::open(pid)
            .map_err(|error| format!("the daemon cannot see its process, which must share the daemon's PID namespace or be below it ({error})"))?;
        if pid != peer.pid && !process.owner_uid().is_ok_and(|uid| peer.may_control(uid)) {
            return Err(format!("process {pid} belongs to another user"));
        }
        self.reap();
        let known = self
            .vms()
            .into_iter()
            .find(|vm| vm.process.id == process.id);
        match known {
            Some(vm) if attach.resume => return Ok(vm),
            None if attach.resume => {
                return Err(format!(
                    "its pages are not in {:?}; start the daemon with the --state-dir that it had before",
                    self.state.path()
                ));
            }
            // With no session, the process has become another program.
            Some(vm) if !self.let_go(&vm, None) => {
                return Err("its process is attached already".into());
            }
            _ => {}
        }
        peer.may_claim(&attach.qos, &self.config())?;
        attach
            .qos
            .check(size_bytes.max(attach.expected_bytes))
            .map_err(|error| error.to_string())?;
        let mut registry = self.vms.lock();
        if registry.vms.len() >= MAX_VMS {
            return Err(format!("the limit is {MAX_VMS} VMs"));
        }
        // Read under the lock, so that a reload finds either this VM or its own rules in it.
        let config = self.config();
        let record = VmRecord {
            name: registry.free_name(attach, pid)?,
            process: process.id.clone(),
            uid: peer.uid,
            qos: attach.qos,
            ruled: Qos::default(),
            size_bytes,
            held: false,
            helpers: Vec::new(),
            inherited: false,
            serial: u64::from_ne_bytes(random().map_err(|error| error.to_string())?),
            disk_socket: attach.disk_socket.clone(),
            encrypted: config.encrypt,
        };
        let id = VmId(registry.next_id);
        registry.next_id += 1;
        let dir = self.state.make_vm(id).map_err(|error| error.to_string())?;
        dir.furnish(&record).map_err(|error| error.to_string())?;
        tracing::info!(vm = record.name.as_str(), pid, "attached");
        let vm = Vm::open(dir, (record, process), &self.tiers, &config);
        let vm = Arc::new(vm.map_err(|error| error.to_string())?);
        registry.vms.insert(id, Arc::clone(&vm));
        Ok(vm)
    }

    /// Frees all that a VM had, unless it has a session other than `finished`, whose threads have
    /// ended. Returns whether it did.
    pub fn let_go(&self, vm: &Vm, finished: Option<&Session>) -> bool {
        let mut registry = self.vms.lock();
        if !vm.retire(finished) {
            return false;
        }
        registry.vms.remove(&vm.id());
        drop(registry);
        tracing::info!(vm = vm.name().as_str(), "gone");
        self.tiers
            .purge(vm.record().serial, &[Role::Copy, Role::Only]);
        self.take_latencies(vm);
        match vm.dir.remove() {
            Ok(()) => self.tiers.forget(vm.id()),
            // Its space stays taken, since the next daemon may find its page map.
            Err(error) => tracing::error!(%error, "cannot clean up after a VM"),
        }
        true
    }

    /// Those of every VM since the daemon started.
    pub fn fault_latencies(&self) -> Histograms {
        self.vms().iter().for_each(|vm| self.take_latencies(vm));
        self.latencies.lock().clone()
    }

    fn take_latencies(&self, vm: &Vm) {
        let mut totals = self.latencies.lock();
        vm.books.lock().latencies.report(&mut totals);
    }

    /// Lets go of the VMs and helpers whose processes have ended.
    pub fn reap(&self) {
        self.vms()
            .iter()
            .filter_map(|vm| vm.session())
            .for_each(|session| session.check_helpers());
        for vm in self.vms().into_iter().filter(|vm| !vm.process.is_alive()) {
            if !self.let_go(&vm, None)
                && let Some(session) = vm.session()
            {
                session.end();
            }
        }
    }

    /// Divides the host's RAM anew. Returns a sum that changes whenever any VM's memory does.
    pub fn rebalance(&self) -> u64 {
        let (mut budget, config) = (self.budget.lock(), self.config());
        let (vms, memory) = (
            self.vms(),
            HostMemory::read().unwrap_or(HostMemory::UNKNOWN),
        );
        let headroom_pages = vms.iter().map(|vm| vm.books.lock().headroom_pages()).sum();
        let host = Host {
            // Each VM's headroom lies above its grant.
            ram_pages: config
                .ram_bytes
                .map(|ram| (ram - ram / HEADROOM_DIVISOR) / PAGE),
            pool_pages: config.pool_bytes / PAGE,
            total_pages: memory.total_bytes / PAGE,
            available_pages: (memory.available_bytes / PAGE).saturating_sub(headroom_pages),
            priority: config.tuning.priority,
        };
        let reports: Vec<_> = vms.iter().map(|vm| vm.report()).collect();
        let grants = budget.handle_tick(now(), &host, &reports);
        let activity = vms
            .iter()
            .zip(&reports)
            .zip(grants)
            .map(|((vm, report), grant)| {
                vm.grant(report, grant);
                let counts = vm.books.lock().counts;
                counts.faults + counts.evicted_pages
            });
        activity.sum()
    }

    /// Removes the state folder, unless a VM still needs it.
    pub fn close(&self) {
        self.reap();
        self.tiers
            .remotes()
            .iter()
            .for_each(|remote| remote.remove_dead_keys());
        let registry = self.vms.lock();
        if registry.vms.is_empty() {
            // The operator may keep other files there.
            let _ = self.state.remove();
        } else {
            tracing::warn!(
                vms = registry.vms.len(),
                "stopping; guests will wait for the next daemon"
            );
        }
        // No VM may come in between now and the exit.
        std::mem::forget(registry);
    }
}

impl Registry {
    fn free_name(&self, attach: &Attach, pid: u32) -> Result<VmName, String> {
        let is_free = |name: &VmName| {
            let mut vms = self.vms.values();
            !vms.any(|vm| vm.name() == *name && vm.process.is_alive())
        };
        let stem: String = attach.name.as_str().chars().take(24).collect();
        let numbered = VmName::lossy(&format!("{stem}-{pid}")).filter(|_| attach.name_is_guess);
        [attach.name.clone()]
            .into_iter()
            .chain(numbered)
            .find(is_free)
            .ok_or_else(|| {
                format!(
                    "there is already a VM named {}; choose another --name",
                    quote(attach.name.as_str())
                )
            })
    }
}

/// A remote that is down may come back, but a wrong password stays wrong. With guests waiting, the
/// daemon starts without this check.
fn check_remotes(config: &Config) -> Result<(), Error> {
    config
        .remotes
        .iter()
        .try_for_each(|url| match Remote::check(url) {
            Err((cause, false)) => Err(Error::Host(cause)),
            _ => Ok(()),
        })
}

fn cannot_resume(record: &VmRecord, cause: &Unusable, known: &Roster) -> Error {
    let missing = match cause {
        Unusable::MissingDisk(id) => known
            .disks
            .iter()
            .find(|disk| disk.id == *id)
            .map(|disk| format!("{:?}", disk.path)),
        Unusable::MissingRemote(id) => known
            .remotes
            .iter()
            .find(|remote| remote.id == *id)
            .map(|remote| remote.address.clone()),
        _ => None,
    };
    let remedy = missing.map_or("undo the change".into(), |tier| {
        format!("give {tier} again, as it was")
    });
    Error::Host(format!(
        "cannot serve the running VM {}: {cause}; {remedy}, or end process {}",
        quote(record.name.as_str()),
        record.process.pid
    ))
}
