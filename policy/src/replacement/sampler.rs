//! Chooses which block to sample next, within what the guest and the daemon can afford.
//!
//! Blocks take turns. A turn is due when time has passed or when eviction has moved on, and is
//! taken only while three allowances are in credit. The guest's is spent on the touches that the forecast
//! expects after a sample. Time earns little; waits earn more, since that is when knowing pays.
//!
//! While the guest pauses, a sample only looks at what it touched before, and unmaps nothing. That is free.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use super::Arrival;
use super::page_use::PageUse;
use crate::cost::{Costs, PERIOD};
use crate::pager::BLOCK_PAGES;
use crate::{Page, PageRange, Time};

/// How long a page must go untouched to be cold, and the time between samples while nothing is evicted.
pub const COLD_AFTER: Duration = Duration::from_secs(20);
/// The most samples of a block while as many pages are evicted as are resident.
const SAMPLES_PER_TURNOVER: u64 = 8;

/// What the daemon pays for a block's turn, and for each page in its range.
const TURN_US: f64 = 10.0;
const PAGE_US: f64 = 0.4;

/// The share of a core that the daemon spends when nothing is paged, when it is urgent, and at most.
const DAEMON_SHARES: (f64, f64, f64) = (0.0003, 0.005, 0.2);
/// The most that the guest or the daemon spends at a stretch.
const BURST_US: f64 = 20_000.0;

/// What the guest pays for samples, and how much it may.
#[derive(Clone, Copy, Debug)]
pub struct SamplingPrices {
    pub retouch: Duration,
    /// The share of its time that it may lose to them anyway, and what each wait for a page adds.
    pub share: f64,
    pub wait_credit: Duration,
    /// Whether something waits for the VM's cold pages to be found.
    pub is_urgent: bool,
    /// Since when the guest has paused, if it may well go on soon.
    pub paused_since: Option<Time>,
}

impl Default for SamplingPrices {
    fn default() -> Self {
        let retouch = Costs::default().retouch;
        Self {
            retouch,
            share: 0.01,
            wait_credit: retouch,
            is_urgent: false,
            paused_since: None,
        }
    }
}

fn micros(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}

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
    /// The pages that the guest is expected to touch again, now that they are unmapped.
    expected: f64,
    /// Those that it has touched since they last were, and the part that it had touched before too.
    retouched: u32,
    steady: u32,
    tracked: u32,
}

impl SampleCounts {
    pub fn count(&mut self, before: PageUse, mapped: bool, next_chance: f64) {
        if before.is_resident() {
            self.expected += next_chance;
        }
        self.retouched += u32::from(mapped && !before.is_fresh());
        self.steady += u32::from(mapped && before.was_touched_at_last_sample());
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
    /// What its last sample was expected to cost, until that is settled.
    charged_touches: Option<f64>,
}

#[derive(Clone, Copy, Debug)]
struct QueuedBlock {
    start: Page,
    queued_at: Time,
    /// When it was last queued other than by a look, which unmaps nothing.
    unmapped_at: Time,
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
    fn accrue(&mut self, prices: &SamplingPrices, now: Time) {
        let updated = self.updated.unwrap_or(now);
        let elapsed_us = micros(now - updated);
        self.updated = Some(updated.max(now));
        self.guest_us = (self.guest_us + prices.share * elapsed_us).min(BURST_US);
        let (usual, urgent, peak) = DAEMON_SHARES;
        self.daemon_us += elapsed_us * if prices.is_urgent { urgent } else { usual };
        self.burst_us = (self.burst_us + peak * elapsed_us).min(BURST_US);
    }

    fn charge_daemon(&mut self, cost_us: f64) {
        self.daemon_us -= cost_us;
        self.burst_us -= cost_us;
    }

