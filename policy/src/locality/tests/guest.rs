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
    pub hdd_faults: usize,
    /// Touches that had to wait for a seek.
    pub hdd_waits: usize,
    pub prefetched: usize,
    /// Prefetched, and evicted with no use.
    pub wasted: usize,
    pub ssd_writes: usize,
    pub hdd_writes: usize,
    pub hdd_reads: usize,
    /// Runs of reads that are adjacent in the log.
    pub hdd_seeks: usize,
}

impl Counts {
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
    log_end: usize,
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
            log_end: 0,
            now: Time(0),
        }
    }

    /// Puts every page on SSD, with no history.
    pub fn swapped_out(mut self) -> Self {
        self.frames.fill(Frame {
            state: State::Evicted,
            copy: Some((Tier::Ssd, 0)),
            ready: Time(0),
        });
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

        let mut hdd_indices = Vec::new();
        if let Some(tier) = stored(page) {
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
        for page in self.resident.drain(..VICTIM_BATCH_PAGES) {
            let frame = &mut self.frames[page.index()];
            self.counts.wasted += usize::from(frame.state != State::Resident);
            frame.state = State::Evicted;
            let moves = |disks| self.locality.belongs_on_hdd(page, disks);
            if frame
                .copy
                .is_none_or(|(tier, _)| tier == Tier::Ssd && self.disks.is_some_and(moves))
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
            self.frames[page.index()].copy = Some((Tier::Ssd, 0));
        }
        for page in layout.hdd {
            self.frames[page.index()].copy = Some((Tier::Hdd, self.log_end));
            self.log_end += 1;
        }
    }
}

fn stored(frames: &[Frame], page: Page) -> Option<Tier> {
    let frame = frames.get(page.index())?;
    let (tier, _) = frame.copy.filter(|_| frame.state == State::Evicted)?;
    Some(tier)
}
