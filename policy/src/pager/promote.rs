//! Which blocks become huge pages, and when.
//!
//! With RAM to spare, every whole block that is in use does. Under pressure only a block does whose
//! samples show that nearly all of its pages are in use.
//!
//! A sample unmaps a huge page, and the guest then maps it again one small page at a time. So the block
//! is watched, and is collapsed again as soon as it passes the same test. That copies nothing. A block
//! that is hot in a few pages only does not pass under pressure, so its other pages grow cold.

use std::collections::{BTreeSet, VecDeque};
use std::mem;
use std::time::Duration;

use super::{BlockState, Guard, PageMap, Pager};
use crate::replacement::Warmth;
use crate::{Page, PageRange, Time};

/// How long a block has been whole before it is collapsed.
const SETTLING_TIME: Duration = Duration::from_secs(1);

/// A VM is under pressure until it has evicted nothing for this long.
const CALM_AFTER: Duration = Duration::from_secs(10);

/// Under pressure, a huge page may keep one unused page in this many resident.
const UNUSED_DIVISOR: usize = 8;

/// A guest that touches a block waits while it is copied. So each copy is followed by a pause of the same
/// length, which doubles with each failure in a row, up to this. A longer pause would spare the guest no
/// wait, and keep it on small pages.
const MAX_PAUSE: Duration = Duration::from_secs(10);
const RETRIES: u32 = 3;

/// When a sampled huge page is first looked at. Each later wait is longer by the factor, up to the last.
const WATCH_WAITS: (Duration, Duration) = (Duration::from_micros(500), Duration::from_secs(3));
const WATCH_FACTOR: u32 = 4;

/// How many blocks one [`Pager::poll_mapping_check`] goes over.
const CHECKED_BLOCKS: u32 = 2048;

/// A VMM that has not collapsed a block within this time is stopped, or stuck.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);

/// The collapse that is under way.
#[derive(Debug)]
struct Collapse {
    block: PageRange,
    started: Time,
    copies: bool,
    /// Its pages that were picked as victims meanwhile.
    picked: Vec<Page>,
}

/// Blocks go by their first pages.
#[derive(Debug, Default)]
pub struct Promotion {
    /// Whole blocks, and since when.
    whole: VecDeque<(Time, Page)>,
    /// Small blocks that a sample found worth it, and huge ones that should be mapped whole again.
    hot: BTreeSet<Page>,
    unmapped: BTreeSet<Page>,
    /// When to look at each sampled huge page, and how long the wait was.
    watches: BTreeSet<(Time, Page, Duration)>,
    collapse: Option<Collapse>,
    paused_until: Time,
    failures: u32,
    calm_from: Time,
    /// Where the next check of mappings begins.
    next_checked: Page,
}

impl Promotion {
    pub fn handle_eviction(&mut self, now: Time) {
        self.calm_from = now + CALM_AFTER;
    }

    /// Keeps a page that cannot be a victim yet, if its block is collapsing. Returns whether it did.
    pub fn defer(&mut self, page: Page) -> bool {
        let collapse = self.collapse.as_mut().filter(|it| it.block.contains(page));
        collapse.map(|it| it.picked.push(page)).is_some()
    }

    /// Whether pages that were deferred can be expected back.
    pub fn awaits_answer(&self, now: Time) -> bool {
        let collapse = self.collapse.as_ref();
        collapse.is_some_and(|it| now - it.started < ANSWER_TIMEOUT)
    }

    #[cfg(test)]
    pub fn set_collapsing(&mut self, block: PageRange) {
        self.collapse = Some(Collapse {
            block,
            started: Time(0),
            copies: true,
            picked: Vec::new(),
        });
    }
}

/// A sampled huge page to look at. Pass it to [`Pager::handle_watch`].
#[derive(Clone, Copy, Debug)]
pub struct Watch {
    /// Its pages.
    pub block: PageRange,
    waited: Duration,
}

