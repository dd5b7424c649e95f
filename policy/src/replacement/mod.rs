//! Which of a VM's resident pages leave next, and which to sample to find out.
//!
//! Learned reuse follows iSwap, the two-list clock SSDRAM, and the preference for clean victims
//! FlashVM.

mod clock;
mod forecast;
mod history;
mod page_use;
mod queue;
mod reuse;
mod sampler;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::time::Duration;

use crate::cost::whole;
use crate::{Page, PageRange, PageTable, Time};
use clock::Clock;
use forecast::Forecast;
use history::{PATTERNS, Pattern};
use page_use::{Group, PageUse, PageUses};
use reuse::Reuse;
pub(crate) use sampler::{COLD_AFTER, SamplingPrices};
use sampler::{SampleCounts, Sampler, Turn, block_of};

/// Past this, a dearer write would push out clean pages that are plainly in use.
const MAX_WRITE_COST: f64 = 4.0;
/// How many clean arrivals the share of them that gets written is averaged over.
const WRITE_WINDOW_PAGES: f64 = 4096.0;
/// Blocks with nothing to sample still take time to age, and the caller holds a lock.
const MAX_TURNS_A_POLL: usize = 32;

/// How victims are ordered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// By whether a page was touched since the hand last passed it.
    Clock,
    /// By how often pages with the same history went on to be touched.
    Reuse,
}

/// Why a page became resident.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// It had no contents before.
    FirstTouch,
    /// The guest waited for it.
    Fault,
    /// It was read ahead of the guest.
    Prefetch,
    /// It was a victim, but was touched before it left, or could not be stored.
    Rescued,
}

/// How lately a resident page was used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Warmth {
    /// Its last sample found it touched, or it has arrived since.
    Hot,
    /// Neither.
    Warm,
    /// It is one of [`Replacement::cold_pages`].
    Cold,
}

/// What the samples say of the resident pages.
#[derive(Debug, Default)]
pub(crate) struct Usage {
    /// Numbers of pages, each with how often one of them is touched in a second. The coldest come first.
    pub groups: Vec<(u64, f64)>,
    /// The others, which are new and may well be in use.
    pub unproven_pages: u64,
}

#[derive(Debug)]
enum Order {
    Clock(Clock),
    Reuse(Box<Reuse>),
}

/// One VM's resident set. Every call does work in proportion to its arguments, not to the VM.
#[derive(Debug)]
pub struct Replacement {
    uses: PageUses,
    forecast: Box<Forecast>,
    order: Order,
    sampler: Sampler,
    write_cost: f64,
    /// The share of clean arrivals that the guest goes on to write.
    written_share: f64,
    /// A bit for each page: whether it had changed when it was last compared with its copy.
    rewritten: PageTable<u64>,
}

impl Replacement {
    /// An empty resident set.
    pub fn new(kind: Kind) -> Self {
        Self {
            uses: PageUses::default(),
            forecast: Forecast::new(),
            order: match kind {
                Kind::Clock => Order::Clock(Clock::default()),
                Kind::Reuse => Order::Reuse(Box::default()),
            },
            sampler: Sampler::default(),
            write_cost: 0.0,
            written_share: 0.0,
            rewritten: PageTable::default(),
        }
    }

    /// Adds `page` to the resident set. It is `clean` if it has a stored copy.
    pub fn admit(&mut self, page: Page, arrival: Arrival, clean: bool, now: Time) {
        let clean = clean && !self.is_rewritten(page);
        let is_listed = self.uses.get(page).is_listed();
        self.uses
            .update(page, |page_use| page_use.arrive(arrival, clean));
        // A page that was removed may still have its entry, and takes that over.
        if !is_listed {
            match &mut self.order {
                Order::Clock(clock) => clock.push(page),
                Order::Reuse(reuse) => reuse.push(page, arrival, &self.uses),
            }
        }
        if clean {
            self.written_share -= self.written_share / WRITE_WINDOW_PAGES;
        }
        self.sampler.handle_arrival(page, arrival, now);
    }

