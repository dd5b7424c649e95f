//! Chooses which block to sample next, within what the guest and the daemon can afford.
//!
//! Blocks take turns. A turn is due when time has passed or when eviction has moved on, and is
//! taken only while three allowances are in credit. Time earns little; paging earns more, since
//! that is when knowing pays.

use std::collections::VecDeque;
use std::time::Duration;

use super::Arrival;
use super::record::Record;
use crate::pager::BLOCK_PAGES;
use crate::{Page, PageRange, Time};

/// How long a page must go untouched to be cold, and the time between samples while nothing is evicted.
const COLD_AFTER: Duration = Duration::from_secs(20);
/// The most samples of a block while as many pages are evicted as are resident.
const SAMPLES_PER_TURNOVER: u64 = 3;

/// What the guest pays to touch a page again after a sample.
const RETOUCH_US: f64 = 4.0;
/// What the daemon pays for a block's turn, for a range, and for each page in it.
const TURN_US: f64 = 10.0;
const RANGE_US: f64 = 50.0;
const PAGE_US: f64 = 0.3;

/// The shares of time that sampling may take when nothing is paged.
const GUEST_SHARE: f64 = 0.01;
const DAEMON_SHARE: f64 = 0.0003;
/// The share of a core that it never exceeds, and the longest that it runs at a stretch.
const PEAK_SHARE: f64 = 0.2;
const BURST_US: f64 = 20_000.0;
/// What a fault adds to the guest's allowance and to the daemon's.
const FAULT_CREDIT_US: f64 = 5.0;
/// What an eviction adds to both: about one sample, so that a sweep pays for little more.
const EVICTION_CREDIT_US: f64 = 0.5;
/// What a new page, or one found in use, adds to the daemon's: such a VM is not idle.
const ACTIVITY_CREDIT_US: f64 = 1.0;

pub fn block_of(page: Page) -> PageRange {
    PageRange::new(Page(page.0 - page.0 % BLOCK_PAGES), BLOCK_PAGES)
}

fn number_of(page: Page) -> usize {
    (page.0 / BLOCK_PAGES) as usize
}

/// What to do with a block whose turn has come.
pub enum Turn {
    Sample(PageRange),
    /// It sits this turn out.
    Rest,
}

/// What one sample of a block showed.
#[derive(Clone, Copy, Debug, Default)]
pub struct SampleCounts {
    /// Unmapped now, so the guest may have to pay for them.
    mapped: u32,
    /// Unmapped last time, and the guest did pay.
    retouched: u32,
    /// Unmapped last time, and the guest did not.
    spared: u32,
    tracked: u32,
}

