//! Fetches records: those that a guest waits for first, and neighbours on a disk in one request.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use ebb_policy::log::Extent;
use ebb_policy::{Class, Page, PageRange, Tier, Time, migration};

use super::remote::{Answer, Fetches};
use super::spares::Spares;
use crate::state::place::{DiskId, Entry, Place};
use crate::sys::buffer::Buffer;
use crate::sys::clock::now;
use crate::sys::ring::{Completion, Ring, Source};
use crate::tiers::Tiers;
use crate::tiers::disk::Disk;
use crate::tiers::remote::vault::{ValueId, Vault};
use crate::tiers::swap_file::{HEADER_BYTES, SwapFile};
use crate::vm::ledger::Ledger;

/// The most pages in one load. A new fault may have to wait while that many are installed.
const MAX_LOAD_PAGES: usize = 64;

const MAX_REQUEST_BYTES: usize = 256 << 10;

/// Reading this much dead space between two records is cheaper than a second request.
const MAX_GAP_BYTES: u64 = 16 << 10;

const MAX_PREFETCH_BYTES_IN_FLIGHT: usize = 4 << 20;
const MAX_FETCHES_FOR_A_HOLD: usize = 16;
const SLOTS_KEPT_FOR_DEMAND: usize = 64;

/// A page in the loading state, and its entry.
#[derive(Clone, Copy, Debug)]
pub struct Wanted {
    pub page: Page,
    pub entry: Entry,
    /// Its value in remote RAM, for as long as that is to be tried.
    pub remote: Option<ValueId>,
}

impl Wanted {
    /// Takes an absent page that has an entry into the loading state.
    pub fn begin(ledger: &mut Ledger, page: Page) -> Option<Self> {
        Some(Self {
            page,
            entry: ledger.begin_load(page)?,
            remote: ledger.remote_value(page),
        })
    }

    fn on_disk(&self) -> Option<(DiskId, Extent)> {
        match self.entry.place()? {
            Place::Disk(disk, extent) => Some((disk, extent)),
            Place::Pool(_) | Place::Remote(..) => None,
        }
    }
}

/// Pages that are fetched together.
pub struct Load {
    pub wanted: Vec<Wanted>,
    /// `None` for pages that are in RAM, here or elsewhere.
    pub request: Option<Request>,
    pub is_demand: bool,
}

/// One read from a disk.
pub struct Request {
    pub disk: Arc<Disk>,
    pub range: Range<u64>,
    /// Kept open while the read is in flight.
    file: Option<Arc<SwapFile>>,
    started: Time,
    /// Later than `started` only on a modelled disk.
    not_before: Time,
}

impl Request {
    fn len(&self) -> usize {
        usize::try_from(self.range.end - self.range.start).unwrap_or(usize::MAX)
    }
}

/// A load that is ready to be installed.
pub struct Arrived {
    pub load: Load,
    pub data: Data,
    /// Remote copies that have turned out to be gone. Their pages are now being read from disk.
    pub missed: Vec<ValueId>,
}

pub enum Data {
    /// The pages are same-filled, or in the pool.
    Local,
    /// The request's buffer, and how much of it was filled.
    Disk(Buffer, io::Result<usize>),
    Remote(Answer),
}

impl Arrived {
    fn new(load: Load, data: Data) -> Self {
        Self {
            load,
            data,
            missed: Vec::new(),
        }
    }
}

pub struct Reads {
    tiers: Arc<Tiers>,
    ring: Ring<Load>,
    pub fetches: Fetches,
    demands: VecDeque<Load>,
    from_disk: VecDeque<Load>,
    from_ram: VecDeque<Load>,
    /// Demands first, and otherwise in the order of their ending.
    ended: VecDeque<Completion<Load>>,
    prefetch_bytes: usize,
    spares: Spares,
}

impl Reads {
    pub fn new(tiers: &Arc<Tiers>, vault: &Arc<Vault>) -> io::Result<Self> {
        Ok(Self {
            tiers: Arc::clone(tiers),
            ring: Ring::new()?,
            fetches: Fetches::new(Arc::clone(vault))?,
            demands: VecDeque::new(),
            from_disk: VecDeque::new(),
            from_ram: VecDeque::new(),
            ended: VecDeque::new(),
            prefetch_bytes: 0,
            spares: Spares::default(),
        })
    }

    /// Queues a page that the guest is waiting for. Only its own sectors are read.
    pub fn demand(&mut self, wanted: Wanted) {
        if !self.ask_remote(&[wanted], true) {
            self.demands.push_back(self.load_of(wanted, true));
        }
    }

