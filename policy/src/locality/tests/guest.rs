//! A model of a guest and its pager, with a FIFO resident set and a virtual clock.

use std::collections::VecDeque;
use std::time::Duration;

use crate::locality::{Disks, Layout, Locality, Prefetch, Techniques};
use crate::{Page, Tier, Time};

pub const DISKS: Disks = Disks {
    hdd_latency: Duration::from_millis(8),
    hdd_share: 1.0,
};
const VICTIM_BATCH_PAGES: usize = 256;
const FAULT_TIME: Duration = Duration::from_micros(80);

/// Measured costs, in microseconds.
const MINOR_FAULT_US: usize = 55;
const BLOCKING_FAULT_US: usize = 110;
const PAGE_US: usize = 5;
const REQUEST_US: usize = 10;
const EVICTION_US: usize = 12;
/// One request to an SSD reads over a gap of this many pages.
const MAX_GAP_PAGES: usize = 4;

#[derive(Clone, Copy, PartialEq)]
enum State {
    Untouched,
    Evicted,
    /// A trigger: read, but not yet installed.
    Held,
    /// Installed, and not used since.
    Prefetched,
    Resident,
}

#[derive(Clone, Copy)]
struct Frame {
    state: State,
    /// Where its clean copy is, and at which index of that log.
    copy: Option<(Tier, usize)>,
    /// When its last read from hard disk can have ended.
    ready: Time,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub touches: usize,
    pub blocking_faults: usize,
    pub trigger_faults: usize,
    pub hdd_faults: usize,
    /// Touches that had to wait for a seek.
    pub hdd_waits: usize,
    pub prefetched: usize,
    /// Prefetched, and evicted with no use.
    pub wasted: usize,
    /// Requests to SSD besides those that read a faulting page.
    pub prefetch_requests: usize,
    pub largest_batch: usize,
    pub ssd_writes: usize,
    pub hdd_writes: usize,
    pub hdd_reads: usize,
    /// Runs of reads that are adjacent in the log.
    pub hdd_seeks: usize,
}

impl Counts {
    pub fn faults(&self) -> usize {
        self.blocking_faults + self.trigger_faults
    }

    /// What paging has cost the guest, in microseconds.
    pub fn cost_us(&self) -> usize {
        self.blocking_faults * BLOCKING_FAULT_US
            + self.trigger_faults * MINOR_FAULT_US
            + self.prefetched * PAGE_US
            + self.prefetch_requests * REQUEST_US
            + self.wasted * EVICTION_US
    }

    /// The pages that came in and were not wasted.
    pub fn useful_pages(&self) -> usize {
        self.blocking_faults + self.prefetched - self.wasted
    }

    pub fn hdd_percent(&self) -> usize {
        100 * self.hdd_writes / (self.hdd_writes + self.ssd_writes)
    }
}

pub struct Guest {
    pub locality: Locality,
    pub disks: Option<Disks>,
    /// Whether a touch dirties its page.
    pub writes: bool,
    pub time_per_touch: Duration,
    pub counts: Counts,
    /// The answer to the last fault.
    pub prefetch: Prefetch,
    frames: Vec<Frame>,
    resident: VecDeque<Page>,
    limit_pages: usize,
    ssd_end: usize,
    hdd_end: usize,
    now: Time,
}

impl Guest {
    pub fn new(pages: u32, limit_pages: usize, techniques: Techniques) -> Self {
        Self {
            locality: Locality::new(techniques),
            disks: None,
            writes: true,
            time_per_touch: Duration::from_micros(3),
            counts: Counts::default(),
            prefetch: Prefetch::default(),
            frames: vec![
                Frame {
                    state: State::Untouched,
                    copy: None,
                    ready: Time(0)
                };
                pages as usize
            ],
            resident: VecDeque::new(),
            limit_pages,
            ssd_end: 0,
            hdd_end: 0,
            now: Time(0),
        }
    }

    /// Puts every page on SSD in address order, with no history.
    pub fn swapped_out(mut self) -> Self {
        for (index, frame) in self.frames.iter_mut().enumerate() {
            frame.state = State::Evicted;
            frame.copy = Some((Tier::Ssd, index));
        }
        self.ssd_end = self.frames.len();
        self
    }

    pub fn with_hdd(mut self) -> Self {
        self.disks = Some(DISKS);
        self
    }

    /// Touches `pages`, and gives the counts for those touches alone.
    pub fn run(&mut self, pages: impl IntoIterator<Item = u32>) -> Counts {
        self.counts = Counts::default();
        pages.into_iter().for_each(|page| self.touch(page));
        self.counts
    }

    /// Touches `pages` and then evicts everything, so that all waste is counted.
    pub fn run_and_empty(&mut self, pages: impl IntoIterator<Item = u32>) -> Counts {
        self.run(pages);
        while !self.resident.is_empty() {
            self.evict();
        }
        self.counts
    }

    pub fn tier(&self, page: u32) -> Option<Tier> {
        stored(&self.frames, Page(page))
    }

