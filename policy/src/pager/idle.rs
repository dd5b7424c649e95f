//! How an idle VM leaves RAM, and how it comes back.
//!
//! Its working set leaves last and in the order of its addresses, so that it lies together in the log.
//! When the guest wakes, one sweep reads it back in the same order. A VM that has lost pages during a
//! shorter rest gets those back likewise.

use std::collections::VecDeque;
use std::time::Duration;

use super::{BLOCK_PAGES, BlockState, PageMap, PageState, Pager};
use crate::replacement::Warmth;
use crate::tables::bitmap::Bitmap;
use crate::{Page, PageRange, Tier, Time};

/// How many pages are looked at under one hold of the lock.
const SEARCH_PAGES: u32 = 16 * BLOCK_PAGES;

/// How many pages a sweep begins to load at a time, and has in flight.
const STEP_PAGES: usize = 512;
const MAX_LOADING_PAGES: usize = 2048;

/// A sweep that has had no room for this long ends, since the VM will get no more RAM.
const ROOM_TIMEOUT: Duration = Duration::from_secs(2);

/// A VMM that restores a guest is done with a block after this long.
const RESTORED_AFTER: Duration = Duration::from_millis(100);

/// Where the search for an idle VM's victims stands.
#[derive(Clone, Copy, Debug, Default)]
struct Cursor {
    page: Page,
    /// The first pass takes the pages outside the working set, and the second those in it.
    pass: u8,
}

/// What a sweep brings back.
#[derive(Clone, Copy, Debug)]
enum Goal {
    WorkingSet,
    /// With no working set on record, every page is wanted.
    All,
    Displaced,
}

#[derive(Debug)]
struct Sweep {
    cursor: Page,
    loading: VecDeque<Page>,
    left_pages: u64,
    goal: Goal,
    had_room: Time,
}

#[derive(Debug, Default)]
pub struct Idle {
    cursor: Cursor,
    /// The pages whose copies were written in order.
    laid_out: Bitmap,
    /// The pages that were in use when the guest began to rest, and have left since.
    pub(super) displaced: Bitmap,
    sweep: Option<Sweep>,
    /// Those of them that it has brought back, and that have yet to be unmapped.
    swept: Vec<Page>,
    /// The blocks that the VMM has filled before the guest ran, and when. They have yet to be unmapped too.
    restored: VecDeque<(PageRange, Time)>,
    /// How long the VM is idle before it gives up its cold pages unasked.
    reclaim_after: Option<Duration>,
}

impl Idle {
    pub fn reset(&mut self) {
        *self = Self {
            reclaim_after: self.reclaim_after,
            ..Self::default()
        };
    }

    pub fn note_swept(&mut self, page: Page) {
        if (self.sweep.as_ref()).is_some_and(|it| matches!(it.goal, Goal::Displaced)) {
            self.swept.push(page);
        }
    }

    pub fn note_restored(&mut self, block: PageRange, now: Time) {
        if self.restored.back().is_some_and(|(last, _)| *last == block) {
            self.restored.pop_back();
        }
        self.restored.push_back((block, now));
    }

    /// A VM that is going to be emptied wakes the faster, the less it has to read back.
    pub fn needs_exact_working_set(&self) -> bool {
        self.reclaim_after.is_some_and(|time| !time.is_zero())
    }
}

impl<M: PageMap> Pager<M> {
    /// Whether the guest has stopped using its working set.
    pub fn is_idle(&self) -> bool {
        self.working_set.idle_since().is_some()
    }

    /// Whether it is idle and does no work either, so that nothing about it changes fast.
    pub fn is_dormant(&self) -> bool {
        self.is_idle() && self.run_state.is_resting() && !self.scans.has_unchecked()
    }

    /// The pages that the guest uses, or used before it went idle.
    pub fn working_set_pages(&self) -> u64 {
        self.working_set.count()
    }

    /// Sets how long the VM is idle before it gives up its cold pages. With `None` it keeps them until
    /// their RAM is wanted, and with zero it need not be idle at all.
    pub fn set_reclaim_idle(&mut self, after: Option<Duration>) {
        self.idle.reclaim_after = after;
    }

