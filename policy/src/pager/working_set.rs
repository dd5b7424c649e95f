//! Which pages a guest is using, and whether it has stopped.
//!
//! Time is cut into intervals, in each of which all resident memory is sampled. The working set is
//! what the guest used in its last two busy intervals, so it is remembered however long the VM is idle.

use std::mem;
use std::time::Duration;

use crate::cost::{Work, whole};
use crate::tables::bitmap::Bitmap;
use crate::{Page, Time};

const MIN_INTERVAL: Duration = Duration::from_secs(20);

/// An interval is idle if the guest used less than this part of its working set, or of its memory.
const IDLE_SET_DIVISOR: u64 = 8;
const IDLE_MEMORY_DIVISOR: u64 = 16;

/// However little memory it uses, a guest works if it takes this much of a core, or waits this often.
const WORKING_CPU_SHARE: f64 = 0.1;
const WORKING_WAITS_PER_SEC: f64 = 10.0;

/// The touches of an interval are the VMM's if that has worked this many times as long as the guest.
const VMM_FACTOR: u32 = 4;

/// Linux's timers fault now and then, and every few minutes some hundreds of times in a row. So a guest is
/// waking once its faults in its working set are more than that, or have cost it as long. The number is less for
/// a sweep that is small, down to the first for one that is next to free. It doubles with each time that the guest
/// has seemed to wake, and has not become busy.
const WAKING_FAULTS: (u64, u64) = (16, 512);
const WAKING_WAIT_SECS: f64 = 0.25;
const FREE_SWEEP_PAGES: u64 = 2048;
const SWEPT_PAGES_A_FAULT: u64 = 8;
const WAKING_WITHIN: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct WorkingSet {
    pages: Bitmap,
    /// What was used in the last busy interval, and in the one that is under way.
    last: Bitmap,
    current: Bitmap,
    started: Option<Time>,
    sampled_pages: u64,
    /// These show that the guest is busy, and not that it will want them again.
    new_pages: u64,
    idle_since: Option<Time>,
    /// When the first of an idle guest's recent faults came, and how many there have been.
    faults: (Time, u64),
    false_starts: u32,
    /// How long the VMM worked by itself in the last interval.
    vmm_time: Duration,
}

impl WorkingSet {
    pub fn count(&self) -> u64 {
        self.pages.count()
    }

    pub fn contains(&self, page: Page) -> bool {
        self.pages.contains(page)
    }

    pub fn idle_since(&self) -> Option<Time> {
        self.idle_since
    }

    pub fn handle_use(&mut self, page: Page) {
        self.current.insert(page);
    }

    pub fn handle_first_touch(&mut self) {
        self.new_pages += 1;
    }

    pub fn handle_sampled(&mut self, pages: u32) {
        self.sampled_pages += u64::from(pages);
    }

    /// The page's use in this interval does not count.
    pub fn forget(&mut self, page: Page) {
        self.current.remove(page);
    }

    /// Takes a fault on a page that the guest used before it stopped. Returns whether it is waking,
    /// where a mistake would bring `doubtful_pages` in for nothing, and such a fault takes `wait_secs`.
    pub fn is_waking(&mut self, doubtful_pages: u64, wait_secs: f64, now: Time) -> bool {
        if now - self.faults.0 > WAKING_WITHIN {
            self.faults = (now, 0);
        }
        self.faults.1 += 1;
        let (fewest, most) = WAKING_FAULTS;
        let for_size = doubtful_pages.saturating_sub(FREE_SWEEP_PAGES) / SWEPT_PAGES_A_FAULT;
        let least = for_size
            .min(whole(WAKING_WAIT_SECS / wait_secs))
            .clamp(fewest, most);
        let is_waking = self.faults.1 >= least << self.false_starts;
        self.false_starts += u32::from(is_waking);
        is_waking
    }

    /// A guest that only rested is known to be busy.
    pub fn forgive_false_start(&mut self) {
        self.false_starts = 0;
    }

    /// The guest counts as busy until a whole new interval shows otherwise.
    pub fn wake(&mut self, now: Time) {
        // Part of a first interval is no record.
        if self.idle_since.take().is_none() && self.count() > 0 {
            self.pages.insert_all(&self.current);
        }
        (self.started, self.sampled_pages) = (Some(now), 0);
    }

    /// Ends the interval, if it is over. `used_pages` are those that are resident or evicted.
    pub fn handle_time(
        &mut self,
        resident_pages: u64,
        used_pages: u64,
        work: &mut Work,
        now: Time,
    ) {
        let started = *self.started.get_or_insert(now);
        if now - started < MIN_INTERVAL || self.sampled_pages < resident_pages {
            return;
        }
        (self.started, self.sampled_pages) = (Some(now), 0);
        let current = mem::take(&mut self.current);
        let least = (self.count() / IDLE_SET_DIVISOR).max(used_pages / IDLE_MEMORY_DIVISOR);
        let touches_little = current.count() + mem::take(&mut self.new_pages) <= least;
        let (work, secs) = (mem::take(work), (now - started).as_secs_f64());
        let works = work.cpu_time.as_secs_f64() > WORKING_CPU_SHARE * secs
            || work.waits > whole(WORKING_WAITS_PER_SEC * secs).max(WAKING_FAULTS.1);
        // What the VMM has touched shows in the samples of the next interval too.
        let vmm_time = work.vmm_time + mem::replace(&mut self.vmm_time, work.vmm_time);
        if !works && (touches_little || vmm_time > VMM_FACTOR * work.cpu_time) {
            self.idle_since.get_or_insert(started);
            return;
        }
        (self.idle_since, self.false_starts) = (None, 0);
        self.pages = mem::replace(&mut self.last, current);
        self.pages.insert_all(&self.last);
    }
}
