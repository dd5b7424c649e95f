//! Finds what a VM needs while nothing is evicted, by watching a few of its blocks page by page.
//!
//! A sample leaves a block unmapped, and the guest maps it again as it touches it. A survey counts the mapped
//! pages at growing intervals, which gives the guest's [footprint](crate::cost). Its blocks are spread evenly
//! and are others each time, so the rest of the guest stays on huge pages.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::time::Duration;

use super::{BLOCK_PAGES, PageMap, Pager};
use crate::cost::{Findings, FirstTouches, HORIZON_SECS};
use crate::replacement::COLD_AFTER;
use crate::{Page, PageRange, Time};

/// A survey takes one block in this many, within these bounds.
const BLOCK_DIVISOR: usize = 8;
const BLOCKS: (usize, usize) = (16, 64);
/// The first stands alone, so it takes at least this many.
const FIRST_BLOCKS: usize = 32;

/// Steps of this fraction never come back to the same place, and leave no large gap.
const GOLDEN_STEP: f64 = 0.618_033_988_749_895;

/// A survey is void if the VMM may have touched this part of its pages.
const SAVE_DIVISOR: u64 = 4;

/// Looks that are due within this time of each other are made together.
const SLACK_SECS: f64 = 0.05;

/// One block under watch. Its times are by the survey's clock.
#[derive(Debug)]
struct Probe {
    /// Its pages that were resident at the start, and have not been seen touched.
    untouched: Vec<bool>,
    /// Those that have been seen touched since the last look.
    new_touches: u32,
    started: f64,
    looked_at_age: f64,
}

impl Probe {
    fn next_look(&self) -> Option<f64> {
        FirstTouches::next_end(self.looked_at_age + SLACK_SECS).map(|age| self.started + age)
    }

    fn note(&mut self, range: PageRange, touched: &[bool]) {
        for (page, _) in range.pages().zip(touched).filter(|(_, touched)| **touched) {
            let was_untouched = mem::take(&mut self.untouched[(page.0 % BLOCK_PAGES) as usize]);
            self.new_touches += u32::from(was_untouched);
        }
    }
}

/// Blocks go by their first pages.
#[derive(Debug, Default)]
pub struct Survey {
    /// The blocks whose watch begins with their next sample.
    chosen: BTreeSet<Page>,
    probes: BTreeMap<Page, Probe>,
    /// Its `secs` are the survey's clock, which stands while a guest that is known rests.
    found: Findings,
    /// When the VMM last worked by itself, and the touches that may have been its own.
    vmm_worked: Option<f64>,
    suspect_touches: u64,
    offset: f64,
    first_seen: Option<Time>,
    last_seen: Time,
}

impl Survey {
    /// Whether a huge mapping would hide what the survey looks for in this block.
    pub fn watches(&self, first: Page) -> bool {
        self.probes.contains_key(&first)
    }

    /// Drops the survey that is under way.
    pub fn abandon(&mut self) {
        self.chosen.clear();
        self.probes.clear();
        self.take_findings();
    }

    fn take_findings(&mut self) -> Findings {
        (self.vmm_worked, self.suspect_touches) = (None, 0);
        mem::take(&mut self.found)
    }

    /// What the VMM reads for a save would pass for the guest's use. It has other work that touches next to nothing.
    fn has_seen_a_save(&self) -> bool {
        self.suspect_touches > self.found.watched_pages / SAVE_DIVISOR
    }
}

impl<M: PageMap> Pager<M> {
    /// The next block to look at, if one is due. Pass what is mapped of it to [`Self::handle_look`].
    pub fn poll_look(&mut self, now: Time) -> Option<PageRange> {
        self.follow_survey(now);
        let Survey { probes, found, .. } = &self.survey;
        let is_due = |probe: &Probe| probe.next_look() <= Some(found.secs + SLACK_SECS);
        let (first, _) = probes.iter().find(|(_, probe)| is_due(probe))?;
        Some(PageRange::new(*first, BLOCK_PAGES))
    }

    /// When the next is due, as far as can be told now.
    pub fn next_look(&self, now: Time) -> Option<Time> {
        let Survey { probes, found, .. } = &self.survey;
        let due = (probes.values().filter_map(Probe::next_look)).reduce(f64::min)?;
        let wait = Duration::from_secs_f64((due - found.secs).max(0.0));
        self.runs_survey_clock().then_some(now + wait)
    }

