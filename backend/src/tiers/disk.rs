//! One SSD or hard disk: its log, and the care that its device gets.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use ebb_policy::flash::{Throttle, WriteBudget};
use ebb_policy::log::{self, Extent, Log, Stream};
use ebb_policy::models::HardDisk;
use ebb_policy::{Class, PAGE_BYTES, Page, Tier, Time, VmId};
use ebb_protocol::control::{SwapSpace, TierStatus};
use parking_lot::{Mutex, RwLock};

use super::swap_file::{HEADER_BYTES, SwapFile};
use super::{Origin, Traffic};
use crate::config::{Config, DiskConfig};
use crate::problems::Finding;
use crate::sabotage::crash_point;
use crate::state::place::DiskId;
use crate::sys::clock::now;

/// How long a disk that failed a write is left alone: as long as it has been failing, within these bounds.
const REST_AFTER_ERROR: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(8));

/// A failed request is on show until after the next try.
const ERROR_LIFETIME: Duration = Duration::from_secs(12);

/// A disk with a write this old takes no more, so that it ties up no further VM's evictor.
const STALLED_AFTER: Duration = Duration::from_secs(2);

/// What stays the same of a disk, whatever happens to its file.
pub struct Identity {
    pub id: DiskId,
    pub serial: u64,
    pub origin: Origin,
    /// `None` for the size that suits the file's.
    pub segment_bytes: Option<u32>,
}

pub struct Disk {
    pub id: DiskId,
    pub serial: u64,
    pub origin: Origin,
    pub tier: Tier,
    /// Where its file belongs.
    pub path: PathBuf,
    pub size_bytes: u64,
    pub segment_bytes: u32,
    pub log: Mutex<Log>,
    pub traffic: Traffic,
    /// Once this is set, no append begins.
    pub is_draining: AtomicBool,
    /// Until every page map is read, the log does not know which space is free.
    pub(super) is_restoring: AtomicBool,
    /// `None` while it is missing.
    pub(super) file: RwLock<Option<Arc<SwapFile>>>,
    /// Each write and each discard shares this. Whoever copies the file takes it whole.
    pub(super) changing: RwLock<()>,
    /// Where the file was last seen.
    pub(super) seen_at: Mutex<PathBuf>,
    /// Why a file that has been deleted cannot be copied back.
    pub(super) copy_failure: Mutex<Option<String>>,
    /// How much more the file could hold, going by its file system alone.
    pub(super) room_bytes: AtomicU64,
    care: Mutex<Care>,
    is_throttled: bool,
}

struct Care {
    throttle: Throttle,
    budget: Option<WriteBudget>,
    /// Slows a file to a hard disk's speed, for measurements on hosts that have none.
    model: Option<HardDisk>,
    failure: Option<WriteFailure>,
    /// When each write in flight began.
    writes: Vec<Time>,
}

/// Writes have failed, and none has worked since.
struct WriteFailure {
    since: Time,
    rest_until: Time,
    cause: String,
}

impl Disk {
    pub fn new(
        identity: Identity,
        wanted: DiskConfig,
        file: Option<SwapFile>,
        config: &Config,
    ) -> Self {
        let is_hdd = wanted.tier == Tier::Hdd;
        let usual = log::Config::new(wanted.size_bytes - HEADER_BYTES, is_hdd);
        let segment_bytes = identity.segment_bytes.unwrap_or(usual.segment_bytes);
        let mut log = Log::new(log::Config {
            segment_bytes,
            cleaning: config.tuning.cleaning,
            discards: config.tuning.discards,
            ..usual
        });
        if file.as_ref().is_some_and(|file| file.is_fresh) {
            log.assume_discarded();
        }
        Self {
            id: identity.id,
            serial: identity.serial,
            origin: identity.origin,
            tier: wanted.tier,
            seen_at: Mutex::new(wanted.path.clone()),
            path: wanted.path,
            size_bytes: wanted.size_bytes,
            segment_bytes,
            log: Mutex::new(log),
            traffic: Traffic::default(),
            is_draining: AtomicBool::new(false),
            is_restoring: AtomicBool::new(true),
            file: RwLock::new(file.map(Arc::new)),
            changing: RwLock::default(),
            copy_failure: Mutex::default(),
            room_bytes: AtomicU64::new(u64::MAX),
            care: Mutex::new(Care {
                throttle: Throttle::default(),
                budget: config
                    .daily_write_bytes
                    .filter(|_| !is_hdd)
                    .map(WriteBudget::new),
                model: (is_hdd && config.tuning.model_hdd).then(HardDisk::default),
                failure: None,
                writes: Vec::new(),
            }),
            is_throttled: config.tuning.throttle,
        }
    }

