//! Fetches records for faults without blocking: those that a guest waits for first, and neighbours
//! on a disk in one request.

mod arrived;
mod buffers;
mod decode_thread;
mod decoder;
mod fetcher;
mod load;
mod threaded;
mod wanted;

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use ebb_policy::store::Place;
use ebb_policy::{Class, Page, PageRange, Time, migration};

pub use self::arrived::{Arrived, Data};
use self::buffers::Buffers;
pub use self::decode_thread::DecodeThread;
pub use self::decoder::{Decoded, Decoder};
pub use self::fetcher::Fetcher;
use self::load::{Load, MAX_LOAD_PAGES, Request};
use self::threaded::ThreadedReads;
pub use self::wanted::Wanted;
use super::tiers::disk::Disk;
use super::tiers::disk::swap_file::HEADER_BYTES;
use super::{Error, Keys, Tiers};
use crate::sys::clock::now;
use crate::sys::ring::{Completion, Ring, Source};
use crate::sys::wakeup::Wakeup;

/// The most pages that a guest waits for in one fault.
pub const MAX_DEMAND_PAGES: usize = 32;

/// A delta and its base.
const MAX_READS_A_PAGE: usize = 2;

const MAX_PREFETCH_BYTES_IN_FLIGHT: usize = 4 << 20;
const MAX_FETCHES_FOR_A_HOLD: usize = 16;
const SLOTS_KEPT_FOR_DEMAND: usize = 64;

/// How long prefetches give way to a hard disk's writes, and how often they look for the end of those.
const MAX_DEFERRAL: Duration = Duration::from_millis(50);
const DEFERRAL_STEP: Duration = Duration::from_millis(1);