impl SampleCounts {
    pub fn count(&mut self, before: Record, mapped: bool) {
        let was_unmapped = before.is_resident() && before.was_touched_at_last_sample();
        self.mapped += u32::from(mapped);
        self.retouched += u32::from(was_unmapped && mapped);
        self.spared += u32::from(was_unmapped && !mapped);
        self.tracked += 1;
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stage {
    /// In no queue.
    #[default]
    Absent,
    /// Not sampled yet.
    New,
    /// Due for a sample at its next turn.
    Watched,
    /// Every page was touched in each of its last two intervals: nothing is swapped here.
    Steady,
    /// It has no resident page and no history.
    Empty,
}

#[derive(Clone, Copy, Debug, Default)]
struct Block {
    stage: Stage,
    cold_window_start: Option<Time>,
}

#[derive(Clone, Copy, Debug)]
struct QueuedBlock {
    start: Page,
    queued_at: Time,
    evictions: u64,
}

/// Microseconds that may still be spent. A sample may overdraw them.
#[derive(Debug, Default)]
struct Allowances {
    guest_us: f64,
    daemon_us: f64,
    burst_us: f64,
    updated: Option<Time>,
}

impl Allowances {
    fn accrue(&mut self, now: Time) {
        let updated = self.updated.unwrap_or(now);
        let elapsed_us = (now - updated).as_secs_f64() * 1e6;
        self.updated = Some(updated.max(now));
        self.guest_us = (self.guest_us + GUEST_SHARE * elapsed_us).min(BURST_US);
        self.daemon_us += DAEMON_SHARE * elapsed_us;
        self.burst_us = (self.burst_us + PEAK_SHARE * elapsed_us).min(BURST_US);
    }

    fn credit(&mut self, credit_us: f64) {
        self.guest_us += credit_us;
        self.daemon_us += credit_us;
    }

    fn charge_daemon(&mut self, cost_us: f64) {
        self.daemon_us -= cost_us;
        self.burst_us -= cost_us;
    }

    fn are_in_credit(&self) -> bool {
        self.guest_us.min(self.daemon_us).min(self.burst_us) >= 0.0
    }
}

#[derive(Debug, Default)]
pub struct Sampler {
    blocks: Vec<Block>,
    ring: VecDeque<QueuedBlock>,
    /// A first sample tells nothing, so second ones do not wait for the ring to go round.
    second_samples: VecDeque<QueuedBlock>,
    evictions: u64,
    allowances: Allowances,
}

impl Sampler {
    pub fn handle_arrival(&mut self, page: Page, arrival: Arrival, now: Time) {
        let number = number_of(page);
        if number >= self.blocks.len() {
            self.blocks.resize(number + 1, Block::default());
        }
        self.blocks[number].stage = match self.blocks[number].stage {
            Stage::Absent => {
                self.ring.push_back(self.queued(block_of(page).start, now));
                Stage::New
            }
            Stage::New => Stage::New,
            Stage::Watched | Stage::Steady | Stage::Empty => Stage::Watched,
        };
        match arrival {
            Arrival::FirstTouch => self.allowances.daemon_us += ACTIVITY_CREDIT_US,
            Arrival::Fault => self.allowances.credit(FAULT_CREDIT_US),
            Arrival::Prefetch | Arrival::Rescued => {}
        }
    }

    /// `spared` of the victims were charged for a touch that they will not get.
    pub fn handle_evictions(&mut self, count: usize, spared: usize, now: Time) {
        self.evictions += count as u64;
        self.allowances.guest_us += spared as f64 * RETOUCH_US;
        self.allowances.credit(count as f64 * EVICTION_CREDIT_US);
        self.allowances.accrue(now);
    }

    pub fn poll_turn(&mut self, now: Time, resident_pages: usize) -> Option<Turn> {
        self.allowances.accrue(now);
        // Savings cover two samples of everything, which is what finding cold pages takes.
        let blocks = (self.ring.len() + self.second_samples.len()) as f64;
        let block_us = TURN_US + RANGE_US + PAGE_US * f64::from(BLOCK_PAGES);
        self.allowances.daemon_us = self.allowances.daemon_us.min(2.0 * blocks * block_us);
        if !self.allowances.are_in_credit() {
            return None;
        }
        let start = self.pop_due(now, resident_pages)?.start;
        self.allowances.charge_daemon(TURN_US);
        let queued = self.queued(start, now);
        let block = &mut self.blocks[number_of(start)];
        let stage = std::mem::replace(&mut block.stage, Stage::Watched);
        match stage {
            Stage::Absent | Stage::Empty => *block = Block::default(),
            Stage::New => self.second_samples.push_back(queued),
            Stage::Watched | Stage::Steady => self.ring.push_back(queued),
        }
        Some(match stage {
            Stage::New | Stage::Watched => Turn::Sample(block_of(start)),
            Stage::Absent | Stage::Empty | Stage::Steady => Turn::Rest,
        })
    }

    pub fn charge_range(&mut self, range: PageRange) {
        self.allowances
            .charge_daemon(RANGE_US + PAGE_US * f64::from(range.count()));
    }

    /// Whether a sample of `block` now ends its cold window. If so, the next one starts.
    pub fn poll_cold_window(&mut self, block: PageRange, now: Time) -> bool {
        let Some(block) = self.blocks.get_mut(number_of(block.start)) else {
            return false;
        };
        let has_ended = (block.cold_window_start).is_none_or(|start| now - start >= COLD_AFTER);
        if has_ended {
            block.cold_window_start = Some(now);
        }
        has_ended
    }

    /// The guest is charged now for every touch that it may make, and refunded for those that it
    /// did not. Charging afterwards would let a first pass over a busy guest run unchecked.
    pub fn handle_counts(&mut self, block: PageRange, found: SampleCounts) {
        self.allowances.guest_us +=
            RETOUCH_US * (f64::from(found.spared) - f64::from(found.mapped));
        self.allowances.daemon_us += ACTIVITY_CREDIT_US * f64::from(found.retouched);
        let block = self.blocks.get_mut(number_of(block.start));
        if let Some(block) = block.filter(|block| block.stage == Stage::Watched) {
            if found.tracked == 0 {
                block.stage = Stage::Empty;
            } else if found.retouched == found.tracked {
                block.stage = Stage::Steady;
            }
        }
    }

    fn queued(&self, start: Page, now: Time) -> QueuedBlock {
        QueuedBlock {
            start,
            queued_at: now,
            evictions: self.evictions,
        }
    }

    fn pop_due(&mut self, now: Time, resident_pages: usize) -> Option<QueuedBlock> {
        let interval_pages = (resident_pages as u64 / SAMPLES_PER_TURNOVER).max(1);
        let is_due = |queued: &QueuedBlock| {
            now - queued.queued_at >= COLD_AFTER
                || self.evictions - queued.evictions >= interval_pages
        };
        [&mut self.second_samples, &mut self.ring]
            .into_iter()
            .find(|queue| queue.front().is_some_and(is_due))?
            .pop_front()
    }
}