    /// Begins to bring the working set back. The driver calls [`Self::poll_warm`] until that is done.
    pub fn begin_warming(&mut self, now: Time) {
        self.working_set.wake(now);
        match self.working_set.count() {
            0 => self.begin_sweep(Goal::All, u64::MAX, now),
            pages => self.begin_sweep(Goal::WorkingSet, pages, now),
        }
    }

    /// Takes a fault on an evicted page, which may be the one that shows the guest to be waking.
    pub(super) fn look_for_waking(&mut self, page: Page, now: Time) {
        if self.run_state.is_vmm_alone() || self.idle.sweep.is_some() {
            return;
        }
        let wait_secs =
            (self.meter.pricer).wait_secs(self.map().tier(page).unwrap_or(Tier::Filled));
        if self.is_idle() {
            let absent_pages = self
                .working_set
                .count()
                .saturating_sub(self.resident_pages());
            if self.working_set.contains(page)
                && self.working_set.is_waking(absent_pages, wait_secs, now)
            {
                self.begin_warming(now);
            }
        } else if self.idle.displaced.contains(page)
            && self.working_set.is_waking(0, wait_secs, now)
        {
            self.working_set.forgive_false_start();
            self.begin_sweep(Goal::Displaced, self.idle.displaced.count(), now);
        }
    }

    /// These pages have left RAM.
    pub(super) fn note_displaced(&mut self, pages: &[Page]) {
        // What the operator has evicted stays out until the guest asks for it.
        if self.run_state.is_resting() && self.is_squeezed() && self.limits.is_host_short {
            for &page in pages
                .iter()
                .filter(|it| self.replacement.warmth(**it) == Warmth::Hot)
            {
                self.idle.displaced.insert(page);
            }
        }
    }

    /// Up to `most` pages that a sweep has just brought back, to be unmapped. The guest's first touch of
    /// such a page is dear anyway, and one that it never touches would otherwise be swept back for ever.
    pub fn poll_swept(&mut self, most: usize) -> Option<Vec<PageRange>> {
        let swept = Some(&mut self.idle.swept).filter(|it| !it.is_empty())?;
        let pages = swept.split_off(swept.len().saturating_sub(most));
        Some(self.begin_unmapping(pages))
    }

    /// The runs of those `pages` that are resident small pages. They count as untouched from now on.
    fn begin_unmapping(&mut self, mut pages: Vec<Page>) -> Vec<PageRange> {
        pages.retain(|page| {
            self.replacement.contains(*page) && self.block_state(*page) == BlockState::Small
        });
        for &page in &pages {
            self.replacement.handle_unmapping(page);
        }
        PageRange::runs(&pages).collect()
    }

    /// Whether what comes in now is a saved guest's memory, whose use must be told from its arrival.
    pub(super) fn is_being_restored(&self) -> bool {
        self.idle.needs_exact_working_set() && self.run_state.has_no_vcpus
    }

    /// Says whether any vCPU is known to have run.
    pub fn set_has_run(&mut self, has_run: bool) {
        self.run_state.has_no_vcpus = !has_run;
    }

    /// When [`Self::poll_restored`] has pages.
    pub fn next_restored(&self) -> Option<Time> {
        self.idle
            .restored
            .front()
            .map(|(_, at)| *at + RESTORED_AFTER)
    }

    /// The pages of one block that the VMM has restored, to be unmapped. The first sample could otherwise not
    /// tell which of them the guest has used.
    pub fn poll_restored(&mut self, now: Time) -> Option<Vec<PageRange>> {
        self.next_restored().filter(|due| *due <= now)?;
        let (block, _) = self.idle.restored.pop_front()?;
        let fresh = block
            .pages()
            .filter(|page| self.replacement.is_fresh(*page));
        Some(self.begin_unmapping(fresh.collect()))
    }

    fn begin_sweep(&mut self, goal: Goal, pages: u64, now: Time) {
        self.idle.swept.clear();
        self.idle.sweep = Some(Sweep {
            cursor: Page(0),
            loading: VecDeque::new(),
            left_pages: pages.min(self.evicted_pages().total()),
            goal,
            had_room: now,
        });
    }

    /// About how many pages a sweep has yet to bring back. Zero once it is over.
    pub fn warming_pages(&self) -> u64 {
        let left = |it: &Sweep| (it.left_pages + it.loading.len() as u64).max(1);
        self.idle.sweep.as_ref().map_or(0, left)
    }

