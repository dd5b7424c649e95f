//! Fetches records for faults without blocking: those that a guest waits for first, and neighbours
//! on a disk in one request.

mod buffers;
mod decode_thread;
mod decoder;
mod threaded;

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use ebb_policy::log::Extent;
use ebb_policy::pager::PageMap;
use ebb_policy::{Class, Page, PageRange, Time, migration};

use self::buffers::Buffers;
pub use self::decode_thread::DecodeThread;
pub use self::decoder::{Decoded, Decoder};
use self::threaded::{Answer, ThreadedReads};
use super::tiers::disk::Disk;
use super::tiers::disk::swap_file::{HEADER_BYTES, SwapFile};
use super::{Address, Error, Keys, PageTable, Role, Tiers};
use crate::format::entry::{DiskId, Entry, Place, TierId};
use crate::sys::buffer::Buffer;
use crate::sys::clock::now;
use crate::sys::ring::{Completion, Ring, Source};
use crate::sys::wakeup::Wakeup;

/// The most pages in one load. A new fault may have to wait while that many are installed.
const MAX_LOAD_PAGES: usize = 64;

/// The most pages that a guest waits for in one fault.
pub const MAX_DEMAND_PAGES: usize = 32;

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
    entry: Entry,
    /// For as long as that is to be tried.
    replica: Option<Address>,
}

impl Wanted {
    pub fn new(table: &PageTable, page: Page) -> Self {
        Self {
            page,
            entry: table.entry(page).expect("a loading page keeps its entry"),
            replica: table.replica(page),
        }
    }

    /// The record to try first.
    fn source(&self) -> Option<Address> {
        self.replica
            .or_else(|| Some(Address::primary(self.page, self.entry.place()?)))
    }

    /// Pages with the same route can be read together.
    fn route(&self) -> Option<(TierId, Role)> {
        self.source().map(|it| (it.place.tier_id(), it.role))
    }

    fn on_disk(&self) -> Option<(DiskId, Extent)> {
        match self.entry.place()? {
            Place::Disk(disk, extent) => Some((disk, extent)),
            Place::Pool(_) | Place::Remote(..) => None,
        }
    }
}

/// Pages that are fetched together.
struct Load {
    wanted: Vec<Wanted>,
    /// `None` for pages that are in RAM, here or elsewhere.
    request: Option<Request>,
    is_demand: bool,
}

/// One read from a disk.
struct Request {
    disk: Arc<Disk>,
    range: Range<u64>,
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

    fn range_with(&self, extent: Extent) -> Range<u64> {
        let bytes = self.disk.widen(extent.bytes());
        self.range.start.min(bytes.start)..self.range.end.max(bytes.end)
    }
}

/// A load that is ready to be installed.
pub struct Arrived {
    /// In ascending order.
    pub wanted: Vec<Wanted>,
    pub data: Data,
    /// Replicas that have turned out to be gone. Their pages are now being read from disk.
    pub missed: Vec<Address>,
}

/// What a [`Decoder`] takes the pages from.
pub enum Data {
    /// The pages are same-filled, or in a tier that is read on the spot.
    Local,
    /// The first `len` bytes of the buffer hold a disk's log from `start` on.
    Direct {
        buffer: Buffer,
        start: u64,
        len: usize,
    },
    Failed(Error),
    Threaded(Answer),
}

impl Arrived {
    fn new(mut load: Load, data: Data) -> Self {
        load.wanted.sort_unstable_by_key(|wanted| wanted.page);
        Self {
            wanted: load.wanted,
            data,
            missed: Vec::new(),
        }
    }
}

pub struct Reader {
    tiers: Arc<Tiers>,
    ring: Ring<Load>,
    threaded: ThreadedReads,
    demands: VecDeque<Load>,
    from_disk: VecDeque<Load>,
    from_ram: VecDeque<Load>,
    /// Demands first, and otherwise in the order of their ending.
    ended: VecDeque<Completion<Load>>,
    prefetch_bytes: usize,
    buffers: Buffers,
}