    pub fn touch(&mut self, page: u32) {
        let page = Page(page);
        self.counts.touches += 1;
        self.now = self.now + self.time_per_touch;
        match self.frames[page.index()].state {
            State::Untouched => self.first_touch(page),
            State::Evicted | State::Held => self.fault(page),
            State::Prefetched | State::Resident => {}
        }
        let frame = &mut self.frames[page.index()];
        self.counts.hdd_waits += usize::from(frame.ready > self.now);
        self.now = self.now.max(frame.ready);
        frame.state = State::Resident;
        frame.copy = frame.copy.filter(|_| !self.writes);
        while self.resident.len() > self.limit_pages {
            self.evict();
        }
    }

    fn room_pages(&self) -> usize {
        if self.limit_pages == usize::MAX {
            return usize::MAX;
        }
        (self.limit_pages / 4).min(if self.disks.is_some() { 4096 } else { 1024 })
    }

    fn first_touch(&mut self, page: Page) {
        let range = self
            .locality
            .handle_first_touch(page, self.now, self.room_pages());
        assert!(range.contains(page));
        for page in range.pages() {
            if let Some(frame) = self.frames.get_mut(page.index())
                && frame.state == State::Untouched
            {
                frame.state = State::Resident;
                self.resident.push_back(page);
            }
        }
    }

    fn fault(&mut self, page: Page) {
        let (room_pages, mut prefetch) = (self.room_pages(), std::mem::take(&mut self.prefetch));
        let stored = |page| stored(&self.frames, page);
        self.locality
            .handle_fault(page, self.now, room_pages, stored, &mut prefetch);
        assert!(prefetch.pages.len() <= room_pages && !prefetch.pages.contains(&page));
        assert!(
            prefetch
                .trigger
                .is_none_or(|page| prefetch.pages.contains(&page))
        );

        self.count_ssd_requests(page, &prefetch.pages);
        self.counts.trigger_faults += usize::from(self.tier(page.0).is_none());
        self.counts.largest_batch = self.counts.largest_batch.max(prefetch.pages.len());
        let mut hdd_indices = Vec::new();
        if let Some(tier) = self.tier(page.0) {
            self.counts.blocking_faults += 1;
            self.counts.hdd_faults += usize::from(tier == Tier::Hdd);
            self.now = self.now + FAULT_TIME;
            hdd_indices.extend(self.load(page, State::Resident));
        }
        for &page in &prefetch.pages {
            let held = prefetch.trigger == Some(page);
            hdd_indices.extend(self.load(page, if held { State::Held } else { State::Prefetched }));
        }
        hdd_indices.sort_unstable();
        self.counts.hdd_reads += hdd_indices.len();
        self.counts.hdd_seeks += hdd_indices.chunk_by(|a, b| a + 1 == *b).count();
        self.counts.prefetched += prefetch.pages.len();
        self.prefetch = prefetch;
    }

    fn count_ssd_requests(&mut self, page: Page, prefetch: &[Page]) {
        let is_on_ssd = |page: &&Page| self.tier(page.0) == Some(Tier::Ssd);
        let mut indices: Vec<usize> = (prefetch.iter().chain([&page]).filter(is_on_ssd))
            .filter_map(|page| Some(self.frames[page.index()].copy?.1))
            .collect();
        indices.sort_unstable();
        let requests = indices.chunk_by(|a, b| b - a <= MAX_GAP_PAGES + 1).count();
        self.counts.prefetch_requests += requests - usize::from(is_on_ssd(&&page));
    }

    /// Gives the page's index in the hard disk's log, if it came from there.
    fn load(&mut self, page: Page, state: State) -> Option<usize> {
        let frame = &mut self.frames[page.index()];
        assert!(frame.state == State::Evicted, "{page:?} is not stored");
        frame.state = state;
        self.resident.push_back(page);
        let (_, index) = frame.copy.filter(|&(tier, _)| tier == Tier::Hdd)?;
        frame.ready = self.now + DISKS.hdd_latency;
        if self.locality.belongs_on_ssd(page) {
            frame.copy = None;
        }
        Some(index)
    }

    fn evict(&mut self) {
        let mut dirty = Vec::new();
        let count = VICTIM_BATCH_PAGES.min(self.resident.len());
        for page in self.resident.drain(..count) {
            let frame = &mut self.frames[page.index()];
            self.counts.wasted += usize::from(frame.state != State::Resident);
            frame.state = State::Evicted;
            let moves = |disks| self.locality.belongs_on_hdd(page, disks);
            let is_misplaced = self.disks.is_some_and(moves) || self.locality.is_out_of_order(page);
            if frame
                .copy
                .is_none_or(|(tier, _)| tier == Tier::Ssd && is_misplaced)
            {
                dirty.push(page);
            }
        }
        let mut layout = Layout::default();
        self.locality
            .arrange(&dirty, self.now, self.disks, &mut layout);
        self.counts.ssd_writes += layout.ssd.len();
        self.counts.hdd_writes += layout.hdd.len();
        for page in layout.ssd {
            self.frames[page.index()].copy = Some((Tier::Ssd, self.ssd_end));
            self.ssd_end += 1;
        }
        for page in layout.hdd {
            self.frames[page.index()].copy = Some((Tier::Hdd, self.hdd_end));
            self.hdd_end += 1;
        }
    }
}

fn stored(frames: &[Frame], page: Page) -> Option<Tier> {
    let frame = frames.get(page.index())?;
    let (tier, _) = frame.copy.filter(|_| frame.state == State::Evicted)?;
    Some(tier)
}