    pub fn file(&self) -> io::Result<Arc<SwapFile>> {
        let missing = || io::Error::new(io::ErrorKind::NotFound, "the swap file is missing");
        self.file.read().clone().ok_or_else(missing)
    }

    /// The size of the log.
    pub fn log_bytes(&self) -> u64 {
        self.size_bytes - HEADER_BYTES
    }

    /// The least that can be read to get these bytes.
    pub fn widen(&self, bytes: Range<u64>) -> Range<u64> {
        let unit = self
            .file
            .read()
            .as_deref()
            .map_or(PAGE_BYTES, SwapFile::least_read_bytes) as u64;
        bytes.start / unit * unit..bytes.end.next_multiple_of(unit)
    }

    pub fn set_write_budget(&self, daily_bytes: Option<u64>) {
        let daily_bytes = daily_bytes.filter(|_| self.tier != Tier::Hdd);
        self.care.lock().budget = daily_bytes.map(WriteBudget::new);
    }

    pub fn swap_space(&self) -> SwapSpace {
        SwapSpace {
            path: self.path.clone(),
            size_bytes: self.size_bytes,
            is_hdd: self.tier == Tier::Hdd,
        }
    }

    pub fn status(&self) -> TierStatus {
        let mut status = self
            .traffic
            .status(self.log_bytes(), self.log.lock().used_bytes());
        status.free_bytes = status
            .free_bytes
            .min(self.room_bytes.load(Ordering::Relaxed));
        status
    }

    /// Why nothing should be written to it now, if that is so.
    pub fn objection(&self) -> Option<String> {
        let path = &self.path;
        if self.is_draining.load(Ordering::SeqCst) {
            return Some(format!("{path:?} is being drained"));
        }
        if self.is_restoring.load(Ordering::SeqCst) {
            return Some("the daemon is still reading other VMs' page maps".into());
        }
        if self.file.read().is_none() {
            return Some(format!("{path:?} is missing"));
        }
        let failure = || {
            let care = self.care.lock();
            let failure = care.failure.as_ref().filter(|it| now() < it.rest_until)?;
            Some(failure.cause.clone())
        };
        self.stall()
            .or_else(failure)
            .or_else(|| self.spent_budget())
    }

    /// Says so if it may not be written to until more of the day has passed.
    pub fn spent_budget(&self) -> Option<String> {
        let is_spent = !self.care.lock().budget.as_mut()?.allows(now());
        is_spent.then(|| format!("{:?} has used up its write budget", self.path))
    }

    /// Takes space for a prefix of `records`, and returns the bytes to write. `None` if there is none.
    pub fn append(
        &self,
        owner: VmId,
        stream: Stream,
        records: &[(Page, u16)],
        out: &mut Vec<Extent>,
    ) -> Option<Range<u64>> {
        // Looked at under the lock, so that an empty log that is being drained stays empty.
        let mut log = self.log.lock();
        if self.is_draining.load(Ordering::SeqCst) || self.is_restoring.load(Ordering::SeqCst) {
            return None;
        }
        log.append(owner, stream, records, now(), out)
    }

    /// Begins a drain that is over at once, if it holds nothing. Returns whether it did.
    pub(super) fn close_if_empty(&self) -> bool {
        let log = self.log.lock();
        log.used_bytes() == 0 && !self.is_draining.swap(true, Ordering::SeqCst)
    }

    /// Says so if a write has been in flight for too long.
    pub fn stall(&self) -> Option<String> {
        let oldest = self.care.lock().writes.iter().copied().min()?;
        (now() - oldest > STALLED_AFTER).then(|| format!("{:?} does not answer", self.path))
    }

    /// The VM that should clean a segment now, if space is short and that would gain some.
    pub fn owner_to_clean(&self) -> Option<VmId> {
        let owner = self.log.lock().poll_clean(now());
        owner.filter(|_| self.objection().is_none())
    }