pub struct Reader {
    tiers: Arc<Tiers>,
    ring: Ring<Load>,
    threaded: ThreadedReads,
    demands: VecDeque<Load>,
    from_disk: VecDeque<Load>,
    from_ram: VecDeque<Load>,
    /// In the order of their ending.
    ended: VecDeque<Completion<Load>>,
    /// Prefetches of which a part has been installed.
    begun: VecDeque<Arrived>,
    prefetch_bytes: usize,
    /// Since when `from_disk` has waited for a hard disk's writes.
    deferred_since: Option<Time>,
    buffers: Buffers,
    is_in_background: bool,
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
            begun: VecDeque::new(),
            prefetch_bytes: 0,
            deferred_since: None,
            buffers: Buffers::default(),
            is_in_background: false,
        })
    }

    /// For reads that no guest waits for. They spare a disk where there is a replica, and fail at once on
    /// one that does not answer.
    fn in_background(mut self) -> Self {
        self.is_in_background = true;
        self
    }

    /// The disks that reads are in flight on.
    fn busy_disks(&mut self) -> impl Iterator<Item = &Arc<Disk>> {
        (self.ring.tags_mut()).filter_map(|load| Some(&load.request.as_ref()?.disk))
    }

    /// Queues a page that the guest is waiting for. The `neighbours` that can come in the same load do,
    /// and the others are prefetched.
    pub fn demand(&mut self, mut wanted: Wanted, mut neighbours: Vec<Wanted>) {
        split_bases(&mut neighbours);
        if let Some(base) = wanted.split() {
            self.demand_with_some(base, &mut neighbours);
        }
        self.demand_with_some(wanted, &mut neighbours);
        self.prefetch(neighbours);
    }

    /// Takes those of `neighbours` that can come in the same load.
    fn demand_with_some(&mut self, wanted: Wanted, neighbours: &mut Vec<Wanted>) {
        let route = wanted.route();
        let alike = neighbours.extract_if(.., |it| it.route() == route);
        let mut pages = Vec::from_iter([wanted].into_iter().chain(alike));
        if !self.start_threaded(&pages, true) {
            let mut load = self.load_of(pages.remove(0), true);
            for next in pages {
                match load.request.is_none() || load.can_take(&next) {
                    true => load.take(next),
                    false => neighbours.push(next),
                }
            }
            self.demands.push_back(load);
        }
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
            let is_known = !self.is_in_background && (is_demand || !latency.is_zero());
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
        let is_lacking = |wanted: &mut Wanted| wanted.replica.is_some() && !is_found(wanted.name());
        let mut lacking: Vec<Wanted> = load.wanted.extract_if(.., is_lacking).collect();
        let missed = lacking.iter().filter(|_| answer.is_ok()).cloned().collect();
        lacking.iter_mut().for_each(|it| it.replica = None);
        match load.is_demand && !lacking.is_empty() {
            true => self.demand(lacking.remove(0), lacking),
            false => self.prefetch(lacking),
        }
        let mut arrived = Arrived::new(load, Data::Threaded(answer));
        arrived.missed = missed;
        Some(arrived)
    }

    /// Queues pages in the order in which the guest will want them.
    pub fn prefetch(&mut self, mut wanted: Vec<Wanted>) {
        split_bases(&mut wanted);
        let alike = wanted
            .chunk_by(|a, b| a.route() == b.route())
            .flat_map(|run| run.chunks(MAX_LOAD_PAGES));
        let local = alike
            .filter(|run| !self.start_threaded(run, false))
            .flatten();
        let (mut on_disk, mut in_ram) = (Vec::new(), Vec::new());
        for (rank, wanted) in local.cloned().enumerate() {
            match wanted.on_disk() {
                Some((disk, extent)) => on_disk.push((disk, extent.offset, rank, wanted)),
                None => in_ram.push(wanted),
            }
        }
        self.from_ram.extend(
            in_ram
                .chunks(MAX_LOAD_PAGES)
                .map(|it| Load::in_ram(it.to_vec(), false)),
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
            ..Load::in_ram(vec![wanted], is_demand)
        }
    }

    /// The guest has come to a page that is being prefetched, so its load goes before the others.
    pub fn hurry(&mut self, page: Page) {
        let has_page = |pages: &[Wanted]| pages.iter().any(|it| it.page == page);
        move_to_front(&mut self.begun, |it| has_page(&it.later));
        move_to_front(&mut self.from_ram, |it| has_page(&it.wanted));
        move_to_front(&mut self.from_disk, |it| has_page(&it.wanted));
        let ended = self.ended.iter_mut().map(|ended| &mut ended.tag);
        let loads = ended.chain(self.ring.tags_mut());
        for load in loads.chain(self.from_disk.iter_mut().take(MAX_READS_A_PAGE)) {
            load.is_awaited |= has_page(&load.wanted);
        }
    }

    /// Whether prefetches wait for their turn.
    pub fn has_backlog(&self) -> bool {
        !self.from_disk.is_empty()
            || !self.from_ram.is_empty()
            || !self.begun.is_empty()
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
        self.defer_to_writes();
        while let Some(load) = self.next_prefetch(class) {
            self.start(load, class)?;
        }
        self.ring.submit()?;
        while let Some(ended) = self.ring.next_completion() {
            self.ended.push_back(ended);
        }
        if let Some(arrived) = self.next_ended(class, true).or_else(|| self.next_answer()) {
            return Ok(Some(arrived));
        }
        let begun = self.begun.pop_front().map(Arrived::next_part);
        Ok(begun.or_else(|| self.next_ended(class, false)).or_else(|| {
            let load = self.from_ram.pop_front()?;
            Some(Arrived::new(load, Data::Local))
        }))
    }

    /// Holds prefetches back while a hard disk writes a batch, unless the guest waits for one.
    fn defer_to_writes(&mut self) {
        let next = self.from_disk.front().filter(|load| !load.is_awaited);
        self.deferred_since = next.and_then(|load| {
            let (disk, now) = (&load.request.as_ref()?.disk, now());
            let since = self.deferred_since.unwrap_or(now);
            (disk.would_read_seek_twice(now) && now - since < MAX_DEFERRAL).then_some(since)
        });
    }

    fn next_prefetch(&mut self, class: Class) -> Option<Load> {
        let request = self.from_disk.front()?.request.as_ref()?;
        let allowance = request
            .disk
            .read_allowance(class, now())
            .min(MAX_PREFETCH_BYTES_IN_FLIGHT);
        let fits = self.prefetch_bytes == 0 || self.prefetch_bytes + request.len() <= allowance;
        let has_slot = self.ring.free_slots() > SLOTS_KEPT_FOR_DEMAND;
        if !fits || !has_slot || self.deferred_since.is_some() {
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
        let file = match self.is_in_background && request.disk.stall().is_some() {
            true => Err(io::ErrorKind::TimedOut.into()),
            false => request.disk.file(),
        };
        let len = request.len();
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

    fn next_ended(&mut self, class: Class, is_awaited: bool) -> Option<Arrived> {
        let now = (!self.ended.is_empty()).then(now)?;
        let is_due = |request: &Request| request.not_before <= now;
        let mut loads = self.ended.iter().map(|ended| &ended.tag);
        let at = loads.position(|it| {
            it.is_awaited == is_awaited && it.request.as_ref().is_some_and(is_due)
        })?;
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
            Err(error) => {
                if self.is_in_background && error.kind() != io::ErrorKind::TimedOut {
                    request.disk.report("read", &error);
                }
                Data::Failed(Error::Read(request.disk.path.clone(), error.into()))
            }
        };
        Some(Arrived::new(load, data))
    }

    /// When a modelled disk's next read ends, or deferred prefetches may start.
    pub fn next_due(&self) -> Option<Time> {
        self.ended
            .iter()
            .filter_map(|ended| Some(ended.tag.request.as_ref()?.not_before))
            .chain(self.deferred_since.map(|_| now() + DEFERRAL_STEP))
            .min()
    }

    /// Takes back a load whose `wanted` pages have been installed.
    pub fn recycle(&mut self, arrived: Arrived) {
        if !arrived.later.is_empty() {
            self.begun.push_front(arrived);
        } else if let Data::Direct { buffer, .. } = arrived.data {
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
        for arrived in &mut self.begun {
            arrived.later.retain(|wanted| !pages.contains(wanted.page));
        }
    }
}

/// Puts the base of each delta behind it, as a read of its own.
fn split_bases(wanted: &mut Vec<Wanted>) {
    if wanted.iter().any(Wanted::has_base) {
        let with_base = |mut it: Wanted| {
            let base = it.split();
            [it].into_iter().chain(base)
        };
        *wanted = wanted.drain(..).flat_map(with_base).collect();
    }
}

/// Moves the one or two reads of a page.
fn move_to_front<T>(queue: &mut VecDeque<T>, is_it: impl Fn(&T) -> bool) {
    for front in 0..MAX_READS_A_PAGE {
        let found = queue.iter().skip(front).position(&is_it);
        let Some(item) = found.and_then(|at| queue.remove(front + at)) else {
            return;
        };
        queue.insert(front, item);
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