    /// Asks for pages that are all in one remote, unless they are in none or a disk would be sooner.
    /// Returns whether it did.
    fn ask_remote(&mut self, wanted: &[Wanted], is_demand: bool) -> bool {
        let Some(remote) = wanted[0]
            .remote
            .and_then(|id| self.tiers.remote(id.version.remote()))
        else {
            return false;
        };
        let source = |latency, in_flight: usize| migration::Source {
            latency,
            in_flight: in_flight.try_into().unwrap_or(0),
        };
        if let Some((disk, _)) = wanted[0].on_disk() {
            let local = source(
                self.tiers.disk(disk).read_latency(),
                self.ring.in_flight() + self.from_disk.len(),
            );
            let far = remote
                .read_latency()
                .map(|latency| source(latency, self.fetches.in_flight()));
            // Only a guest's own reads are timed, so one of them tries a disk that is not yet known.
            let is_known = is_demand || !local.latency.is_zero();
            if far.is_none_or(|far| is_known && local.is_sooner_than(far)) {
                return false;
            }
        }
        self.fetches.start(
            &remote,
            Load {
                wanted: wanted.to_vec(),
                request: None,
                is_demand,
            },
        );
        true
    }

    /// The next answer from a remote. What it lacks is read from disk, where a disk has it.
    fn next_answer(&mut self) -> Option<Arrived> {
        let (mut load, answer) = self.fetches.next_answer()?;
        let is_lacking = |wanted: &mut Wanted| {
            wanted.on_disk().is_some()
                && !answer
                    .as_ref()
                    .is_ok_and(|found| found.contains_key(&wanted.page))
        };
        let mut lacking: Vec<Wanted> = load.wanted.extract_if(.., is_lacking).collect();
        let values = lacking.iter_mut().filter_map(|wanted| wanted.remote.take());
        let missed = values.filter(|_| answer.is_ok()).collect();
        match lacking[..] {
            [wanted] if load.is_demand => self.demand(wanted),
            _ => self.prefetch(lacking),
        }
        Some(Arrived {
            load,
            data: Data::Remote(answer),
            missed,
        })
    }

    /// Queues pages in the order in which the guest will want them.
    pub fn prefetch(&mut self, wanted: Vec<Wanted>) {
        let remote_of = |wanted: &Wanted| wanted.remote.map(|id| (id.version.remote(), id.role));
        let alike = wanted
            .chunk_by(|a, b| remote_of(a) == remote_of(b))
            .flat_map(|run| run.chunks(MAX_LOAD_PAGES));
        let local = alike.filter(|run| !self.ask_remote(run, false)).flatten();
        let (mut on_disk, mut in_ram) = (Vec::new(), Vec::new());
        for (rank, wanted) in local.copied().enumerate() {
            match wanted.on_disk() {
                Some((disk, extent)) => on_disk.push((disk, extent.offset, rank, wanted)),
                None => in_ram.push(wanted),
            }
        }
        self.from_ram
            .extend(in_ram.chunks(MAX_LOAD_PAGES).map(|wanted| Load {
                wanted: wanted.to_vec(),
                request: None,
                is_demand: false,
            }));
        on_disk.sort_unstable_by_key(|&(disk, offset, ..)| (disk, offset));
        let mut loads: Vec<(usize, Load)> = Vec::new();
        for (_, _, rank, wanted) in on_disk {
            match loads.last_mut() {
                Some((first, load)) if load.can_take(&wanted) => {
                    load.take(wanted);
                    *first = rank.min(*first);
                }
                _ => loads.push((rank, self.load_of(wanted, false))),
            }
        }
        loads.sort_unstable_by_key(|(first, _)| *first);
        self.from_disk
            .extend(loads.into_iter().map(|(_, load)| load));
    }

    fn load_of(&self, wanted: Wanted, is_demand: bool) -> Load {
        let request = wanted.on_disk().map(|(disk, extent)| {
            let disk = self.tiers.disk(disk);
            let range = disk.widen(extent.bytes());
            Request {
                disk,
                range,
                file: None,
                started: Time::default(),
                not_before: Time::default(),
            }
        });
        Load {
            wanted: vec![wanted],
            request,
            is_demand,
        }
    }

    /// Whether prefetches wait for their turn.
    pub fn has_backlog(&self) -> bool {
        !self.from_disk.is_empty()
            || !self.from_ram.is_empty()
            || self.fetches.in_flight() > MAX_FETCHES_FOR_A_HOLD
    }

    /// Starts the requests that may start. Returns the most urgent load that is ready.
    pub fn advance(&mut self, class: Class) -> io::Result<Option<Arrived>> {
        while self.ring.free_slots() > 0
            && let Some(load) = self.demands.pop_front()
        {
            if load.request.is_none() {
                self.ring.submit()?;
                return Ok(Some(Arrived::new(load, Data::Local)));
            }
            self.start(load, class)?;
        }
        self.ring.submit()?;
        while let Some(load) = self.next_prefetch(class) {
            self.start(load, class)?;
        }
        self.ring.submit()?;
        let from_ram = |reads: &mut Self| {
            reads
                .from_ram
                .pop_front()
                .map(|load| Arrived::new(load, Data::Local))
        };
        Ok(self
            .next_ended(class)
            .or_else(|| self.next_answer())
            .or_else(|| from_ram(self)))
    }

