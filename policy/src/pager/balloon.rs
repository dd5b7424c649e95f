//! When to ask a guest for its cache, and when to give the memory back.
//!
//! A guest gives up free pages and clean cache for nothing, while a pager must store them and later read
//! them back. The price is a read of the guest's own disk for each page that it turns out to need.

use std::time::Duration;

use ebb_protocol::Balloon;

use super::{PageMap, Pager};
use crate::{PAGE_BYTES, Time};

const PAGE: u64 = PAGE_BYTES as u64;

/// The guest keeps this part of its memory whatever it needs, and the second part of it available.
const FLOOR_DIVISOR: u64 = 4;
const MARGIN_DIVISOR: u64 = 16;
const LEAST_MARGIN_PAGES: u64 = 8192;

/// Less than this, or this part of what the VM uses, is not worth the guest's trouble.
const LEAST_GAIN_PAGES: u64 = 4096;
const LEAST_GAIN_DIVISOR: u64 = 16;

/// What a read of the guest's disk is taken to cost until there has been one.
const USUAL_READ: Duration = Duration::from_millis(1);

/// A balloon that has not grown for this long has found nothing more, or has no driver.
const PATIENCE: Duration = Duration::from_secs(5);

/// The guest's work on the balloon is over this long after the balloon is full.
const SETTLING_TIME: Duration = Duration::from_secs(1);

/// A guest has woken once it has worked this long, beyond the share of a core that its timers may take.
const WAKING_WORK: Duration = Duration::from_millis(100);
const TIMER_SHARE: f64 = 0.1;

/// The pause after a try. It doubles, so many times, with each that the guest has paid for.
const PAUSE: Duration = Duration::from_secs(60);
const MOST_DOUBLINGS: u32 = 6;

/// The time over which the guest's use of its disks is averaged.
const DISK_WINDOW: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug)]
enum Phase {
    /// Nothing is asked of the guest before this time.
    Away(Time),
    /// The VMM is asked for the guest's figures, since this time.
    Looking(Time),
    Inflating {
        pages: u64,
        held_pages: u64,
        last_growth: Time,
    },
    Holding {
        pages: u64,
        since: Time,
        has_rested: bool,
    },
}

impl Phase {
    fn inflating(pages: u64, now: Time) -> Self {
        Self::Inflating {
            pages,
            held_pages: 0,
            last_growth: now,
        }
    }
}

impl Default for Phase {
    fn default() -> Self {
        Self::Away(Time::default())
    }
}

#[derive(Debug, Default)]
pub struct Ballooning {
    phase: Phase,
    /// Whether the VM's RAM is wanted.
    is_wanted: bool,
    regrets: u32,
    /// When the window of the guest's disk time began, and that time so far.
    disk_window: Option<(Time, u64)>,
    /// The share of the last window in which its disks were busy, and that before the balloon grew.
    disk_share: f64,
    usual_disk_share: f64,
    /// The guest's recent work beyond its timers, with when that was last added up and its work until then.
    work: Duration,
    last_work: (Time, Duration),
}

impl Ballooning {
    /// A guest may touch each page that it gives up, which says nothing of the memory that it needs.
    pub fn is_inflating(&self) -> bool {
        matches!(self.phase, Phase::Inflating { .. })
    }
}

impl<M: PageMap> Pager<M> {
    /// How many pages the balloon should hold. Call it at each tick of the budget while the VM's balloon may be
    /// used. With `None` the VMM need not even look at the guest.
    pub fn plan_balloon(&mut self, balloon: &Balloon, size_pages: u64, now: Time) -> Option<u64> {
        self.follow_guest(balloon, now);
        self.ballooning.is_wanted = self.is_ram_wanted(now);
        let may_begin = self.ballooning.is_wanted && self.sizing().is_some();
        let phase = match self.ballooning.phase {
            Phase::Away(until) if now < until || !may_begin => return None,
            _ if self.is_held() || self.logs_writes() => self.retreat(false, now),
            Phase::Away(_) => Phase::Looking(now),
            Phase::Looking(since) => self.consider(balloon, size_pages, since, now),
            _ if self.is_guest_short(balloon, size_pages) => self.retreat(true, now),
            Phase::Inflating {
                pages,
                held_pages,
                last_growth,
            } => match balloon.held_bytes / PAGE {
                held if held + LEAST_GAIN_PAGES / 4 >= pages => Phase::Holding {
                    pages,
                    since: now,
                    has_rested: false,
                },
                held if held > held_pages => Phase::Inflating {
                    pages,
                    held_pages: held,
                    last_growth: now,
                },
                _ if now - last_growth > PATIENCE => self.retreat(true, now),
                _ => self.ballooning.phase,
            },
            Phase::Holding {
                pages,
                since,
                has_rested,
            } => {
                let may_grow = now - since > PAUSE || has_rested && self.is_idle();
                let more = may_grow.then(|| self.pages_to_ask_for(balloon, size_pages));
                match more
                    .flatten()
                    .filter(|more| *more >= pages + LEAST_GAIN_PAGES)
                {
                    Some(pages) => Phase::inflating(pages, now),
                    None => self.hold(pages, since, has_rested, now),
                }
            }
        };
        self.ballooning.phase = phase;
        Some(match phase {
            Phase::Away(_) | Phase::Looking(_) => 0,
            Phase::Inflating { pages, .. } | Phase::Holding { pages, .. } => pages,
        })
    }