    fn are_in_credit(&self, guest_pays: bool) -> bool {
        self.burst_us >= 0.0 && (self.guest_us >= 0.0 || !guest_pays)
    }
}

#[derive(Debug, Default)]
pub struct Sampler {
    pub prices: SamplingPrices,
    blocks: Vec<Block>,
    ring: VecDeque<QueuedBlock>,
    /// A first sample tells nothing, so second ones do not wait for the ring to go round.
    second_samples: VecDeque<QueuedBlock>,
    /// Nor do the few blocks of a survey, and the daemon pays for those whatever its allowance.
    preferred: VecDeque<QueuedBlock>,
    evictions: u64,
    allowances: Allowances,
    /// The mean time between two turns of a block.
    interval: Option<Duration>,
    /// What the guest has been charged, and the pager has yet to count. Refunds can make it negative.
    loss_us: f64,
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
        if arrival == Arrival::Fault {
            self.allowances.guest_us += micros(self.prices.wait_credit);
        }
        if matches!(arrival, Arrival::FirstTouch | Arrival::Fault) {
            self.note_activity(1.0);
        }
    }

    pub fn handle_evictions(&mut self, count: usize, now: Time) {
        self.evictions += count as u64;
        self.note_activity(count as f64);
        self.allowances.accrue(&self.prices, now);
    }

    pub fn poll_turn(&mut self, now: Time, resident_pages: usize) -> Option<Turn> {
        self.allowances.accrue(&self.prices, now);
        // Savings cover two samples of everything, which is what finding cold pages takes.
        let blocks = (self.ring.len() + self.second_samples.len()) as f64;
        let block_us = TURN_US + PAGE_US * f64::from(BLOCK_PAGES);
        self.allowances.daemon_us = self.allowances.daemon_us.min(2.0 * blocks * block_us);
        if !self.allowances.are_in_credit(self.unmaps()) {
            return None;
        }
        let (due, is_preferred) = self.pop_due(now, resident_pages)?;
        let (start, waited) = (due.start, now - due.queued_at);
        self.interval = Some(self.interval.map_or(waited, |mean| (7 * mean + waited) / 8));
        self.allowances.charge_daemon(TURN_US);
        let (mut queued, is_look) = (self.queued(start, now), !self.unmaps());
        // A guest that pauses often would otherwise get only looks, to which all that it ever touched is in use.
        if is_look {
            queued.unmapped_at = due.unmapped_at;
        }
        let block = &mut self.blocks[number_of(start)];
        let stage = std::mem::replace(&mut block.stage, Stage::Watched);
        match stage {
            Stage::Absent | Stage::Empty => *block = Block::default(),
            _ if is_preferred && is_look => self.preferred.push_back(queued),
            Stage::New => self.second_samples.push_back(queued),
            Stage::Watched | Stage::Steady => self.ring.push_back(queued),
        }
        Some(match stage {
            Stage::New | Stage::Watched => Turn::Sample(block_of(start)),
            Stage::Absent | Stage::Empty | Stage::Steady => Turn::Rest,
        })
    }

    pub fn prefer(&mut self, blocks: &BTreeSet<Page>) {
        for queue in [&mut self.ring, &mut self.second_samples] {
            let (chosen, others): (VecDeque<_>, _) =
                queue.drain(..).partition(|it| blocks.contains(&it.start));
            *queue = others;
            self.preferred.extend(chosen);
        }
        (self.preferred.make_contiguous()).sort_by_key(|it| it.unmapped_at);
        for first in blocks {
            let block = self.blocks.get_mut(number_of(*first));
            if let Some(block) = block.filter(|it| it.stage == Stage::Steady) {
                block.stage = Stage::Watched;
            }
        }
    }

    pub fn unmaps(&self) -> bool {
        self.prices.paused_since.is_none()
    }

