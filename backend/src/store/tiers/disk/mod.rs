//! One SSD or hard disk: its file, and the pace of its I/O.

mod allocation;
mod health;
pub mod log;
pub mod swap_file;
pub(super) mod watch;

use std::fmt;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use ebb_policy::flash::Throttle;
use ebb_policy::log::{Config as LogConfig, Log};
use ebb_policy::models::HardDisk;
use ebb_policy::store::{DiskId, TierId};
use ebb_policy::{Class, PAGE_BYTES, Tier as Kind, Time, VmId};
use ebb_protocol::control::SwapSpace;
use parking_lot::{Mutex, RwLock};

use self::health::Health;
pub use self::health::STALLED_AFTER;
use self::swap_file::{HEADER_BYTES, SwapFile};
use super::{Info, Origin, Tier};
use crate::config::{Config, DiskConfig};
use crate::problems::Finding;
use crate::sabotage::crash_point;
use crate::store::Error;
use crate::sys::clock::now;

/// A failed request is on show until after the next try.
const ERROR_LIFETIME: Duration = Duration::from_secs(12);

/// What stays the same of a disk, whatever happens to its file.
pub struct Identity {
    pub id: DiskId,
    pub serial: u64,
    pub origin: Origin,
    /// `None` for the size that suits the file's.
    pub segment_bytes: Option<u32>,
}

pub struct Disk {
    info: Info,
    pub id: DiskId,
    pub(super) serial: u64,
    /// Where its file belongs.
    pub path: PathBuf,
    pub(super) size_bytes: u64,
    pub(super) segment_bytes: u32,
    pub(super) log: Mutex<Log>,
    /// Until every page map is read, the log does not know which space is free.
    is_restoring: AtomicBool,
    /// `None` while it is missing.
    file: RwLock<Option<Arc<SwapFile>>>,
    /// Each write and each discard shares this. Whoever copies the file takes it whole.
    changing: RwLock<()>,
    /// Where the file was last seen.
    pub(super) seen_at: Mutex<PathBuf>,
    /// Why a file that has been deleted cannot be copied back.
    copy_failure: Mutex<Option<crate::Error>>,
    /// How much more the file could hold, going by its file system alone.
    room_bytes: AtomicU64,
    health: Mutex<Health>,
    throttle: Mutex<Throttle>,
    is_throttled: bool,
    /// Slows a file to a hard disk's speed, for measurements on hosts that have none.
    model: Option<Mutex<HardDisk>>,
}

pub struct Stall(Arc<Disk>);

impl Drop for Stall {
    fn drop(&mut self) {
        self.0.health.lock().unanswered_reads -= 1;
    }
}

impl fmt::Display for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.path)
    }
}

impl Disk {
    pub fn new(
        identity: Identity,
        wanted: DiskConfig,
        file: Option<SwapFile>,
        config: &Config,
    ) -> Self {
        let is_hdd = wanted.tier == Kind::Hdd;
        let usual = LogConfig::new(wanted.size_bytes - HEADER_BYTES, is_hdd);
        let segment_bytes = identity.segment_bytes.unwrap_or(usual.segment_bytes);
        let mut log = Log::new(LogConfig {
            segment_bytes,
            cleaning: config.tuning.cleaning,
            discards: config.tuning.discards,
            ..usual
        });
        if file.as_ref().is_some_and(|file| file.is_fresh) {
            log.assume_discarded();
        }
        let disk = Self {
            info: Info::new(TierId::Disk(identity.id), wanted.tier, identity.origin),
            id: identity.id,
            serial: identity.serial,
            seen_at: Mutex::new(wanted.path.clone()),
            path: wanted.path,
            size_bytes: wanted.size_bytes,
            segment_bytes,
            log: Mutex::new(log),
            is_restoring: AtomicBool::new(true),
            file: RwLock::new(file.map(Arc::new)),
            changing: RwLock::default(),
            copy_failure: Mutex::default(),
            room_bytes: AtomicU64::new(u64::MAX),
            health: Mutex::default(),
            throttle: Mutex::default(),
            is_throttled: config.tuning.throttle,
            model: (is_hdd && config.tuning.model_hdd).then(Mutex::default),
        };
        disk.set_write_budget(config.daily_write_bytes);
        disk
    }