    fn next_prefetch(&mut self, class: Class) -> Option<Load> {
        let request = self.from_disk.front()?.request.as_ref()?;
        let allowance = request
            .disk
            .read_allowance(class, now())
            .min(MAX_PREFETCH_BYTES_IN_FLIGHT);
        let fits = self.prefetch_bytes == 0 || self.prefetch_bytes + request.len() <= allowance;
        if !fits || self.ring.free_slots() <= SLOTS_KEPT_FOR_DEMAND {
            return None;
        }
        self.prefetch_bytes += request.len();
        self.from_disk.pop_front()
    }

    fn start(&mut self, mut load: Load, class: Class) -> io::Result<()> {
        let request = load
            .request
            .as_mut()
            .expect("only loads from a disk are started");
        request.started = now();
        request.not_before = request
            .disk
            .begin_read(request.range.clone(), request.started);
        let (file, len) = (request.disk.file(), request.len());
        let buffer = self.spares.take(len);
        let file = match file {
            Ok(file) => Arc::clone(request.file.insert(file)),
            Err(error) => {
                self.ended.push_front(Completion {
                    tag: load,
                    buffer,
                    len: Err(error),
                });
                return Ok(());
            }
        };
        let source = Source {
            file: file.as_fd(),
            offset: HEADER_BYTES + request.range.start,
            len: u32::try_from(len).map_err(io::Error::other)?,
            priority: io_priority(class, load.is_demand),
        };
        self.ring.queue(&source, buffer, load);
        Ok(())
    }

    fn next_ended(&mut self, class: Class) -> Option<Arrived> {
        while let Some(ended) = self.ring.next_completion() {
            let at = match ended.tag.is_demand {
                true => self.ended.partition_point(|other| other.tag.is_demand),
                false => self.ended.len(),
            };
            self.ended.insert(at, ended);
        }
        let now = (!self.ended.is_empty()).then(now)?;
        let is_due = |request: &Request| request.not_before <= now;
        let mut requests = self.ended.iter().map(|ended| ended.tag.request.as_ref());
        let at = requests.position(|request| request.is_some_and(is_due))?;
        let Completion {
            tag: load,
            buffer,
            len,
        } = self.ended.remove(at)?;
        let request = load.request.as_ref()?;
        if load.is_demand {
            request
                .disk
                .handle_fault_read(now - request.started, class, now);
        } else {
            self.prefetch_bytes -= request.len();
        }
        Some(Arrived::new(load, Data::Disk(buffer, len)))
    }

    /// When a modelled disk's next read ends.
    pub fn next_due(&self) -> Option<Time> {
        self.ended
            .iter()
            .filter_map(|ended| Some(ended.tag.request.as_ref()?.not_before))
            .min()
    }

    pub fn recycle(&mut self, arrived: Arrived) {
        if let Data::Disk(buffer, _) = arrived.data {
            self.spares.keep(buffer);
        }
    }

    /// Gives the spare buffers back to the host.
    pub fn shrink(&mut self) {
        self.spares = Spares::default();
    }

    /// Makes sure that nothing fetched for these pages is ever installed.
    pub fn cancel(&mut self, pages: PageRange) {
        let queued = self
            .demands
            .iter_mut()
            .chain(&mut self.from_disk)
            .chain(&mut self.from_ram);
        let ended = self.ended.iter_mut().map(|ended| &mut ended.tag);
        for load in queued
            .chain(self.ring.tags_mut())
            .chain(ended)
            .chain(self.fetches.loads_mut())
        {
            load.wanted.retain(|wanted| !pages.contains(wanted.page));
        }
    }
}

impl Load {
    /// Whether `next`, which lies further on, is worth reading in the same request.
    fn can_take(&self, next: &Wanted) -> bool {
        let (Some(request), Some((disk, extent))) = (&self.request, next.on_disk()) else {
            return false;
        };
        let bytes = request.disk.widen(extent.bytes());
        let max_gap = if request.disk.tier == Tier::Hdd {
            MAX_REQUEST_BYTES as u64
        } else {
            MAX_GAP_BYTES
        };
        disk == request.disk.id
            && self.wanted.len() < MAX_LOAD_PAGES
            && bytes.start <= request.range.end + max_gap
            && bytes.end - request.range.start <= MAX_REQUEST_BYTES as u64
    }

    fn take(&mut self, next: Wanted) {
        if let (Some(request), Some((_, extent))) = (&mut self.request, next.on_disk()) {
            request.range.end = request.disk.widen(extent.bytes()).end;
            self.wanted.push(next);
        }
    }
}

/// Levels of the best-effort I/O class, which needs no privilege. Lower goes first.
fn io_priority(class: Class, is_demand: bool) -> u16 {
    const BEST_EFFORT_CLASS: u16 = 2 << 13;
    let level = match class {
        Class::LatencyCritical => 0,
        Class::BestEffort => 5,
    };
    BEST_EFFORT_CLASS | (level + u16::from(!is_demand))
}

impl AsFd for Reads {
    /// Readable once a request has ended.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ring.as_fd()
    }
}