    /// Waits for as long as background I/O should give way to faults.
    pub fn give_way(&self) {
        if self.is_throttled {
            let delay = self.care.lock().throttle.delay(now());
            thread::sleep(delay);
        }
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let _changing = self.changing.read();
        let (start, len) = (now(), bytes.len() as u64);
        let modelled = self
            .care
            .lock()
            .model
            .as_mut()
            .map(|m| m.write(offset..offset + len, start));
        self.care.lock().writes.push(start);
        let outcome = self.file().and_then(|file| file.write(offset, bytes));
        thread::sleep(modelled.unwrap_or(start) - now());
        let (mut care, now) = (self.care.lock(), now());
        if let Some(at) = care.writes.iter().position(|began| *began == start) {
            care.writes.swap_remove(at);
        }
        if let Err(error) = &outcome {
            let since = care.failure.as_ref().map_or(now, |failure| failure.since);
            care.failure = Some(WriteFailure {
                since,
                rest_until: now + (now - since).clamp(REST_AFTER_ERROR.0, REST_AFTER_ERROR.1),
                cause: format!("cannot write to {:?}: {error}", self.path),
            });
            drop(care);
            self.report("write to", error);
        } else {
            self.traffic.written_bytes.add(len);
            care.failure = None;
            care.throttle.handle_write(len, now - start, now);
            if let Some(budget) = &mut care.budget {
                budget.spend(len, now);
            }
        }
        outcome
    }

    /// Reads in the background, as the cleaner does.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let file = self.file()?;
        let due = self.begin_read(offset..offset + buffer.len() as u64, now());
        let outcome = file.read(offset, buffer);
        thread::sleep(due - now());
        outcome.inspect_err(|error| self.report("read", error))
    }

    fn report(&self, action: &str, error: &io::Error) {
        self.traffic.errors.add(1);
        let remedy = match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                "free some space on its file system, or add a swap file with `ebb tier add`"
            }
            _ => {
                "look for the device in the kernel's log, and move its pages with `ebb tier drain`"
            }
        };
        let cause = format!(
            "cannot {action} {:?}, and will try again: {error}",
            self.path
        );
        let finding = Finding::error("swap_error", cause, remedy).about(self.id.0);
        finding.lasting(ERROR_LIFETIME).raise();
    }

    /// Counts a read. Returns the time before which its result must not be used.
    pub fn begin_read(&self, range: Range<u64>, now: Time) -> Time {
        self.traffic.read_bytes.add(range.end - range.start);
        if self.tier != Tier::Hdd {
            return now;
        }
        self.care
            .lock()
            .model
            .as_mut()
            .map_or(now, |model| model.read(range, now))
    }

    /// A guest waited this long for one page.
    pub fn handle_fault_read(&self, latency: Duration, class: Class, now: Time) {
        self.care.lock().throttle.handle_read(latency, class, now);
    }

    /// How many bytes a VM's prefetch may have in flight here.
    pub fn read_allowance(&self, class: Class, now: Time) -> usize {
        match class {
            Class::BestEffort if self.is_throttled => {
                self.care.lock().throttle.best_effort_read_bytes(now)
            }
            _ => usize::MAX,
        }
    }

    pub fn read_latency(&self) -> Duration {
        self.care.lock().throttle.read_latency()
    }

    pub fn write_cost(&self) -> f64 {
        self.care.lock().throttle.write_cost()
    }

    /// Discards what the log says is due. Returns whether anything was.
    pub(super) fn discard_once(&self) -> bool {
        if self.is_restoring.load(Ordering::SeqCst) {
            return false;
        }
        let Some(range) = self.log.lock().poll_discard(now()) else {
            return false;
        };
        self.give_way();
        // A device that cannot discard loses nothing by it.
        if self.discard(&range).is_ok() {
            self.traffic.discarded_bytes.add(range.end - range.start);
        }
        crash_point!("clean-discarded");
        self.log.lock().handle_discarded(range);
        true
    }

    pub fn discard(&self, range: &Range<u64>) -> io::Result<()> {
        let _changing = self.changing.read();
        self.file()?.discard(range)
    }
}