    pub fn charge_range(&mut self, range: PageRange) {
        self.allowances
            .charge_daemon(PAGE_US * f64::from(range.count()));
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

    /// The guest is charged now for the touches that it is expected to make, and the last charge is
    /// settled. Charging afterwards would let a first pass over a busy guest run unchecked.
    pub fn handle_counts(&mut self, range: PageRange, found: SampleCounts) {
        self.note_activity(f64::from(found.retouched));
        self.settle(range, f64::from(found.retouched));
        let unmaps = self.unmaps();
        let Some(block) = (self.blocks.get_mut(number_of(range.start))).filter(|_| unmaps) else {
            return;
        };
        block.charged_touches = Some(found.expected);
        if block.stage == Stage::Watched {
            if found.tracked == 0 {
                block.stage = Stage::Empty;
            } else if found.steady == found.tracked {
                block.stage = Stage::Steady;
            }
        }
        self.charge_guest(found.expected);
    }

    /// The guest pays for no further touches of a block that is mapped whole.
    pub fn handle_remapping(&mut self, range: PageRange, touched_pages: usize) {
        self.settle(range, touched_pages as f64);
    }

    /// The guest has touched `seen` pages of a sampled block, and will touch `most` in all.
    pub fn handle_touches(&mut self, range: PageRange, seen: f64, most: f64) {
        let block = self.blocks.get_mut(number_of(range.start));
        if let Some(charged) = block.and_then(|block| block.charged_touches.as_mut()) {
            let before = std::mem::replace(charged, charged.min(most).max(seen));
            let change = *charged - before;
            self.charge_guest(change);
        }
    }

    pub fn take_loss(&mut self) -> Duration {
        let lost_us = self.loss_us.max(0.0);
        self.loss_us = (self.loss_us - lost_us).max(-BURST_US);
        Duration::from_secs_f64(lost_us / 1e6)
    }

    /// The time for which the forecast holds: that between two turns of a block. It is at least the
    /// period of an estimate, since a rate that is found in a burst need not last.
    pub fn interval_secs(&self, now: Time) -> f64 {
        let so_far = self.ring.front().map(|oldest| now - oldest.queued_at);
        let interval = self.interval.unwrap_or(COLD_AFTER).max(PERIOD);
        interval.max(so_far.unwrap_or_default()).as_secs_f64()
    }

    fn settle(&mut self, range: PageRange, touches: f64) {
        let block = self.blocks.get_mut(number_of(range.start));
        if let Some(charged) = block.and_then(|block| block.charged_touches.take()) {
            self.charge_guest(touches - charged);
        }
    }

    fn charge_guest(&mut self, touches: f64) {
        let cost_us = touches * micros(self.prices.retouch);
        self.allowances.guest_us -= cost_us;
        self.loss_us += cost_us;
    }

    /// Each page that comes, goes or is found in use pays for the daemon's part in a turnover's samples.
    fn note_activity(&mut self, pages: f64) {
        self.allowances.daemon_us += pages * PAGE_US * SAMPLES_PER_TURNOVER as f64;
    }

    fn queued(&self, start: Page, now: Time) -> QueuedBlock {
        QueuedBlock {
            start,
            queued_at: now,
            unmapped_at: now,
            evictions: self.evictions,
        }
    }

    /// Also says whether the block was a preferred one.
    fn pop_due(&mut self, now: Time, resident_pages: usize) -> Option<(QueuedBlock, bool)> {
        let interval_pages = (resident_pages as u64 / SAMPLES_PER_TURNOVER).max(1);
        let is_due = |queued: &QueuedBlock| match self.prices.paused_since {
            // A block that the guest has had no time to touch would pass for cold.
            Some(since) => self.prices.is_urgent && since - queued.queued_at >= PERIOD,
            None => {
                now - queued.unmapped_at >= COLD_AFTER
                    || self.evictions - queued.evictions >= interval_pages
            }
        };
        let pop = |queue: &mut VecDeque<_>| {
            queue.front().copied().filter(is_due)?;
            queue.pop_front()
        };
        match pop(&mut self.preferred) {
            Some(block) => Some((block, true)),
            None if self.allowances.daemon_us < 0.0 => None,
            None => Some((
                pop(&mut self.second_samples).or_else(|| pop(&mut self.ring))?,
                false,
            )),
        }
    }
}