    /// The balloon may no longer be used. Returns whether the VMM has orders that it must drop.
    pub fn give_up_balloon(&mut self) -> bool {
        !matches!(std::mem::take(&mut self.ballooning).phase, Phase::Away(_))
    }

    /// Whether the guest, which has stopped working, may be asked for more once it is known to be idle.
    pub(super) fn awaits_idleness(&self) -> bool {
        self.ballooning.is_wanted && self.run_state.is_resting() && !self.is_idle()
    }

    /// Whether pages of the VM are stored, or are about to be.
    fn is_ram_wanted(&self, now: Time) -> bool {
        let sizes = self.sizes();
        let is_stored = sizes.used_pages - sizes.resident_pages >= LEAST_GAIN_PAGES;
        is_stored || self.limits.is_host_short || self.is_idle_reclaim_due(now)
    }

    fn consider(&mut self, balloon: &Balloon, size_pages: u64, since: Time, now: Time) -> Phase {
        let pages = self.pages_to_ask_for(balloon, size_pages);
        match pages.filter(|_| now - since > DISK_WINDOW && balloon.obstacle.is_none()) {
            Some(pages) => {
                self.ballooning.usual_disk_share = self.ballooning.disk_share;
                Phase::inflating(pages, now)
            }
            None if now - since > 2 * PATIENCE => Phase::Away(now + PAUSE),
            None => Phase::Looking(since),
        }
    }

    /// Holds until a guest that has rested wakes. One that was busy all along has only its disks to show a loss.
    fn hold(&mut self, pages: u64, since: Time, has_rested: bool, now: Time) -> Phase {
        if now - since < SETTLING_TIME {
            self.ballooning.work = Duration::ZERO;
        }
        let works = self.ballooning.work >= WAKING_WORK;
        let has_rested = has_rested || !works && now - since >= 2 * SETTLING_TIME;
        match works && has_rested {
            true => self.retreat(false, now),
            false => Phase::Holding {
                pages,
                since,
                has_rested,
            },
        }
    }

    /// A balloon takes free pages first, so only what it takes of the VM's used pages is a gain.
    fn pages_to_ask_for(&self, balloon: &Balloon, size_pages: u64) -> Option<u64> {
        let read = (balloon.disk_read_ns.checked_div(balloon.disk_reads))
            .map_or(USUAL_READ, Duration::from_nanos);
        let estimate = self.sizing()?.estimate();
        let mut kept = estimate.worth_keeping(read, self.stall_bound(), &self.costs());
        // The curve of its last work may count a file that it read once, and no later survey will say otherwise.
        if self.is_idle() {
            kept = kept.min(self.working_set_pages());
        }
        let floor = (size_pages / FLOOR_DIVISOR).max(self.min_pages());
        let available = balloon.available_bytes.map_or(size_pages, |bytes| {
            bytes.saturating_add(balloon.held_bytes) / PAGE
        });
        let pages = (available.saturating_sub(kept.max(2 * margin_pages(size_pages))))
            .min(size_pages.saturating_sub(floor));
        let used = self.sizes().used_pages;
        let gain = used.saturating_sub(size_pages - pages).min(pages);
        (gain >= LEAST_GAIN_PAGES.max(used / LEAST_GAIN_DIVISOR)).then_some(pages)
    }

    /// Whether the guest wants memory, or reads from its disks what it had.
    fn is_guest_short(&self, balloon: &Balloon, size_pages: u64) -> bool {
        let Ballooning {
            disk_share,
            usual_disk_share,
            ..
        } = self.ballooning;
        let is_low = |bytes| bytes / PAGE < margin_pages(size_pages);
        balloon.obstacle.is_some()
            || balloon.available_bytes.is_some_and(is_low)
            || disk_share > usual_disk_share + self.stall_bound() / 2.0
    }

    fn retreat(&mut self, is_regretted: bool, now: Time) -> Phase {
        let regrets = &mut self.ballooning.regrets;
        *regrets = if is_regretted {
            MOST_DOUBLINGS.min(*regrets + 1)
        } else {
            0
        };
        Phase::Away(now + PAUSE * (1 << *regrets))
    }

    fn follow_guest(&mut self, balloon: &Balloon, now: Time) {
        let (state, worked) = (&mut self.ballooning, self.run_state.total_work());
        let (then, before) = std::mem::replace(&mut state.last_work, (now, worked));
        let work =
            (state.work + (worked - before)).saturating_sub((now - then).mul_f64(TIMER_SHARE));
        state.work = work.min(2 * WAKING_WORK);
        // The VMM reports the disks only while it is asked to.
        if balloon.disk_busy_ns == 0 || matches!(state.phase, Phase::Away(_)) {
            (state.disk_window, state.disk_share) = (None, 0.0);
            return;
        }
        let (start, before) = *state.disk_window.get_or_insert((now, balloon.disk_busy_ns));
        let busy = Duration::from_nanos(balloon.disk_busy_ns.saturating_sub(before));
        let share = busy.div_duration_f64(DISK_WINDOW.max(now - start));
        if now - start >= DISK_WINDOW {
            (state.disk_window, state.disk_share) = (Some((now, balloon.disk_busy_ns)), share);
        }
        state.disk_share = state.disk_share.max(share);
    }
}

fn margin_pages(size_pages: u64) -> u64 {
    LEAST_MARGIN_PAGES.max(size_pages / MARGIN_DIVISOR)
}