    /// Notes the first write to a clean resident page.
    pub fn handle_write(&mut self, page: Page) {
        if self.uses.get(page).is_clean() {
            self.uses.update(page, PageUse::write);
            self.count_write();
        }
    }

    /// Notes whether a victim had been written to since its stored copy was read. A page that had is
    /// expected to be again, and does not count as clean when it next comes in.
    pub fn handle_comparison(&mut self, page: Page, has_changed: bool) {
        if has_changed != self.is_rewritten(page) {
            self.rewritten[Page(page.0 / u64::BITS)] ^= 1 << (page.0 % u64::BITS);
            if has_changed {
                self.count_write();
            }
        }
    }

    fn is_rewritten(&self, page: Page) -> bool {
        self.rewritten[Page(page.0 / u64::BITS)] >> (page.0 % u64::BITS) & 1 == 1
    }

    fn count_write(&mut self) {
        self.written_share = (self.written_share + 1.0 / WRITE_WINDOW_PAGES).min(1.0);
    }

    /// Forgets a page that the guest discarded, whether or not it is resident.
    pub fn remove(&mut self, page: Page) {
        self.uses.update(page, PageUse::forget);
    }

    /// Takes a page out of the resident set, as if it had been picked.
    pub fn take(&mut self, page: Page) {
        self.uses.update(page, PageUse::take);
    }

    /// Whether a page is in the resident set.
    pub fn contains(&self, page: Page) -> bool {
        self.uses.get(page).is_resident()
    }

    /// Whether a page has come in since its last sample.
    pub fn is_fresh(&self, page: Page) -> bool {
        self.uses.get(page).is_fresh()
    }

    /// Whether `page` is in use, and `other` is not.
    pub fn is_hotter(&self, page: Page, other: Page) -> bool {
        self.warmth(page) == Warmth::Hot && self.warmth(other) != Warmth::Hot
    }

    /// Sets the cost of storing a page over the cost of faulting one in. At 0, clean and dirty
    /// pages are alike.
    pub fn set_write_cost(&mut self, ratio: f64) {
        self.write_cost = if ratio > 0.0 {
            ratio.min(MAX_WRITE_COST)
        } else {
            0.0
        };
    }

    /// Takes `count` pages out of the resident set, or all if it has fewer, and appends them to
    /// `out`. Among equals, the oldest arrival goes first.
    pub fn pick_victims(&mut self, count: usize, now: Time, out: &mut Vec<Page>) {
        let count = count.min(self.uses.resident_pages());
        // Evicting a clean page saves nothing if the guest is about to write to it anyway.
        let dirty_premium = self.write_cost * (1.0 - self.written_share);
        match &mut self.order {
            Order::Clock(clock) => clock.pick(count, dirty_premium, &mut self.uses, out),
            Order::Reuse(reuse) => {
                self.forecast.rank(dirty_premium);
                reuse.pick(count, &self.forecast, &mut self.uses, out);
            }
        }
        self.sampler.handle_evictions(count, now);
    }

    /// The next range to sample, if one is due and its cost is affordable. It lies within one
    /// aligned block of 512 pages.
    pub fn poll_sample(&mut self, now: Time) -> Option<PageRange> {
        for _ in 0..MAX_TURNS_A_POLL {
            let block = match self.sampler.poll_turn(now, self.uses.resident_pages())? {
                Turn::Sample(block) => block,
                Turn::Rest => continue,
            };
            if let Some(span) = self.uses.resident_span(block) {
                self.sampler.charge_range(span);
                return Some(span);
            }
            // With nothing resident, faults have already told all there is to know.
            self.close_interval(block, now, |_| false);
        }
        None
    }

    /// Takes in which pages of a polled `range` were touched since its previous sample.
    pub fn handle_sample(&mut self, range: PageRange, touched: &[bool], now: Time) {
        // A page that the sample does not cover arrived meanwhile, so it is not idle.
        self.close_interval(block_of(range.start), now, |page| {
            let index = page.index().checked_sub(range.start.index());
            index.and_then(|index| touched.get(index)) != Some(&false)
        });
        if let Order::Reuse(reuse) = &mut self.order {
            reuse.presort(range.count() as usize, &self.forecast, &self.uses);
        }
    }

