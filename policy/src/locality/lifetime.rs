//! How long a page stays in memory: a page fetched earlier than that is fetched in vain.
//!
//! Time here is demand: one tick for each page that the guest is known to have wanted. A few
//! watched pages stand for all, so that no page needs an arrival time of its own.

use super::Stored;
use crate::Page;

const WATCHED_PAGES: usize = 8;
const CHECK_EVERY_TICKS: i64 = 64;
const INITIAL_TICKS: i64 = 16_384;
const MIN_TICKS: i64 = 256;
const MAX_TICKS: i64 = 1 << 24;
/// A page that outlives this many lifetimes is hot, and says little about the others.
const HOT_LIFETIMES: i64 = 4;

#[derive(Clone, Copy, Debug)]
struct Watched {
    page: Page,
    arrived: i64,
}

/// The demand clock, and the moving average of lifetimes on it.
#[derive(Debug)]
pub(super) struct Lifetime {
    now: i64,
    checked: i64,
    average_ticks: i64,
    watched: [Option<Watched>; WATCHED_PAGES],
}

impl Lifetime {
    pub fn new() -> Self {
        Self {
            now: 0,
            checked: 0,
            average_ticks: INITIAL_TICKS,
            watched: [None; WATCHED_PAGES],
        }
    }

    pub fn now(&self) -> i64 {
        self.now
    }

    pub fn average_ticks(&self) -> i64 {
        self.average_ticks
    }

    /// The guest has wanted `pages` more pages, of which `arrival` is the last.
    pub fn advance(&mut self, pages: i64, arrival: Page, stored: &impl Stored) {
        self.now += pages;
        if self.now - self.checked < CHECK_EVERY_TICKS {
            return;
        }
        self.checked = self.now;
        for slot in &mut self.watched {
            let Some(watched) = *slot else { continue };
            let age = self.now - watched.arrived;
            let sample = if stored(watched.page).is_some() {
                age
            } else if age > HOT_LIFETIMES * self.average_ticks {
                self.average_ticks * 3 / 2
            } else {
                continue;
            };
            self.average_ticks =
                ((3 * self.average_ticks + sample) / 4).clamp(MIN_TICKS, MAX_TICKS);
            *slot = None;
        }
        if let Some(slot) = self.watched.iter_mut().find(|slot| slot.is_none()) {
            *slot = Some(Watched {
                page: arrival,
                arrived: self.now,
            });
        }
    }
}
