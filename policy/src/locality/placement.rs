//! Which victims go to hard disk, and in what order each disk gets its share.

use std::time::Duration;

use super::history::MAX_DEPTH_PAGES;
use super::journal::Journal;
use super::{Disks, Layout};
use crate::Page;

/// Until it is measured, the guest is taken to be as fast as prefetch can feed it.
const INITIAL_PACE: Duration = Duration::from_micros(3);
/// The pace is averaged over about this many pages.
const PACE_MEMORY_PAGES: u32 = 4096;
/// A pause in the guest is not a slow sweep, so a sample counts as at most this many paces.
const MAX_PACE_JUMP: u32 = 4;

/// Victims further apart than this on their path are not read together.
const MAX_GAP: i64 = 32;
/// A smaller piece of a sequence is not worth a seek.
const MIN_PIECE_PAGES: usize = 64;
/// The hard disk's share is dealt in stripes, so that what it gets stays sequential.
const STRIPE_PAGES: i64 = 2048;

/// Tails stay off the hard disk when fewer pages than this stream by for each stray fault on one.
const PAGES_PER_STRAY: usize = 64;
const TOLERATED_DEBT_PAGES: usize = 32 * PAGES_PER_STRAY;
const MAX_DEBT_PAGES: usize = 4 * TOLERATED_DEBT_PAGES;

/// Where a page lies in the order in which it is likely to be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    in_journal: bool,
    position: i64,
}

impl Key {
    fn of(page: Page, journal: &Journal) -> Self {
        let position = journal.position(page);
        Self {
            in_journal: position.is_some(),
            position: position.unwrap_or(page.0.into()),
        }
    }

    fn is_followed_by(self, next: Self) -> bool {
        self.in_journal == next.in_journal && next.position - self.position <= MAX_GAP
    }

    /// Steps of the golden ratio spread any share evenly, and a larger share only adds stripes.
    fn is_within(self, share: f64) -> bool {
        const GOLDEN_RATIO: i64 = 40_503;
        const ONE: i64 = 1 << 16;
        let point = u16::try_from(self.position / STRIPE_PAGES % ONE * GOLDEN_RATIO % ONE);
        point.is_ok_and(|point| f64::from(point) < share * 65_536.0)
    }
}

#[derive(Clone, Copy, Debug)]
struct Victim {
    key: Key,
    arrival: usize,
    page: Page,
}

#[derive(Debug)]
pub(super) struct Placement {
    /// The moving average of the time that a stream takes over one page.
    pace: Duration,
    /// Stray faults on tails, weighed in pages, that streamed pages have not yet made up for.
    debt_pages: usize,
    /// Kept between batches for its capacity.
    victims: Vec<Victim>,
}

impl Placement {
    pub fn new() -> Self {
        Self {
            pace: INITIAL_PACE,
            debt_pages: 0,
            victims: Vec::new(),
        }
    }

    /// A stream took `elapsed` over `pages`.
    pub fn handle_progress(&mut self, pages: u32, elapsed: Duration) {
        let Some(sample) = elapsed.checked_div(pages) else {
            return;
        };
        let sample = sample.clamp(
            INITIAL_PACE / 4,
            self.pace.max(INITIAL_PACE) * MAX_PACE_JUMP,
        );
        let weight = pages.min(PACE_MEMORY_PAGES / 2);
        self.pace =
            (self.pace * (PACE_MEMORY_PAGES - weight) + sample * weight) / PACE_MEMORY_PAGES;
        self.debt_pages = self.debt_pages.saturating_sub(pages as usize);
    }

    /// A page deep in a sequence faulted on its own.
    ///
    /// It counts wherever the page was, so the debt stays while the noise does.
    pub fn handle_stray_in_tail(&mut self) {
        self.debt_pages = (self.debt_pages + PAGES_PER_STRAY).min(MAX_DEBT_PAGES);
    }

    /// Whether the guest reads its sequences at random too often for a hard disk.
    pub fn distrusts_sequences(&self) -> bool {
        self.debt_pages > TOLERATED_DEBT_PAGES
    }

    /// Whether `page` is far enough into a sequence for a seek to be hidden.
    pub fn suits_hdd(&self, page: Page, journal: &Journal, disks: Disks) -> bool {
        let hides_seek = |depth| depth >= MAX_DEPTH_PAGES || self.pace * depth > disks.hdd_latency;
        !self.distrusts_sequences()
            && journal.history[page].depth_pages().is_some_and(hides_seek)
            && Key::of(page, journal).is_within(disks.hdd_share)
    }

    pub fn arrange(
        &mut self,
        pages: &[Page],
        journal: &Journal,
        disks: Option<Disks>,
        out: &mut Layout,
    ) {
        let mut victims = std::mem::take(&mut self.victims);
        victims.clear();
        victims.extend(pages.iter().enumerate().map(|(arrival, &page)| Victim {
            key: Key::of(page, journal),
            arrival,
            page,
        }));
        victims.sort_unstable_by_key(|victim| victim.key);

        // Most of a small batch will do: the next batch continues it in the log.
        let min_piece_pages = MIN_PIECE_PAGES.min(pages.len() / 2 + 1);
        let suits_hdd = |page| disks.is_some_and(|disks| self.suits_hdd(page, journal, disks));
        for piece in victims.chunk_by_mut(|a, b| a.key.is_followed_by(b.key)) {
            if runs_downward(piece) {
                piece.reverse();
            }
            let pages = piece.iter().map(|victim| victim.page);
            if pages.clone().filter(|&page| suits_hdd(page)).count() >= min_piece_pages {
                out.hdd
                    .extend(pages.clone().filter(|&page| suits_hdd(page)));
                out.ssd.extend(pages.filter(|&page| !suits_hdd(page)));
            } else {
                out.ssd.extend(pages);
            }
        }
        self.victims = victims;
    }
}

/// Whether a piece that is sorted by address mostly arrived from its top.
fn runs_downward(piece: &[Victim]) -> bool {
    let (low, high) = piece.split_at(piece.len() / 2);
    let falling = low
        .iter()
        .zip(high)
        .filter(|(low, high)| low.arrival > high.arrival);
    !piece[0].key.in_journal && falling.count() > low.len() / 2
}
