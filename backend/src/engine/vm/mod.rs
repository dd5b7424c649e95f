//! One VM: what the daemon keeps of it whether or not its plug-in is connected.

pub mod balloon;
mod budget;
mod contents;
mod dedup;
mod heat;
pub mod latency;
mod monitor;
mod run_time;
mod status;

use std::collections::BTreeMap;
use std::ptr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use ebb_policy::store::Owner;
use ebb_policy::{Time, VmId};
use ebb_protocol::{BalloonMode, VmName};
use parking_lot::{Mutex, MutexGuard};

use self::monitor::Monitor;
use self::run_time::RunClock;
use super::holds::Hold;
use super::session::Session;
use super::upkeep::Scheduler;
use super::{Locked, Pager};
use crate::config::{BalloonRules, Config, Peer};
use crate::error::Error;
use crate::format::map_file::MapFile;
use crate::format::{VmDir, VmRecord};
use crate::store::dedup::Registry;
use crate::store::reader::Wanted;
use crate::store::{self, OwnerId, OwnerTiers, Tiers};
use crate::sys::clock::now;
use crate::sys::process::{Process, ProcessId};

/// What all of a host's VMs share.
pub struct Services {
    pub tiers: Arc<Tiers>,
    pub dedup: Arc<Registry>,
    pub scheduler: Arc<Scheduler>,
}

pub struct Vm {
    pub dir: VmDir,
    pub process: Process,
    pub config: Arc<Config>,
    /// Guest RAM that the front end has seen and cannot have paged.
    pub unpaged_bytes: AtomicU64,
    /// The RAM that its guest has plugged, or `u64::MAX` if that is unknown.
    pub(super) plugged_bytes: AtomicU64,
    /// The size of its regions, once it has a session.
    mapped_bytes: AtomicU64,
    /// When this daemon took it in, and the most RAM that it has had since.
    opened: Time,
    peak_pages: AtomicU64,
    /// The size of the VMM's copy of the plug-in, once that has been looked for.
    plugin_bytes: OnceLock<u64>,
    pub tiers: OwnerTiers,
    pub(super) scheduler: Arc<Scheduler>,
    dedup: Arc<Registry>,
    pager: Mutex<Pager>,
    monitor: Mutex<Monitor>,
    run_clock: Mutex<RunClock>,
    /// Each with its cause.
    holds: Mutex<BTreeMap<Hold, String>>,
    record: Mutex<VmRecord>,
    /// False once its folder has been removed for good. Held while the folder is repaired, and while
    /// the VM joins a shared store.
    has_files: Mutex<bool>,
    /// Alive for as long as any thread may work on the pages. `None` once none ever may again.
    session: Mutex<Option<Weak<Session>>>,
}

impl Vm {
    /// Opens a VM's folder, which may be new.
    pub fn open(
        dir: VmDir,
        mut record: VmRecord,
        process: Process,
        services: &Services,
        config: &Arc<Config>,
    ) -> Result<Self, store::Error> {
        let (tuning, is_held) = (config.tuning, record.held);
        let owner = OwnerId {
            id: dir.id,
            serial: record.serial,
        };
        let tiers = OwnerTiers::open(&dir, owner, &services.tiers, &tuning)?;
        // First, since the stores of a VM that is marked as lost would claim space that others have now.
        let map = MapFile::open_in(&dir)?;
        let records = record.open_records(map, &tiers, &services.dedup)?;
        let mut pager = Pager::new(records, tuning.pager_options());
        pager.set_scan_resistance(tuning.scan_resistance);
        let vm = Self {
            pager: Mutex::new(pager),
            scheduler: Arc::clone(&services.scheduler),
            dedup: Arc::clone(&services.dedup),
            dir,
            process,
            config: Arc::clone(config),
            unpaged_bytes: AtomicU64::new(0),
            plugged_bytes: AtomicU64::new(u64::MAX),
            mapped_bytes: AtomicU64::new(0),
            plugin_bytes: OnceLock::new(),
            opened: now(),
            peak_pages: AtomicU64::new(0),
            tiers,
            monitor: Mutex::default(),
            run_clock: Mutex::default(),
            holds: Mutex::default(),
            record: Mutex::new(record),
            has_files: Mutex::new(true),
            session: Mutex::new(Some(Weak::new())),
        };
        vm.hold_for_operator(is_held);
        vm.follow_rules(config);
        vm.follow_group();
        Ok(vm)
    }