    pub fn is_hdd(&self) -> bool {
        self.info.kind == Kind::Hdd
    }

    pub(super) fn is_restoring(&self) -> bool {
        self.is_restoring.load(Ordering::SeqCst)
    }

    pub(super) fn end_restoring(&self) {
        self.is_restoring.store(false, Ordering::SeqCst);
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
        self.health
            .lock()
            .set_budget(daily_bytes.filter(|_| !self.is_hdd()));
    }

    pub fn swap_space(&self) -> SwapSpace {
        SwapSpace {
            path: self.path.clone(),
            size_bytes: self.size_bytes,
            is_hdd: self.is_hdd(),
        }
    }

    /// Begins a drain that is over at once, if it holds nothing. Returns whether it did.
    pub(super) fn close_if_empty(&self) -> bool {
        let log = self.log.lock();
        log.used_bytes() == 0 && !self.info.set_draining(true)
    }

    /// A read has been given up. The disk counts as stalled for as long as the result is kept.
    pub fn begin_stall(self: &Arc<Self>) -> Stall {
        self.health.lock().unanswered_reads += 1;
        Stall(Arc::clone(self))
    }

    /// Says so if a request has been in flight for too long.
    pub fn stall(&self) -> Option<Error> {
        self.health.lock().stall(&self.path, now())
    }

    /// The owner that should clean a segment now, if space is short and that would gain some.
    pub fn owner_to_clean(&self) -> Option<VmId> {
        let owner = self.log.lock().poll_clean(now());
        owner.filter(|_| self.takes_writes())
    }

    /// Waits for as long as background I/O should give way to faults.
    fn yield_to_faults(&self) {
        if self.is_throttled {
            let delay = self.throttle.lock().delay(now());
            thread::sleep(delay);
        }
    }

    /// Returns whether it worked. [`Tier::write_blocker`] says why not.
    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> bool {
        let _changing = self.changing.read();
        let (start, len) = (now(), bytes.len() as u64);
        let modelled = self
            .model
            .as_ref()
            .map(|it| it.lock().write(offset..offset + len, start));
        self.health.lock().begin_write(start);
        let ahead = || self.log.lock().allocate_ahead(offset);
        let outcome = self
            .file()
            .and_then(|file| file.write(offset, bytes, ahead));
        thread::sleep(modelled.unwrap_or(start) - now());
        let (is_written, now) = (outcome.is_ok(), now());
        if let Err(error) = &outcome {
            self.report("write to", error);
        } else {
            self.info.traffic.written_bytes.add(len);
            self.throttle.lock().handle_write(len, now - start, now);
        }
        self.health
            .lock()
            .finish_write(start, outcome.map(|()| len), now);
        is_written
    }

    pub fn report(&self, action: &str, error: &io::Error) {
        self.info.traffic.errors.add(1);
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
        self.info.traffic.read_bytes.add(range.end - range.start);
        self.model
            .as_ref()
            .map_or(now, |model| model.lock().read(range, now))
    }

    /// A guest waited this long for one page.
    pub fn handle_fault_read(&self, latency: Duration, class: Class, now: Time) {
        self.throttle.lock().handle_read(latency, class, now);
    }

    /// Whether a read would cut into a batch of writes, and so cost two seeks.
    pub fn would_read_seek_twice(&self, now: Time) -> bool {
        self.is_hdd() && self.health.lock().is_writing(now)
    }

    /// How many bytes a VM's prefetch may have in flight here.
    pub fn read_allowance(&self, class: Class, now: Time) -> usize {
        match class {
            Class::BestEffort if self.is_throttled => {
                self.throttle.lock().best_effort_read_bytes(now)
            }
            _ => usize::MAX,
        }
    }

    /// Discards what the log says is due. Returns whether anything was.
    fn discard_once(&self) -> bool {
        if self.is_restoring() {
            return false;
        }
        let Some(range) = self.log.lock().poll_discard(now()) else {
            return false;
        };
        self.yield_to_faults();
        // A device that cannot discard loses nothing by it.
        if self.discard(&range).is_ok() {
            self.info
                .traffic
                .discarded_bytes
                .add(range.end - range.start);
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