impl Reader {
    pub fn new(tiers: &Arc<Tiers>, keys: &Arc<Keys>) -> io::Result<Self> {
        Ok(Self {
            tiers: Arc::clone(tiers),
            ring: Ring::new()?,
            threaded: ThreadedReads::new(Arc::clone(keys))?,
            demands: VecDeque::new(),
            from_disk: VecDeque::new(),
            from_ram: VecDeque::new(),
            ended: VecDeque::new(),
            prefetch_bytes: 0,
            buffers: Buffers::default(),
        })
    }

    /// Queues a page that the guest is waiting for. The `neighbours` that can come in the same load do,
    /// and the others are prefetched.
    pub fn demand(&mut self, wanted: Wanted, mut neighbours: Vec<Wanted>) {
        let alike = neighbours.extract_if(.., |it| it.route() == wanted.route());
        let mut pages = Vec::from_iter([wanted].into_iter().chain(alike));
        if !self.start_threaded(&pages, true) {
            let mut load = self.load_of(wanted, true);
            for next in pages.drain(1..) {
                match load.request.is_none() || load.can_take(&next) {
                    true => load.take(next),
                    false => neighbours.push(next),
                }
            }
            self.demands.push_back(load);
        }
        self.prefetch(neighbours);
    }

    /// Hands pages to their tier's own threads, unless it has none or a disk would be sooner. Returns
    /// whether it did. The pages' first choice is the same tier, in the same role.
    fn start_threaded(&mut self, wanted: &[Wanted], is_demand: bool) -> bool {
        let tier_of = |place: Place| self.tiers.get(place.tier_id());
        let Some(tier) = wanted[0].source().and_then(|source| tier_of(source.place)) else {
            return false;
        };
        if wanted[0].replica.is_some() {
            let source = |latency, in_flight: usize| migration::Source {
                latency,
                in_flight: in_flight.try_into().unwrap_or(0),
            };
            let disk = wanted[0].entry.place().and_then(tier_of);
            let latency = disk
                .and_then(|disk| disk.read_latency())
                .unwrap_or_default();
            let local = source(latency, self.ring.in_flight() + self.from_disk.len());
            let far = tier
                .read_latency()
                .map(|it| source(it, self.threaded.in_flight()));
            // Only a guest's own reads are timed, so one of them tries a disk that is not yet known.
            let is_known = is_demand || !latency.is_zero();
            if far.is_none_or(|far| is_known && local.is_sooner_than(far)) {
                return false;
            }
        }
        self.threaded.start(&tier, wanted, is_demand)
    }

    /// The next answer from a tier's threads. A replica that it lacks is read from its disk instead.
    fn next_answer(&mut self) -> Option<Arrived> {
        let (mut load, answer) = self.threaded.next_answer()?;
        let is_found = |page| answer.as_ref().is_ok_and(|found| found.contains_key(&page));
        let is_lacking = |wanted: &mut Wanted| wanted.replica.is_some() && !is_found(wanted.page);
        let mut lacking: Vec<Wanted> = load.wanted.extract_if(.., is_lacking).collect();
        let replicas = lacking.iter_mut().filter_map(|it| it.replica.take());
        let missed = replicas.filter(|_| answer.is_ok()).collect();
        match lacking.split_first() {
            Some((wanted, others)) if load.is_demand => self.demand(*wanted, others.into()),
            _ => self.prefetch(lacking),
        }
        Some(Arrived {
            missed,
            ..Arrived::new(load, Data::Threaded(answer))
        })
    }