impl<M: PageMap> Pager<M> {
    /// Pages that are in huge pages, other than those that the VMM was found to map in small ones.
    pub fn huge_pages(&self) -> u64 {
        self.pages.blocks.huge_pages()
    }

    /// When [`Self::poll_collapse`] may have a block, as far as can be told now.
    pub fn next_collapse(&self, now: Time) -> Option<Time> {
        let promotion = &self.promotion;
        if promotion.collapse.is_some() || self.logs_writes() {
            return None;
        }
        let settled = promotion.whole.front().map(|(since, _)| {
            let calm_from = self.calm_from(now);
            calm_from.max(*since + SETTLING_TIME)
        });
        let copy = promotion.hot.first().map(|_| now).or(settled);
        let remap = promotion.unmapped.first().map(|_| now);
        remap.or(copy.map(|due| due.max(promotion.paused_until)))
    }

    /// The next block for the VMM to collapse. Its answer goes to [`Self::handle_collapsed`].
    pub fn poll_collapse(&mut self, now: Time) -> Option<PageRange> {
        while self.next_collapse(now)? <= now {
            let promotion = &mut self.promotion;
            let sampled = promotion.unmapped.pop_first();
            let first = match sampled.or_else(|| promotion.hot.pop_first()) {
                Some(first) => first,
                None => {
                    let (_, first) = promotion.whole.pop_front()?;
                    self.pages.blocks[first].is_queued = false;
                    if self.block_state(first) == BlockState::Huge
                        || self.warmth(first) == Warmth::Cold
                        || self.survey.watches(first)
                    {
                        continue;
                    }
                    first
                }
            };
            if let Some(block) = self.begin_collapse(first, now) {
                return Some(block);
            }
        }
        None
    }

    /// The VMM has tried. One that failed may have made the huge page all the same.
    pub fn handle_collapsed(&mut self, is_huge: bool, now: Time) {
        let Some(collapse) = self.promotion.collapse.take() else {
            return;
        };
        self.hole_check.handle_collapse(collapse.block);
        let (first, promotion) = (collapse.block.start, &mut self.promotion);
        let state = match is_huge {
            false if !self.pages.blocks.is_whole(first) => BlockState::Small,
            false => BlockState::Unknown,
            true => BlockState::Huge,
        };
        self.pages.blocks.set_state(first, state);
        if collapse.copies {
            promotion.failures = if is_huge { 0 } else { promotion.failures + 1 };
            let factor = 1 << promotion.failures.min(u32::BITS / 2);
            let pause = (now - collapse.started).saturating_mul(factor);
            promotion.paused_until = now + pause.min(MAX_PAUSE);
        }
        // Any page may be held for a moment. A lasting failure is left to the block's next sample.
        if !is_huge && self.promotion.failures <= RETRIES {
            self.queue_if_whole(first, now);
        }
        for page in collapse.picked {
            if self.state(page).may_be_chosen() {
                self.readmit(page, now);
            }
        }
    }

    /// When [`Self::poll_watch`] has a block.
    pub fn next_watch(&self) -> Option<Time> {
        self.promotion.watches.first().map(|(due, ..)| *due)
    }

    /// The next sampled huge page to look at, if one is due.
    pub fn poll_watch(&mut self, now: Time) -> Option<Watch> {
        self.next_watch().filter(|due| *due <= now)?;
        let (_, first, waited) = self.promotion.watches.pop_first()?;
        let block = self.pages.blocks.range(first);
        Some(Watch { block, waited })
    }

    /// Takes in which pages of a watched block have been touched since its sample.
    pub fn handle_watch(&mut self, watch: Watch, touched: &[bool], now: Time) {
        let (first, wait) = (watch.block.start, watch.waited * WATCH_FACTOR);
        if self.block_state(first) != BlockState::Huge {
            return;
        }
        let used_pages = touched.iter().filter(|it| **it).count();
        if self.is_worth_a_huge_page(first, used_pages, now) {
            self.replacement.handle_remapping(watch.block, used_pages);
            self.promotion.unmapped.insert(first);
        } else if wait <= WATCH_WAITS.1 {
            self.promotion.watches.insert((now + wait, first, wait));
        }
    }

