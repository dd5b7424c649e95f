//! Learns, for each pattern of history, how likely a page is to be touched in the next interval.
//!
//! Evicted pages teach as much as resident ones, since a touch of theirs is a fault. So the table
//! favours frequency on a skewed workload and recency on a drifting one, with nothing to tune.

use std::array;
use std::sync::LazyLock;

use super::history::{PATTERNS, Pattern};
use super::page_use::{GROUPS, Group, PageUses};

/// How many pages a pattern's chance is averaged over.
const WINDOW_PAGES: f64 = 1024.0;
/// How many pages the first guess counts for.
const GUESS_PAGES: f64 = 32.0;
/// How much recency adds to a chance: only enough to order patterns that measure alike.
const RECENCY_WEIGHT: f64 = 0.02;

#[derive(Clone, Copy, Debug)]
struct Estimate {
    chance: f64,
    pages: f64,
}

/// The highest worth that a victim may have.
#[derive(Clone, Copy, Debug, Default)]
pub struct Threshold(f64);

impl Threshold {
    pub const ANY: Self = Self(f64::INFINITY);
}

#[derive(Clone, Debug)]
pub struct Forecast {
    estimates: [Estimate; PATTERNS],
    /// What keeping a page of each group is expected to save, as of the last ranking.
    worth: [f64; GROUPS],
    /// From the least worth to the most.
    ranking: [Group; GROUPS],
}

impl Forecast {
    /// One that has learned nothing. The model checker makes millions, so it is ranked only once.
    pub fn new() -> Box<Self> {
        static FIRST: LazyLock<Box<Forecast>> = LazyLock::new(|| Box::new(Forecast::guess()));
        FIRST.clone()
    }

    fn guess() -> Self {
        let mut forecast = Self {
            estimates: array::from_fn(|pattern| Estimate {
                // Until they are measured, pages seen idle must go before pages not yet watched.
                chance: f64::from(u8::from(Pattern(pattern).ends_with_touch())),
                pages: GUESS_PAGES,
            }),
            worth: [0.0; GROUPS],
            ranking: array::from_fn(Group),
        };
        forecast.rank(0.0);
        forecast
    }

    pub fn learn(&mut self, pattern: Pattern, touched: bool) {
        let estimate = &mut self.estimates[pattern.0];
        estimate.pages = (estimate.pages + 1.0).min(WINDOW_PAGES);
        estimate.chance += (f64::from(u8::from(touched)) - estimate.chance) / estimate.pages;
    }

    /// How likely a page is to be touched in the next interval.
    pub fn chance(&self, pattern: Pattern) -> f64 {
        self.estimates[pattern.0].chance
    }

    /// How often it is touched in that time. Pages that look alike differ in that, and for rates that
    /// are spread exponentially the mean is the odds of a touch.
    pub fn touches(&self, pattern: Pattern) -> f64 {
        let chance = self.chance(pattern);
        chance / (1.0 - chance).max(WINDOW_PAGES.recip())
    }

    /// Brings the ranking up to date. A dirty page that is touched again saves a write too.
    pub fn rank(&mut self, dirty_premium: f64) {
        self.worth = array::from_fn(|group| {
            let (pattern, is_dirty) = (Group(group).pattern(), Group(group).is_dirty());
            let chance = self.estimates[pattern.0].chance + RECENCY_WEIGHT * pattern.recency();
            chance * if is_dirty { 1.0 + dirty_premium } else { 1.0 }
        });
        self.ranking
            .sort_by(|a, b| self.worth[a.0].total_cmp(&self.worth[b.0]));
    }

    pub fn is_under(&self, group: Group, threshold: Threshold) -> bool {
        self.worth[group.0] <= threshold.0
    }

    /// The highest threshold with at most `most` pages under it, raised until it has `least`.
    pub fn threshold(&self, least: usize, most: usize, uses: &PageUses) -> Threshold {
        let (mut threshold, mut under) = (Threshold::default(), 0);
        for &group in &self.ranking {
            let pages = uses.group_pages(group);
            if under >= least && under + pages > most {
                break;
            }
            if pages > 0 {
                under += pages;
                threshold = Threshold(self.worth[group.0]);
            }
        }
        threshold
    }
}