    /// Queues pages in the order in which the guest will want them.
    pub fn prefetch(&mut self, wanted: Vec<Wanted>) {
        let alike = wanted
            .chunk_by(|a, b| a.route() == b.route())
            .flat_map(|run| run.chunks(MAX_LOAD_PAGES));
        let local = alike
            .filter(|run| !self.start_threaded(run, false))
            .flatten();
        let (mut on_disk, mut in_ram) = (Vec::new(), Vec::new());
        for (rank, wanted) in local.copied().enumerate() {
            match wanted.on_disk() {
                Some((disk, extent)) => on_disk.push((disk, extent.offset, rank, wanted)),
                None => in_ram.push(wanted),
            }
        }
        self.from_ram.extend(
            in_ram
                .chunks(MAX_LOAD_PAGES)
                .map(|it| Load::in_ram(it, false)),
        );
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
        for (_, load) in loads {
            match load.request {
                Some(_) => self.from_disk.push_back(load),
                None => self.from_ram.push_back(load),
            }
        }
    }

    fn load_of(&self, wanted: Wanted, is_demand: bool) -> Load {
        let request = wanted.on_disk().and_then(|(disk, extent)| {
            let disk = self.tiers.disk(disk)?;
            Some(Request {
                range: disk.widen(extent.bytes()),
                disk,
                file: None,
                started: Time::default(),
                not_before: Time::default(),
            })
        });
        Load {
            request,
            ..Load::in_ram(&[wanted], is_demand)
        }
    }

    /// Whether prefetches wait for their turn.
    pub fn has_backlog(&self) -> bool {
        !self.from_disk.is_empty()
            || !self.from_ram.is_empty()
            || self.threaded.in_flight() > MAX_FETCHES_FOR_A_HOLD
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
        let from_ram = |reader: &mut Self| {
            reader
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
        let buffer = self.buffers.take(len);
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
        let start = request.range.start;
        let data = match len {
            Ok(len) => Data::Direct { buffer, start, len },
            Err(error) => Data::Failed(Error::Read(request.disk.path.clone(), error.into())),
        };
        Some(Arrived::new(load, data))
    }

    /// When a modelled disk's next read ends.
    pub fn next_due(&self) -> Option<Time> {
        self.ended
            .iter()
            .filter_map(|ended| Some(ended.tag.request.as_ref()?.not_before))
            .min()
    }

    pub fn recycle(&mut self, arrived: Arrived) {
        if let Data::Direct { buffer, .. } = arrived.data {
            self.buffers.keep(buffer);
        }
    }

    /// Is woken when a tier's own threads have an answer.
    pub fn wakeup(&self) -> &Arc<Wakeup> {
        &self.threaded.wakeup
    }

    /// Gives the spare buffers back to the host.
    pub fn shrink(&mut self) {
        self.buffers = Buffers::default();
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
            .chain(self.threaded.loads_mut())
        {
            load.wanted.retain(|wanted| !pages.contains(wanted.page));
        }
    }
}

impl Load {
    fn in_ram(wanted: &[Wanted], is_demand: bool) -> Self {
        Self {
            wanted: wanted.to_vec(),
            request: None,
            is_demand,
        }
    }

    /// Whether `next` is worth reading in the same request.
    fn can_take(&self, next: &Wanted) -> bool {
        let (Some(request), Some((disk, extent))) = (&self.request, next.on_disk()) else {
            return false;
        };
        let bytes = request.disk.widen(extent.bytes());
        let Range { start, end } = request.range_with(extent);
        let max_gap = if request.disk.is_hdd() {
            MAX_REQUEST_BYTES as u64
        } else {
            MAX_GAP_BYTES
        };
        disk == request.disk.id
            && self.wanted.len() < MAX_LOAD_PAGES
            && bytes.start <= request.range.end + max_gap
            && request.range.start <= bytes.end + max_gap
            && end - start <= MAX_REQUEST_BYTES as u64
    }

    fn take(&mut self, next: Wanted) {
        if let (Some(request), Some((_, extent))) = (&mut self.request, next.on_disk()) {
            request.range = request.range_with(extent);
        }
        self.wanted.push(next);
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

impl AsFd for Reader {
    /// Readable once a request has ended.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ring.as_fd()
    }
}