    /// Takes in which pages of such a block are mapped.
    pub fn handle_look(&mut self, block: PageRange, touched: &[bool]) {
        let survey = &mut self.survey;
        let Some(probe) = survey.probes.get_mut(&block.start) else {
            return;
        };
        probe.note(block, touched);
        if survey.vmm_worked >= Some(probe.started + probe.looked_at_age - SLACK_SECS) {
            survey.suspect_touches += u64::from(probe.new_touches);
        }
        let age = survey.found.secs - probe.started;
        let before = mem::replace(&mut probe.looked_at_age, age);
        let new_touches = f64::from(mem::take(&mut probe.new_touches));
        survey.found.touches.add(new_touches, before, age);
        // First touches only get rarer, so the block's sample costs at most what this rate comes to.
        let seen = touched.iter().filter(|it| **it).count() as f64;
        let to_come = new_touches * (HORIZON_SECS - age).max(0.0) / (age - before);
        self.replacement.handle_touches(block, seen, seen + to_come);
        if probe.next_look().is_none() || !probe.untouched.contains(&true) {
            survey.probes.remove(&block.start);
        }
    }

    /// A sample of `range` has found these pages touched.
    pub(super) fn survey_sample(&mut self, range: PageRange, touched: &[bool], now: Time) {
        let block = self.pages.blocks.range(range.start);
        if let Some(probe) = self.survey.probes.get_mut(&block.start) {
            probe.note(range, touched);
        } else if self.samples_unmap() && self.survey.chosen.remove(&block.start) {
            self.advance_survey_clock(now);
            let untouched = Vec::from_iter(block.pages().map(|it| self.replacement.contains(it)));
            self.survey.found.watched_pages += untouched.iter().filter(|it| **it).count() as u64;
            let probe = Probe {
                untouched,
                new_touches: 0,
                started: self.survey.found.secs,
                looked_at_age: 0.0,
            };
            self.survey.probes.insert(block.start, probe);
        }
    }

    /// Whether the guest has nothing to do, for now or for good.
    pub(super) fn is_quiet(&self) -> bool {
        self.run_state.is_resting() || self.is_idle()
    }

    fn runs_survey_clock(&self) -> bool {
        !self.is_quiet() || !self.meter.has_footprint()
    }

    fn advance_survey_clock(&mut self, now: Time) {
        let secs = (now - mem::replace(&mut self.survey.last_seen, now)).as_secs_f64();
        if self.survey.probes.is_empty() || !self.runs_survey_clock() {
            return;
        }
        let (is_quiet, found) = (self.is_quiet(), &mut self.survey.found);
        found.secs += secs;
        found.vcpu_secs += secs * f64::from(self.run_state.busy_vcpus());
        found.work_secs += if is_quiet { 0.0 } else { secs };
    }

    fn follow_survey(&mut self, now: Time) {
        self.advance_survey_clock(now);
        if self.run_state.is_vmm_alone() {
            self.survey.vmm_worked = Some(self.survey.found.secs);
        }
        if self.survey.has_seen_a_save() || self.logs_writes() {
            return self.survey.abandon();
        }
        let (survey, resident) = (&mut self.survey, &self.replacement);
        let pages_of = |first: &Page| PageRange::new(*first, BLOCK_PAGES).pages();
        (survey.chosen).retain(|first| pages_of(first).any(|page| resident.contains(page)));
        let is_young = now - *survey.first_seen.get_or_insert(now) < COLD_AFTER;
        if is_young || !survey.chosen.is_empty() || !survey.probes.is_empty() {
            return;
        }
        let found = survey.take_findings();
        if found.watched_pages > 0 {
            self.meter.handle_survey(&found);
        }
        if self.runs_survey_clock() {
            self.begin_survey();
        }
    }

    fn begin_survey(&mut self) {
        let (start, end) = (Page(0), self.pages.end());
        let firsts = PageRange { start, end }.blocks(BLOCK_PAGES);
        let is_in_use = |first: &Page| self.pages.blocks[*first].resident_pages > 0;
        let in_use = Vec::from_iter(firsts.map(|block| block.start).filter(is_in_use));
        let least = match (self.is_quiet(), self.meter.has_footprint()) {
            // A guest that does nothing loses nothing by small pages.
            (true, _) => BLOCKS.1,
            (false, false) => FIRST_BLOCKS,
            (false, true) => BLOCKS.0,
        };
        let count = (in_use.len() / BLOCK_DIVISOR).clamp(least, BLOCKS.1);
        let (sizes, survey) = (self.sizes(), &mut self.survey);
        survey.offset = (survey.offset + GOLDEN_STEP).fract();
        let turn = |at: usize| (survey.offset + (at * count) as f64 / in_use.len() as f64).floor();
        let chosen = (0..in_use.len()).filter(|at| turn(*at) != turn(at + 1));
        survey.chosen = chosen.map(|at| in_use[at]).collect();
        survey.found.resident_pages = sizes.resident_pages;
        survey.found.used_pages = sizes.used_pages;
        self.replacement.sample_first(&self.survey.chosen);
    }
}
