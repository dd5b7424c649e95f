//! Takes the last daemon's VMs over. The daemon listens at once, and each VM resumes as soon as its own
//! page map has been read.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ebb_policy::VmId;
use ebb_protocol::plugin::{Attach, Order};
use parking_lot::{Condvar, Mutex};

use super::advice::History;
use super::oom_scores::OomScores;
use super::unserved::Unserved;
use super::{Daemon, Registry, process_of};
use crate::config::{Peer, Settings};
use crate::engine::vm::Vm;
use crate::error::Error;
use crate::format::{self, Leftover, StateDir, VmDir, VmRecord};
use crate::store::tiers::start;
use crate::store::{EndedOwners, Role, dedup};
use crate::sys::parallel::in_parallel;
use crate::sys::process::{Process, ProcessId};

/// How often a command that waits for the recovery hears how far that has got.
const REPORT_PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Recovery {
    /// The VMs that no thread has taken yet. The smallest page map comes last.
    queue: Vec<(VmDir, VmRecord, Process)>,
    /// Those, and the VMs whose maps are being read, each with its map's size.
    unread: BTreeMap<VmId, (ProcessId, u64)>,
    total_bytes: u64,
}

impl Recovery {
    pub fn unread_count(&self) -> usize {
        self.unread.len()
    }

    fn add(&mut self, dir: VmDir, record: VmRecord, process: Process) {
        let map_bytes = dir.map_bytes();
        self.total_bytes += map_bytes;
        self.unread.insert(dir.id, (process.id.clone(), map_bytes));
        self.queue.push((dir, record, process));
    }
}

impl Daemon {
    /// Opens the state folder and the tiers. [`Self::recover`] must follow.
    pub fn open(settings: Settings) -> Result<Self, Error> {
        let (state, known) = StateDir::open(&settings.config.state_dir)?;
        let leftovers = format::leftovers(state.path())?;
        let has_owners = !leftovers.is_empty() || !format::shared_serials(state.path()).is_empty();
        let unswept = if has_owners { &known.remotes[..] } else { &[] };
        let known = leftovers.iter().any(Leftover::may_run).then_some(&known);
        let tiers = Arc::new(start::open(&settings.config, &state, known, unswept)?);
        let ended = EndedOwners::new(state.path(), &tiers);
        let (mut registry, mut recovery) = (Registry::default(), Recovery::default());
        for leftover in leftovers {
            registry.next_id = registry.next_id.max(leftover.dir.id.0.saturating_add(1));
            // No daemon knows of another's copies.
            (leftover.serial).inspect(|serial| tiers.purge(*serial, &[Role::Replica]));
            match leftover.survivor {
                Ok(Some((record, process))) => recovery.add(leftover.dir, record, process),
                Ok(None) => _ = ended.add(&leftover.dir, leftover.serial),
                Err(error) => registry
                    .unserved
                    .push(Unserved::without_record(leftover.dir, &error)),
            }
        }
        for serial in format::shared_serials(state.path()) {
            tiers.purge(serial, &[Role::Replica]);
        }
        let Recovery { queue, unread, .. } = &mut recovery;
        queue.sort_by_key(|(dir, ..)| std::cmp::Reverse(unread[&dir.id].1));
        registry.recovery = Some(recovery);
        Ok(Self {
            dedup: Arc::new(dedup::Registry::new(
                state.path(),
                &tiers,
                settings.config.tuning,
            )),
            is_config_stale: AtomicBool::new(settings.mistake.is_some()),
            config: Mutex::new(Arc::new(settings.config)),
            safeguards: Mutex::new(settings.safeguards),
            balloon_rules: Mutex::new(settings.balloon_rules),
            admitting: Mutex::default(),
            history: History::default(),
            tiers,
            scheduler: Arc::default(),
            ended,
            state: Arc::new(state),
            is_state_lost: AtomicBool::new(false),
            vms: Mutex::new(registry),
            reaping: Mutex::default(),
            recovered: Condvar::new(),
            budget: Mutex::default(),
            costs: OnceLock::new(),
            latencies: Mutex::default(),
            oom_scores: OomScores::default(),
        })
    }

    /// Reads the page maps, on two threads so that one slow map holds up no other.
    pub fn recover(&self) {
        let read_all = || {
            let next = || self.vms.lock().recovery.as_mut()?.queue.pop();
            while let Some((dir, record, process)) = next() {
                self.read_map(dir, record, process);
            }
        };
        in_parallel(read_all, read_all);
        self.protect_unserved();
        self.drop_unneeded();
        self.tiers.end_restoring();
        let mut registry = self.vms.lock();
        let wanted = registry.vms.values().filter_map(|vm| vm.wanted_name());
        wanted.for_each(|name| registry.reassign_name(&name));
        registry.unserved.iter().for_each(Unserved::report);
        registry.recovery = None;
        self.recovered.notify_all();
    }

    fn read_map(&self, dir: VmDir, record: VmRecord, process: Process) {
        let opened = Vm::open(
            dir.clone(),
            record.clone(),
            process,
            &self.services(),
            &self.config(),
        );
        if opened.is_err() {
            self.tiers.remove_owner(dir.id);
        }
        let mut registry = self.vms.lock();
        registry
            .recovery
            .as_mut()
            .map(|recovery| recovery.unread.remove(&dir.id));
        match opened {
            Ok(vm) => {
                // Under the lock, so that a reload finds either this VM or its own rules in it.
                vm.follow_rules(&self.config());
                registry.vms.insert(dir.id, Arc::new(vm));
            }
            Err(cause) => registry
                .unserved
                .push(Unserved::without_map(dir, &record, &cause)),
        }
        self.recovered.notify_all();
    }

    pub fn is_recovering(&self) -> bool {
        self.vms.lock().recovery.is_some()
    }

    /// Waits a while for the recovery. If that goes on, returns how many bytes of page maps are read, of how many.
    pub fn await_recovery(&self) -> Option<(u64, u64)> {
        let mut registry = self.vms.lock();
        self.recovered
            .wait_while_for(&mut registry, |it| it.recovery.is_some(), REPORT_PERIOD);
        let recovery = registry.recovery.as_ref()?;
        let left: u64 = recovery.unread.values().map(|(_, bytes)| bytes).sum();
        Some((recovery.total_bytes - left, recovery.total_bytes))
    }

    /// The VM that a front end's process had, or what to tell it. `is_waiting` says whether one of the
    /// process's threads waits for a page.
    pub fn resume(&self, peer: Peer, attach: &Attach, is_waiting: bool) -> Result<Arc<Vm>, Order> {
        let process =
            process_of(peer, attach).map_err(|error| Order::Refused(error.to_string()))?;
        let is_unread = |registry: &mut Registry| {
            let mut unread = registry.recovery.iter().flat_map(|it| it.unread.values());
            unread.any(|(id, _)| *id == process.id)
        };
        let mut registry = self.vms.lock();
        self.recovered.wait_while(&mut registry, is_unread);
        registry.find(&process).ok_or_else(|| {
            let unknown = || Unserved::unknown(attach, peer, &process, self.state.path());
            let deadline = self.safeguards().read_deadline;
            registry.answer_unserved(&process, unknown, is_waiting, deadline)
        })
    }
}