    /// The next runs of huge pages, in turn. Pass each that the VMM maps in small pages to
    /// [`Self::handle_small_mapping`].
    pub fn poll_mapping_check(&mut self) -> Vec<PageRange> {
        let (start, size) = (self.promotion.next_checked, self.pages.blocks.size);
        let end = Page((start.0.saturating_add(CHECKED_BLOCKS * size)).min(self.pages.end().0));
        self.promotion.next_checked = if end < self.pages.end() { end } else { Page(0) };
        let mut runs: Vec<PageRange> = Vec::new();
        for block in (PageRange { start, end }).blocks(size) {
            match runs.last_mut() {
                _ if self.block_state(block.start) != BlockState::Huge => {}
                _ if self.survey.watches(block.start) => {}
                Some(run) if run.end == block.start => run.end = block.end,
                _ => runs.push(block),
            }
        }
        runs
    }

    /// Takes in which pages of such a block are mapped. It is mapped whole again by the usual test.
    pub fn handle_small_mapping(&mut self, block: PageRange, touched: &[bool], now: Time) {
        let waited = WATCH_WAITS.1;
        self.pages.blocks.note_small_mapping(block.start);
        self.handle_watch(Watch { block, waited }, touched, now);
    }

    /// A sample of `range` is about to be taken in. What was touched is about to be unmapped.
    pub(super) fn weigh_sample(&mut self, range: PageRange, touched: &[bool], now: Time) {
        let first = range.start;
        if !self.pages.blocks.is_whole(first) || !touched.contains(&true) {
            return;
        }
        if self.block_state(first) == BlockState::Huge {
            let wait = WATCH_WAITS.0;
            self.promotion.watches.insert((now + wait, first, wait));
            return;
        }
        // A page that has just come in is mapped whether or not it is used.
        let is_used =
            |(page, touched): &(Page, &bool)| **touched && !self.replacement.is_fresh(*page);
        let used = range.pages().zip(touched).filter(is_used).count();
        if self.is_worth_a_huge_page(first, used, now) {
            self.promotion.hot.insert(first);
        }
    }

    /// `page` has come in.
    pub(super) fn queue_if_whole(&mut self, page: Page, now: Time) {
        let blocks = &mut self.pages.blocks;
        if blocks.is_whole(page) && !mem::replace(&mut blocks[page].is_queued, true) {
            let first = blocks.range(page).start;
            self.promotion.whole.push_back((now, first));
        }
    }

    pub(super) fn begin_collapse(&mut self, first: Page, now: Time) -> Option<PageRange> {
        let block = self.pages.blocks.range(first);
        let stays = |page| self.state(page).may_be_chosen();
        if !block.pages().all(stays) && self.has(Guard::CollapseWholeBlocks) {
            return None;
        }
        self.promotion.collapse = Some(Collapse {
            block,
            started: now,
            copies: self.block_state(first) != BlockState::Huge,
            picked: Vec::new(),
        });
        self.pages.blocks.set_state(first, BlockState::Collapsing);
        Some(block)
    }

    fn is_worth_a_huge_page(&self, first: Page, used_pages: usize, now: Time) -> bool {
        let size = self.pages.blocks.size as usize;
        let needs_detail = self.idle.needs_exact_working_set()
            || self.limits.is_host_short
            || self.survey.watches(first);
        match self.calm_from(now) <= now && !needs_detail {
            true => used_pages > 0,
            false => used_pages >= size - size / UNUSED_DIVISOR,
        }
    }

    /// From when on the VM counts as having RAM to spare.
    fn calm_from(&self, now: Time) -> Time {
        match self.excess() {
            _ if self.is_held() => now,
            0 => self.promotion.calm_from,
            _ => now + CALM_AFTER,
        }
    }
}
