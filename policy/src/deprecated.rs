//! Released items that have been renamed or superseded.
#![expect(deprecated, reason = "they refer to each other")]
#![expect(missing_docs, reason = "each note names the item to read about")]

use std::time::Duration;

use crate::budget::{Budget, PendingGrant, distribute_free_pages};
use crate::pager::{Access, Loaded, PageMap, Pager};
use crate::watermarks::Watermarks;
use crate::{Class, Page, PageRange, Time};

#[deprecated(note = "use `PendingGrant`")]
pub type Handover = PendingGrant;

#[deprecated(note = "use `distribute_free_pages`")]
pub fn hand_over(capacity_pages: u64, vms: &[PendingGrant]) -> Vec<u64> {
    distribute_free_pages(capacity_pages, vms)
}

#[deprecated(note = "pages come in writable")]
pub mod write_ahead {
    pub type WriteAhead = crate::pager::UnprotectAhead;
}

#[deprecated(note = "use `room_bytes`")]
pub fn most_bytes(base_bytes: usize) -> usize {
    crate::deltas::room_bytes(base_bytes, f64::INFINITY)
}

impl Budget {
    #[deprecated(note = "records stay until `Grant::pool_pages` has no room for them")]
    pub fn pool_lifetime(&self, _: Class) -> Option<Duration> {
        None
    }
}

impl Watermarks {
    #[deprecated(note = "use `set_target`")]
    pub fn aim(&mut self, grant: u64, limit: Option<u64>, min: u64, resident: u64) {
        self.set_target(grant, limit, min, resident);
    }

    #[deprecated(note = "use `limit_refill`")]
    pub fn keep_part_of(&mut self, evicted_pages: u64) {
        self.limit_refill(evicted_pages);
    }

    #[deprecated(note = "use `has_throttle_expired`")]
    pub fn is_out_of_patience(&self, now: Time) -> bool {
        self.has_throttle_expired(now)
    }

    #[deprecated(note = "use `raise_ceiling`")]
    pub fn give_way(&mut self, resident: u64) {
        self.raise_ceiling(resident);
    }
}

/// For a driver that knows nothing of fingerprints. Its pages keep no copies.
#[deprecated(note = "use `Loaded`")]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Install {
    pub page: Page,
    pub protect: bool,
    is_awaited: bool,
}

impl<M: PageMap> Pager<M> {
    #[deprecated(note = "use `keeps_copy`")]
    pub fn handle_read(&self, page: Page, access: Option<Access>) -> Install {
        Install {
            page,
            protect: false,
            is_awaited: access.is_some(),
        }
    }

    #[deprecated(note = "use `handle_loaded`")]
    pub fn handle_installed(&mut self, install: Install, now: Time) {
        let loaded = Loaded {
            page: install.page,
            is_awaited: install.is_awaited,
            fingerprint: None,
        };
        self.handle_loaded(loaded, now);
    }
}

const STREAMS: usize = 8;
const MAX_PAGES: u32 = 512;

#[deprecated(note = "pages come in writable")]
#[derive(Debug, Default)]
pub struct UnprotectAhead {
    /// The latest run of writes of each stream, most recent first.
    runs: [PageRange; STREAMS],
}

impl UnprotectAhead {
    /// A write met the protection of `page`. Returns the pages to unprotect, from `page` on, given which
    /// ones `is_clean`.
    pub fn handle_write(&mut self, page: Page, is_clean: impl Fn(Page) -> bool) -> PageRange {
        // A page that came in on a write fault is not protected, and leaves a gap of one.
        let continues = |run: &PageRange| run.count() > 0 && page.0.wrapping_sub(run.end.0) <= 1;
        let (stream, start) = match self.runs.iter().position(continues) {
            Some(stream) => (stream, self.runs[stream].start),
            None => (STREAMS - 1, page),
        };
        let ahead = PageRange::new(Page(page.0 + 1), (page.0 - start.0).min(MAX_PAGES) / 2);
        let end = ahead
            .pages()
            .find(|page| !is_clean(*page))
            .unwrap_or(ahead.end);
        self.runs[stream] = PageRange { start, end };
        self.runs[..=stream].rotate_right(1);
        PageRange { start: page, end }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sweep_takes_few_faults() {
        let (mut ahead, mut page, mut faults) = (UnprotectAhead::default(), Page(7), 0);
        while page.0 < 10_000 {
            page = ahead.handle_write(page, |_| true).end;
            faults += 1;
        }
        assert!(faults < 60, "{faults}");
    }

    #[test]
    fn scattered_writes_unprotect_one_page_each() {
        let mut ahead = UnprotectAhead::default();
        for n in 0..1000 {
            assert_eq!(
                ahead
                    .handle_write(Page(n * 7919 % 10_007), |_| true)
                    .count(),
                1
            );
        }
    }
}
