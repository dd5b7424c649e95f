//! When to write only the changes of a page.
//!
//! Finding them takes a read of the old copy. So a VM whose pages mostly change too much is only
//! probed, until that is no longer so.

/// How many tries the share of successes is averaged over.
const WINDOW_PAGES: f64 = 256.0;

/// Below this share, the reads cost more than the writes that they save.
const LEAST_SHARE: f64 = 0.25;
const PROBE_PERIOD_PAGES: u32 = 64;

/// The most bytes in a delta that is worth a second read at each fault, given its base's.
pub fn most_bytes(base_bytes: usize) -> usize {
    let sector = usize::from(crate::log::SECTOR_BYTES);
    base_bytes.div_ceil(sector) / 2 * sector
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
    fn a_delta_takes_at_most_half_of_its_bases_sectors() {
        assert_eq!([512, 513, 1536, 4096].map(most_bytes), [0, 512, 512, 2048]);
    }
}
