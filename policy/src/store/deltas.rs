//! When to write only the changes of a page.
//!
//! Finding them takes a read of the old copy. So a VM whose pages mostly change too much is only
//! probed, until that is no longer so.

use crate::PAGE_BYTES;
use crate::cost::whole;
#[expect(deprecated, reason = "its old path")]
pub use crate::deprecated::most_bytes;
use crate::log::SECTOR_BYTES;

/// How many tries the share of successes is averaged over.
const WINDOW_PAGES: f64 = 256.0;

/// Below this share, the reads cost more than the writes that they save.
const LEAST_SHARE: f64 = 0.25;
const PROBE_PERIOD_PAGES: u32 = 64;

/// As shares of a wait for flash: what a second read beside the first adds to it, and what the wear from
/// writing a page is taken to cost.
const SECOND_READ: f64 = 0.15;
const WEAR: f64 = 0.2;

/// The most bytes in a delta that saves more in writes than its second read costs.
///
/// `write_cost` is the time to write a page over the time to read one.
pub fn room_bytes(base_bytes: usize, write_cost: f64) -> usize {
    let sector = usize::from(SECTOR_BYTES);
    let least_saved = PAGE_BYTES as f64 * SECOND_READ / (WEAR + write_cost.max(0.0));
    let least_saved = usize::try_from(whole(least_saved)).unwrap_or(PAGE_BYTES);
    let base = base_bytes.next_multiple_of(sector);
    base.saturating_sub(least_saved.max(base / 2)) / sector * sector
}

/// How often one VM's changed pages have changed little.
#[derive(Debug)]
pub struct DeltaOdds {
    share: f64,
    skipped: u32,
}

impl Default for DeltaOdds {
    fn default() -> Self {
        Self {
            share: 2.0 * LEAST_SHARE,
            skipped: 0,
        }
    }
}

impl DeltaOdds {
    /// Whether to look for the changes of the next page.
    pub fn poll_try(&mut self) -> bool {
        self.skipped = (self.skipped + 1) % PROBE_PERIOD_PAGES;
        self.share >= LEAST_SHARE || self.skipped == 0
    }

    /// Takes the outcome of a try.
    pub fn handle_try(&mut self, is_small: bool) {
        self.share += (f64::from(u8::from(is_small)) - self.share) / WINDOW_PAGES;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tries_follow_what_the_guest_does() {
        let mut odds = DeltaOdds::default();
        let mut tries_among = |pages: u32, is_small: bool| {
            let mut visit = || odds.poll_try().then(|| odds.handle_try(is_small));
            (0..pages).filter_map(|_| visit()).count()
        };
        assert!(tries_among(64_000, false) < 1200);
        tries_among(6400, true);
        assert_eq!(tries_among(1000, true), 1000);
    }

    #[test]
    fn a_delta_must_save_the_more_the_cheaper_writes_are() {
        let rooms = |write_cost| [512, 513, 1536, 2560, 4096].map(|it| room_bytes(it, write_cost));
        assert_eq!(rooms(0.0), [0, 0, 0, 0, 1024]);
        assert_eq!(rooms(2.0), [0, 512, 512, 1024, 2048]);
    }
}
