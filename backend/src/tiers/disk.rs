//! One SSD or hard disk: its log, and the care that its device gets.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use ebb_policy::flash::{Throttle, WriteBudget};
use ebb_policy::log::{self, Extent, Log, Stream};
use ebb_policy::models::HardDisk;
use ebb_policy::{Class, Page, Tier, Time, VmId};
use ebb_protocol::control::{SwapSpace, TierStatus};
use parking_lot::Mutex;

use super::Traffic;
use super::swap_file::SwapFile;
use crate::config::Config;
use crate::error::{At, Error};
use crate::sabotage::crash_point;
use crate::state::place::DiskId;
use crate::sys::clock::now;

/// How long a disk that failed a write is left alone.
const REST_AFTER_ERROR: Duration = Duration::from_secs(1);

/// A disk with a write this old takes no more, so that it ties up no further VM's evictor.
const STALLED_AFTER: Duration = Duration::from_secs(2);

/// How often to look for space to discard.
const DISCARD_PERIOD: Duration = Duration::from_millis(250);

pub struct Disk {
    pub id: DiskId,
    pub tier: Tier,
    pub file: SwapFile,
    pub segment_bytes: u32,
    pub log: Mutex<Log>,
    pub traffic: Traffic,
    /// Once this is set, no append begins.
    pub is_draining: AtomicBool,
    care: Mutex<Care>,
    is_throttled: bool,
}

struct Care {
    throttle: Throttle,
    budget: Option<WriteBudget>,
    /// Slows a file to a hard disk's speed, for measurements on hosts that have none.
    model: Option<HardDisk>,
    /// The last failed write.
    failure: Option<(Time, String)>,
    /// When each write in flight began.
    writes: Vec<Time>,
}

impl Disk {
    /// Without `segment_bytes`, segments get the size that suits the file's.
    pub fn new(
        id: DiskId,
        tier: Tier,
        file: SwapFile,
        segment_bytes: Option<u32>,
        config: &Config,
    ) -> Self {
        let is_hdd = tier == Tier::Hdd;
        let usual = log::Config::new(file.log_bytes(), is_hdd);
        let segment_bytes = segment_bytes.unwrap_or(usual.segment_bytes);
        let mut log = Log::new(log::Config {
            segment_bytes,
            cleaning: config.tuning.cleaning,
            discards: config.tuning.discards,
            ..usual
        });
        if file.is_fresh {
            log.assume_discarded();
        }
        Self {
            id,
            tier,
            file,
            segment_bytes,
            log: Mutex::new(log),
            traffic: Traffic::default(),
            is_draining: AtomicBool::new(false),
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

    /// Claims the file, and starts the thread that discards its free space.
    pub fn start(self: &Arc<Self>, state_dir: &Path) -> Result<(), Error> {
        self.file.claim(state_dir)?;
        let disk = Arc::downgrade(self);
        let discarder = thread::Builder::new().name("discard".into());
        discarder
            .spawn(move || keep_discarding(&disk))
            .map(drop)
            .at("start a thread for", &self.file.path)
    }

    pub fn set_write_budget(&self, daily_bytes: Option<u64>) {
        let daily_bytes = daily_bytes.filter(|_| self.tier != Tier::Hdd);
        self.care.lock().budget = daily_bytes.map(WriteBudget::new);
    }

    pub fn swap_space(&self) -> SwapSpace {
        SwapSpace {
            path: self.file.path.clone(),
            size_bytes: self.file.size_bytes,
            is_hdd: self.tier == Tier::Hdd,
        }
    }

    pub fn status(&self) -> TierStatus {
        self.traffic
            .status(self.file.log_bytes(), self.log.lock().used_bytes())
    }

    /// Why nothing should be written to it now, if that is so.
    pub fn objection(&self) -> Option<String> {
        if self.is_draining.load(Ordering::SeqCst) {
            return Some(format!("{:?} is being drained", self.file.path));
        }
        if let Some(stall) = self.stall() {
            return Some(stall);
        }
        let (mut care, now, path) = (self.care.lock(), now(), &self.file.path);
        if let Some((when, error)) = &care.failure
            && now - *when < REST_AFTER_ERROR
        {
            return Some(format!("cannot write to {path:?}: {error}"));
        }
        let is_spent = care
            .budget
            .as_mut()
            .is_some_and(|budget| !budget.allows(now));
        is_spent.then(|| format!("{path:?} has used up its write budget"))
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
        if self.is_draining.load(Ordering::SeqCst) {
            return None;
        }
        log.append(owner, stream, records, now(), out)
    }

    /// Says so if a write has been in flight for too long.
    pub fn stall(&self) -> Option<String> {
        let oldest = self.care.lock().writes.iter().copied().min()?;
        (now() - oldest > STALLED_AFTER).then(|| format!("{:?} does not answer", self.file.path))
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
        let (start, len) = (now(), bytes.len() as u64);
        let modelled = self
            .care
            .lock()
            .model
            .as_mut()
            .map(|m| m.write(offset..offset + len, start));
        self.care.lock().writes.push(start);
        let outcome = self.file.write(offset, bytes);
        thread::sleep(modelled.unwrap_or(start) - now());
        let mut care = self.care.lock();
        if let Some(at) = care.writes.iter().position(|began| *began == start) {
            care.writes.swap_remove(at);
        }
        if let Err(error) = &outcome {
            self.traffic.errors.add(1);
            if care.failure.replace((now(), error.to_string())).is_none() {
                tracing::error!(path = ?self.file.path, %error, "a write failed; will keep trying");
            }
        } else {
            self.traffic.written_bytes.add(len);
            care.failure = None;
            care.throttle.handle_write(len, now() - start, now());
            if let Some(budget) = &mut care.budget {
                budget.spend(len, now());
            }
        }
        outcome
    }

    /// Reads in the background, as the cleaner does.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let due = self.begin_read(offset..offset + buffer.len() as u64, now());
        let outcome = self.file.read(offset, buffer);
        thread::sleep(due - now());
        outcome.inspect_err(|_| self.traffic.errors.add(1))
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
    fn discard_once(&self) -> bool {
        let Some(range) = self.log.lock().poll_discard(now()) else {
            return false;
        };
        self.give_way();
        // A device that cannot discard loses nothing by it.
        if self.file.discard(&range).is_ok() {
            self.traffic.discarded_bytes.add(range.end - range.start);
        }
        crash_point!("clean-discarded");
        self.log.lock().handle_discarded(range);
        true
    }
}

fn keep_discarding(disk: &Weak<Disk>) {
    while let Some(is_busy) = disk.upgrade().map(|disk| disk.discard_once()) {
        if !is_busy {
            thread::sleep(DISCARD_PERIOD);
        }
    }
}
