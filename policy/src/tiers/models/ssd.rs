//! A modelled SSD: a page-mapped translation layer with greedy garbage collection.
//!
//! Transfers, collection and discards occupy the device one at a time. The fixed latencies of reads
//! and writes overlap, as they do across a real device's channels.

use std::ops::Range;
use std::time::Duration;

use super::transfer_time;
use crate::{PAGE_BYTES, Time};

const PAGE: u64 = PAGE_BYTES as u64;
/// Collection keeps this many blocks erased, so that it has somewhere to copy to.
const ERASED_BLOCKS_KEPT: usize = 2;

/// An SSD's shape and speed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SsdConfig {
    /// What the host can address.
    pub capacity_bytes: u64,
    /// Further flash that only the device sees.
    pub spare_percent: usize,
    /// The 4 KiB pages in an erase block.
    pub block_pages: usize,
    /// Added to each read.
    pub read_latency: Duration,
    /// Added to each write.
    pub write_latency: Duration,
    /// The rate of reading whole pages.
    pub read_bytes_per_second: u64,
    /// The rate of programming whole pages.
    pub write_bytes_per_second: u64,
    /// How long erasing one block occupies the device, whose other dies work on meanwhile.
    pub erase: Duration,
    /// The fixed cost of a discard, during which nothing else is served.
    pub discard: Duration,
    /// The rate at which a discard forgets pages that hold data.
    pub discard_bytes_per_second: u64,
}

impl SsdConfig {
    /// A modest NVMe drive: 80 µs reads, 2 GB/s in reads, 1 GB/s in writes, 1 MiB erase blocks,
    /// 7% spare, and 1 ms a discard.
    pub fn new(capacity_bytes: u64) -> Self {
        Self {
            capacity_bytes,
            spare_percent: 7,
            block_pages: 256,
            read_latency: Duration::from_micros(80),
            write_latency: Duration::from_micros(20),
            read_bytes_per_second: 2_000_000_000,
            write_bytes_per_second: 1_000_000_000,
            erase: Duration::from_micros(200),
            discard: Duration::from_millis(1),
            discard_bytes_per_second: 50_000_000_000,
        }
    }
}

/// What an SSD has been through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SsdCounts {
    /// Pages that the host wrote.
    pub written_pages: u64,
    /// Pages that garbage collection copied.
    pub copied_pages: u64,
    /// Blocks erased.
    pub erases: u64,
    /// Discard requests.
    pub discards: u64,
}

impl SsdCounts {
    /// Pages programmed for each page that the host wrote.
    pub fn write_amplification(self) -> f64 {
        1.0 + self.copied_pages as f64 / self.written_pages.max(1) as f64
    }
}

/// A table of page numbers. Each is stored plus one, so that untouched parts take no RAM.
#[derive(Clone, Debug)]
struct Links(Vec<u32>);

impl Links {
    fn new(pages: usize) -> Self {
        Self(vec![0; pages])
    }

    fn get(&self, from: usize) -> Option<usize> {
        (self.0[from] as usize).checked_sub(1)
    }

    fn set(&mut self, from: usize, to: usize) {
        self.0[from] = u32::try_from(to + 1).expect("a modelled device is under 16 TiB");
    }

    fn clear(&mut self, from: usize) {
        self.0[from] = 0;
    }
}

/// A modelled SSD, which starts erased. Parts of a request beyond its capacity are ignored.
#[derive(Clone, Debug)]
pub struct Ssd {
    config: SsdConfig,
    /// For each host page, the flash page that holds it.
    flash_of: Links,
    /// For each flash page, the host page whose current data it holds.
    host_of: Links,
    valid_pages: Vec<usize>,
    erased_blocks: Vec<usize>,
    full_blocks: Vec<usize>,
    /// The pages of the open block that are still to be programmed.
    open: Range<usize>,
    busy_until: Time,
    counts: SsdCounts,
}

impl Ssd {
    /// An idle, erased device.
    ///
    /// # Panics
    ///
    /// If a block has no pages.
    pub fn new(config: SsdConfig) -> Self {
        let host_pages = page_index(config.capacity_bytes.div_ceil(PAGE));
        let host_blocks = host_pages.div_ceil(config.block_pages);
        // With this many spare blocks, some full block always has a stale page to gain.
        let spare_blocks = (host_blocks * config.spare_percent / 100).max(ERASED_BLOCKS_KEPT + 2);
        let blocks = host_blocks + spare_blocks;
        Self {
            config,
            flash_of: Links::new(host_pages),
            host_of: Links::new(blocks * config.block_pages),
            valid_pages: vec![0; blocks],
            erased_blocks: (0..blocks).rev().collect(),
            full_blocks: Vec::new(),
            open: 0..0,
            busy_until: Time::default(),
            counts: SsdCounts::default(),
        }
    }