    /// The sweep's next pages, which are loading now. `None` once it is over. It displaces nothing.
    pub fn poll_warm(&mut self, now: Time) -> Option<Vec<Page>> {
        let mut sweep = self.idle.sweep.take()?;
        let has_arrived = |page: &Page| self.state(*page) != PageState::Loading;
        while sweep.loading.front().is_some_and(has_arrived) {
            sweep.loading.pop_front();
        }
        let room = usize::try_from(self.spare_pages()).unwrap_or(usize::MAX);
        if room > 0 {
            sweep.had_room = now;
        }
        let is_over = sweep.cursor >= self.pages.end() || now - sweep.had_room > ROOM_TIMEOUT;
        if is_over && sweep.loading.is_empty() {
            self.idle.displaced = Bitmap::default();
            return None;
        }
        let has_turn = !is_over && sweep.loading.len() + STEP_PAGES <= MAX_LOADING_PAGES;
        let (count, mut pages) = (room.min(STEP_PAGES) * usize::from(has_turn), Vec::new());
        let end = Page(sweep.cursor.0 + SEARCH_PAGES);
        while pages.len() < count && sweep.cursor < end {
            let page = sweep.cursor;
            sweep.cursor.0 += 1;
            let is_wanted = match sweep.goal {
                Goal::WorkingSet => self.working_set.contains(page),
                Goal::All => true,
                Goal::Displaced => self.idle.displaced.contains(page),
            };
            if is_wanted && self.begin_load(page) {
                pages.push(page);
            }
        }
        sweep.loading.extend(&pages);
        sweep.left_pages = sweep.left_pages.saturating_sub(pages.len() as u64);
        self.idle.sweep = Some(sweep);
        Some(pages)
    }

    /// Whether it has been idle for so long that it gives up its cold pages unasked.
    pub(super) fn is_idle_reclaim_due(&self, now: Time) -> bool {
        let times = self.working_set.idle_since().zip(self.idle.reclaim_after);
        self.idle.reclaim_after == Some(Duration::ZERO)
            || times.is_some_and(|(since, after)| now - since >= after)
    }

    pub(super) fn follow_idleness(&mut self, now: Time) {
        let resident = self.resident_pages();
        let used = resident + self.evicted_pages().total();
        (self.working_set).handle_time(resident, used, &mut self.run_state.work, now);
        if !self.is_idle() {
            self.idle.cursor = Cursor::default();
        }
    }

    /// Picks an idle VM's pages until `out` has `goal`. Returns whether there may be more.
    pub(super) fn pick_idle(&mut self, goal: usize, out: &mut Vec<Page>) -> bool {
        let Cursor { mut page, mut pass } = self.idle.cursor;
        let mut steps = 0..SEARCH_PAGES * u32::from(self.is_idle());
        while out.len() < goal && pass < 2 && steps.next().is_some() {
            if page >= self.pages.end() {
                (page, pass) = (Page(0), pass + 1);
            } else if self.pages.blocks[page].resident_pages == 0 {
                page = self.pages.blocks.range(page).end;
            } else {
                let is_in_turn = self.working_set.contains(page) == (pass == 1);
                if is_in_turn && self.replacement.contains(page) && self.warmth(page) != Warmth::Hot
                {
                    self.replacement.take(page);
                    out.push(page);
                }
                page.0 += 1;
            }
        }
        self.idle.cursor = Cursor { page, pass };
        self.is_idle() && pass < 2
    }

    /// Whether an idle VM's page is stored with the working set, and not with the rest.
    pub(super) fn is_kept_for_waking(&self, page: Page) -> bool {
        self.is_idle() && self.working_set.contains(page)
    }

    /// Whether a clean victim is worth writing again, beside the rest of the working set.
    pub(super) fn needs_laying_out(&self, page: Page) -> bool {
        self.is_kept_for_waking(page) && !self.idle.laid_out.contains(page)
    }

    /// A victim has a new copy.
    pub(super) fn note_layout(&mut self, page: Page) {
        match self.is_kept_for_waking(page) {
            true => self.idle.laid_out.insert(page),
            false => self.idle.laid_out.remove(page),
        }
    }
}