    /// Resident pages that went untouched for 20 seconds or more, up to their last sample.
    pub fn cold_pages(&self, _now: Time) -> u64 {
        self.uses.cold_pages() as u64
    }

    /// What the samples say of a resident page.
    pub fn warmth(&self, page: Page) -> Warmth {
        self.uses.get(page).warmth()
    }

    pub(crate) fn usage(&self, now: Time) -> Usage {
        let pages = |pattern| Group::of(pattern).map(|it| self.uses.group_pages(it) as u64);
        let pages = |pattern| pages(pattern).iter().sum();
        let interval_secs = self.sampler.interval_secs(now);
        let rate = |pattern| self.forecast.touches(pattern) / interval_secs;
        let known = (0..PATTERNS).map(Pattern).filter(|it| *it != Pattern::NEW);
        let mut groups = Vec::from_iter(known.map(|it| (pages(it), rate(it))));
        // New pages are taken to be used again about as often as the last ones were.
        let new_pages: u64 = pages(Pattern::NEW);
        let unproven_pages = whole(new_pages as f64 * self.forecast.chance(Pattern::NEW));
        groups.push((new_pages.saturating_sub(unproven_pages), 0.0));
        groups.retain(|(pages, _)| *pages > 0);
        groups.sort_unstable_by(|a, b| a.1.total_cmp(&b.1));
        // Those have no rate yet, and would leave before the pages that are touched in most intervals.
        let hot = groups.partition_point(|(_, rate)| rate * interval_secs < 1.0);
        groups.insert(hot, (unproven_pages, 0.0));
        Usage {
            unproven_pages: match unproven_pages {
                0 => 0,
                _ => groups[hot..].iter().map(|(pages, _)| pages).sum(),
            },
            groups,
        }
    }

    /// Has these blocks, by their first pages, go before the others once their samples are due.
    pub(crate) fn sample_first(&mut self, blocks: &BTreeSet<Page>) {
        self.sampler.prefer(blocks);
    }

    pub(crate) fn samples_unmap(&self) -> bool {
        self.sampler.unmaps()
    }

    /// A page that has just come in is unmapped, so the next sample can tell whether it was wanted.
    pub(crate) fn handle_unmapping(&mut self, page: Page) {
        self.uses
            .update(page, |page_use| page_use.close_interval(false, false));
    }

    pub(crate) fn set_sampling_prices(&mut self, prices: SamplingPrices) {
        self.sampler.prices = prices;
    }

    /// What samples have cost the guest since the last call.
    pub(crate) fn take_sampling_loss(&mut self) -> Duration {
        self.sampler.take_loss()
    }

    /// A sampled `block` is mapped as a huge page again, after the guest has touched `touched_pages`.
    pub(crate) fn handle_remapping(&mut self, block: PageRange, touched_pages: usize) {
        self.sampler.handle_remapping(block, touched_pages);
    }

    /// Since its sample, the guest has touched `seen` pages of `block`, and it will touch `most` in all.
    pub(crate) fn handle_touches(&mut self, block: PageRange, seen: f64, most: f64) {
        self.sampler.handle_touches(block, seen, most);
    }

    /// Adds one bit to the history of each page of `block`, resident or not.
    fn close_interval(&mut self, block: PageRange, now: Time, is_mapped: impl Fn(Page) -> bool) {
        let ends_window = self.sampler.poll_cold_window(block, now);
        let (mut counts, unmaps) = (SampleCounts::default(), self.sampler.unmaps());
        for page in block.pages() {
            let before = self.uses.get(page);
            if !before.is_tracked() {
                continue;
            }
            let mapped = before.is_resident() && is_mapped(page);
            self.forecast
                .learn(before.sampled_pattern(), mapped || before.is_fresh());
            self.uses.update(page, |page_use| {
                page_use.close_interval(mapped, ends_window);
                if mapped && before.is_fresh() && !unmaps {
                    page_use.stay_fresh();
                }
            });
            let next_chance = self.forecast.chance(self.uses.get(page).sampled_pattern());
            counts.count(before, mapped, next_chance);
        }
        self.sampler.handle_counts(block, counts);
    }
}