    /// When a read of these bytes, asked for at `now`, ends.
    pub fn read(&mut self, range: Range<u64>, now: Time) -> Time {
        let bytes = self.pages_touching(&range).len() as u64 * PAGE;
        self.occupy(self.reading_time(bytes), now) + self.config.read_latency
    }

    /// When a write ends, after any garbage collection that it needs.
    pub fn write(&mut self, range: Range<u64>, now: Time) -> Time {
        let pages = self.pages_touching(&range);
        let mut work = self.writing_time(pages.len() as u64 * PAGE);
        for page in pages {
            while self.erased_blocks.len() < ERASED_BLOCKS_KEPT {
                work += self.collect();
            }
            self.program(page);
            self.counts.written_pages += 1;
        }
        self.occupy(work, now) + self.config.write_latency
    }

    /// When a discard ends. Only whole pages are forgotten.
    pub fn discard(&mut self, range: Range<u64>, now: Time) -> Time {
        let pages = self.clip(range.start.div_ceil(PAGE)..range.end / PAGE);
        let bytes = pages.filter(|&page| self.forget(page)).count() as u64 * PAGE;
        self.counts.discards += 1;
        let forgetting = transfer_time(bytes, self.config.discard_bytes_per_second);
        self.occupy(self.config.discard + forgetting, now)
    }

    /// What it has been through so far.
    pub fn counts(&self) -> SsdCounts {
        self.counts
    }

    /// Erases the block with the fewest valid pages, and returns how long that takes.
    fn collect(&mut self) -> Duration {
        let emptiest = (0..self.full_blocks.len())
            .min_by_key(|&at| self.valid_pages[self.full_blocks[at]])
            .expect("blocks that are not erased or open are full");
        let block = self.full_blocks.swap_remove(emptiest);
        let copied_pages = self.valid_pages[block] as u64;
        for flash_page in self.pages_of(block) {
            if let Some(page) = self.host_of.get(flash_page) {
                self.program(page);
            }
        }
        self.erased_blocks.push(block);
        self.counts.copied_pages += copied_pages;
        self.counts.erases += 1;
        let bytes = copied_pages * PAGE;
        self.reading_time(bytes) + self.writing_time(bytes) + self.config.erase
    }

    fn program(&mut self, page: usize) {
        self.forget(page);
        if self.open.is_empty() {
            let block = self.erased_blocks.pop().expect("some are kept erased");
            self.open = self.pages_of(block);
        }
        let flash_page = self.open.start;
        let block = flash_page / self.config.block_pages;
        self.flash_of.set(page, flash_page);
        self.host_of.set(flash_page, page);
        self.valid_pages[block] += 1;
        self.open.start += 1;
        if self.open.is_empty() {
            self.full_blocks.push(block);
        }
    }

    /// Makes a host page's data stale. Returns whether it had any.
    fn forget(&mut self, page: usize) -> bool {
        let Some(flash_page) = self.flash_of.get(page) else {
            return false;
        };
        self.flash_of.clear(page);
        self.host_of.clear(flash_page);
        self.valid_pages[flash_page / self.config.block_pages] -= 1;
        true
    }

    fn occupy(&mut self, work: Duration, now: Time) -> Time {
        self.busy_until = self.busy_until.max(now) + work;
        self.busy_until
    }

    fn reading_time(&self, bytes: u64) -> Duration {
        transfer_time(bytes, self.config.read_bytes_per_second)
    }

    fn writing_time(&self, bytes: u64) -> Duration {
        transfer_time(bytes, self.config.write_bytes_per_second)
    }

    fn pages_of(&self, block: usize) -> Range<usize> {
        block * self.config.block_pages..(block + 1) * self.config.block_pages
    }

    fn pages_touching(&self, bytes: &Range<u64>) -> Range<usize> {
        self.clip(bytes.start / PAGE..bytes.end.div_ceil(PAGE))
    }

    fn clip(&self, pages: Range<u64>) -> Range<usize> {
        let host_pages = self.config.capacity_bytes.div_ceil(PAGE);
        page_index(pages.start.min(host_pages))..page_index(pages.end.min(host_pages))
    }
}

fn page_index(page: u64) -> usize {
    usize::try_from(page).expect("a modelled device fits in memory")
}