    /// Nothing outside the engine locks the pager.
    pub(super) fn pager(&self) -> Locked<'_> {
        self.pager.lock()
    }

    /// For the store's steps, which lock it as they go.
    pub(super) fn unlocked_pager(&self) -> &Mutex<Pager> {
        &self.pager
    }

    /// For the watchdog, which must not wait for a thread that is stuck.
    pub(super) fn pager_within(&self, timeout: Duration) -> Option<Locked<'_>> {
        self.pager.try_lock_for(timeout)
    }

    #[cfg(test)]
    pub fn pager_for_test(&self) -> Locked<'_> {
        self.pager()
    }

    pub fn monitor(&self) -> MutexGuard<'_, Monitor> {
        self.monitor.lock()
    }

    /// Begins or ends one kind of hold. Returns whether the VM had it before.
    pub fn set_hold(&self, hold: Hold, cause: Option<&str>) -> bool {
        let mut holds = self.holds.lock();
        let before = holds.remove(&hold);
        holds.extend(cause.map(|cause| (hold, cause.to_owned())));
        self.pager().set_held(!holds.is_empty());
        before.is_some()
    }

    pub fn hold_for_operator(&self, is_held: bool) {
        self.set_hold(Hold::Operator, is_held.then_some("held by `ebb hold`"));
    }

    pub fn has_hold(&self, hold: Hold) -> bool {
        self.holds.lock().contains_key(&hold)
    }

    pub fn hold_reason(&self) -> Option<String> {
        self.holds.lock().values().next().cloned()
    }

    /// Asks for this many pages to be evicted.
    pub fn set_reclaim(&self, pages: u64) {
        self.pager().set_reclaim(pages);
    }

    /// Begins to bring its working set back.
    pub fn warm(&self) {
        self.pager().begin_warming(now());
    }

    /// The replica that was to be read has turned out to be gone.
    pub(super) fn drop_replica(&self, wanted: &Wanted) {
        let Some(replica) = wanted.replica else {
            return;
        };
        let forget = |records: &mut store::Records| records.drop_replica(replica);
        match wanted.store() {
            Some(store) => store.catalog().lock().edit(replica.page, forget),
            None => self.pager().edit(replica.page, forget),
        }
    }

    /// Copies back the files that have been deleted, which live on only until the daemon ends. Returns
    /// whether the page map or the pool had gone. The record comes last, as in a new folder.
    pub fn repair_files(&self) -> Result<bool, Error> {
        let has_files = self.has_files.lock();
        if !*has_files {
            return Ok(false);
        }
        let had_lost_pool = self.tiers.pool.repair()?;
        let had_lost_map = self.pager().map_mut().file_mut().repair(&self.dir)?;
        self.dir.repair_record(|| self.edit_record(|_| {}))?;
        Ok(had_lost_pool || had_lost_map)
    }

    /// From now on its folder is not repaired, and so may be removed.
    pub fn give_up_files(&self) {
        *self.has_files.lock() = false;
    }

    pub fn follow_rules(&self, config: &Config) {
        let mut record = self.record.lock();
        let owner = Peer {
            uid: record.uid,
            pid: record.process.pid,
        };
        record.ruled = config
            .rules
            .qos_for(record.ruled_name(), owner.has_priority(config));
    }

    pub fn id(&self) -> VmId {
        self.dir.id
    }

    pub fn record(&self) -> VmRecord {
        self.record.lock().clone()
    }

    pub fn name(&self) -> VmName {
        self.record.lock().name.clone()
    }

    pub fn balloon_mode(&self, rules: &BalloonRules) -> BalloonMode {
        let record = self.record.lock();
        record
            .balloon
            .unwrap_or_else(|| rules.mode_for(record.ruled_name()))
    }

    pub fn wanted_name(&self) -> Option<VmName> {
        self.record.lock().wanted_name.clone()
    }

    /// Changes the record, unless the change cannot be saved.
    pub fn edit_record(&self, edit: impl FnOnce(&mut VmRecord)) -> Result<(), Error> {
        let mut record = self.record.lock();
        let mut edited = record.clone();
        edit(&mut edited);
        self.dir.save(&edited)?;
        *record = edited;
        Ok(())
    }

    /// Takes the size of its regions. What of that is plugged is its size, which shares in its QoS refer to.
    pub fn resize(&self, mapped_bytes: u64) {
        self.mapped_bytes.store(mapped_bytes, Ordering::Relaxed);
        let size_bytes = mapped_bytes.min(self.plugged_bytes.load(Ordering::Relaxed));
        // The saved size matters only until the plug-in reconnects, so it is not saved for its own sake.
        self.record.lock().size_bytes = size_bytes;
    }

    pub fn living_helpers(&self) -> Vec<ProcessId> {
        let mut helpers = self.record.lock().helpers.clone();
        helpers.retain(ProcessId::may_be_alive);
        helpers
    }

    pub fn session(&self) -> Option<Arc<Session>> {
        self.session.lock().as_ref()?.upgrade()
    }

    /// Makes `session` the one that works on the pages, unless there is one. Returns whether it did.
    pub fn claim(&self, session: &Arc<Session>) -> bool {
        let mut current = self.session.lock();
        let is_free = current.as_ref().is_some_and(|it| it.strong_count() == 0);
        if is_free {
            *current = Some(Arc::downgrade(session));
        }
        is_free
    }

    /// Bars all later sessions, unless there is one other than `finished`. Returns whether it did.
    pub fn retire(&self, finished: Option<&Session>) -> bool {
        let is_over = |session: &mut Weak<Session>| {
            session.strong_count() == 0 || finished.is_some_and(|it| ptr::eq(it, session.as_ptr()))
        };
        self.session.lock().take_if(is_over).is_some()
    }

    /// Has its threads look for work.
    pub fn wake(&self) {
        if let Some(session) = self.session() {
            session.wake();
        }
    }
}
