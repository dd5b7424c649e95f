//! Which copy of a page to read, and which pages to bring to flash in the background.
//!
//! After "Nswap2L", whose prefetch between tiers answers three questions: when, how many and which.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use crate::Page;

/// A place that holds a copy, as a reader sees it.
#[derive(Clone, Copy, Debug)]
pub struct Source {
    /// What a read has taken lately. Zero if that is not known.
    pub latency: Duration,
    /// The reader's own requests that it has yet to answer.
    pub in_flight: u32,
}

impl Source {
    /// Whether a new read is likely to end sooner here than at `other`. Reading by this rule spreads
    /// a burst over both.
    pub fn is_sooner_than(self, other: Self) -> bool {
        self.latency * (self.in_flight + 1) < other.latency * (other.in_flight + 1)
    }
}

/// When to bring pages to flash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum When {
    /// Not at all.
    Never,
    /// In every round.
    Always,
    /// In rounds in which the VM has evicted pages.
    Swapping,
    /// In the other rounds.
    Idle,
}

/// What the number of pages is a share of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Of {
    /// The pages evicted since the last round.
    Recent,
    /// All evicted pages.
    Stored,
}

/// Which pages go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Which {
    /// By page number, from where the last round stopped.
    RoundRobin,
    /// Any.
    Random,
    /// The least recently swapped.
    Oldest,
    /// The most recently swapped.
    Newest,
}

const WHENS: [(&str, When); 4] = [
    ("never", When::Never),
    ("always", When::Always),
    ("swapping", When::Swapping),
    ("idle", When::Idle),
];
const OFS: [(&str, Of); 2] = [("recent", Of::Recent), ("stored", Of::Stored)];
const WHICHES: [(&str, Which); 4] = [
    ("round-robin", Which::RoundRobin),
    ("random", Which::Random),
    ("lrs", Which::Oldest),
    ("mrs", Which::Newest),
];

/// How pages in remote RAM are brought to flash, written as `when=idle,amount=10%,of=stored,which=lrs`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TierPrefetch {
    when: When,
    percent: u8,
    of: Of,
    which: Which,
}

impl Default for TierPrefetch {
    fn default() -> Self {
        Self {
            when: When::Never,
            percent: 10,
            of: Of::Stored,
            which: Which::Oldest,
        }
    }
}

/// A page that could be brought to flash.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    /// Which page.
    pub page: Page,
    /// How many writes ago it was stored.
    pub age: u64,
}

impl TierPrefetch {
    /// How many pages to bring in a round, given how many were evicted since the last and in all.
    pub fn quota(self, recent_pages: u64, stored_pages: u64) -> u64 {
        let is_due = match self.when {
            When::Never => false,
            When::Always => true,
            When::Swapping => recent_pages > 0,
            When::Idle => recent_pages == 0,
        };
        let whole = if self.of == Of::Recent {
            recent_pages
        } else {
            stored_pages
        };
        u64::from(is_due) * (whole * u64::from(self.percent)).div_ceil(100)
    }

    /// Keeps the best `count` of `candidates`, which come in page order. `round` varies the random ones.
    pub fn select(self, candidates: &mut Vec<Candidate>, count: usize, round: u64) {
        match self.which {
            Which::RoundRobin => {}
            Which::Random => candidates
                .sort_by_key(|c| (u64::from(c.page.0) ^ round).wrapping_mul(0x9E37_79B9_7F4A_7C15)),
            Which::Oldest => candidates.sort_by_key(|c| std::cmp::Reverse(c.age)),
            Which::Newest => candidates.sort_by_key(|c| c.age),
        }
        candidates.truncate(count);
    }
}

fn parse_word<T: Copy>(words: &[(&str, T)], key: &str, given: &str) -> Result<T, String> {
    let found = words
        .iter()
        .find(|(word, _)| word.eq_ignore_ascii_case(given));
    found.map(|(_, value)| *value).ok_or_else(|| {
        let words: Vec<&str> = words.iter().map(|(word, _)| *word).collect();
        format!("`{key}` is one of {}, and not {given:?}", words.join(", "))
    })
}

fn word_for<T: PartialEq>(words: &[(&'static str, T)], value: &T) -> &'static str {
    words
        .iter()
        .find(|(_, other)| other == value)
        .map_or("", |(word, _)| word)
}

impl FromStr for TierPrefetch {
    type Err = String;

    /// What is left out keeps its default.
    fn from_str(text: &str) -> Result<Self, String> {
        let mut policy = Self::default();
        for setting in text.split(',') {
            let (key, value) = setting.split_once('=').unwrap_or((setting, ""));
            let value = value.trim();
            match &*key.trim().to_ascii_lowercase() {
                "when" => policy.when = parse_word(&WHENS, "when", value)?,
                "of" => policy.of = parse_word(&OFS, "of", value)?,
                "which" => policy.which = parse_word(&WHICHES, "which", value)?,
                "amount" => {
                    let percent = value
                        .trim_end_matches('%')
                        .parse()
                        .ok()
                        .filter(|n| (1..=100).contains(n));
                    policy.percent =
                        percent.ok_or(format!("`amount` is from 1% to 100%, and not {value:?}"))?;
                }
                _ => return Err(format!("{key:?} is none of when, amount, of and which")),
            }
        }
        Ok(policy)
    }
}

impl fmt::Display for TierPrefetch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (when, of) = (word_for(&WHENS, &self.when), word_for(&OFS, &self.of));
        write!(
            f,
            "when={when},amount={}%,of={of},which={}",
            self.percent,
            word_for(&WHICHES, &self.which)
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn policy(text: &str) -> TierPrefetch {
        text.parse().unwrap()
    }

    #[test]
    fn a_burst_spreads_over_two_sources_by_their_speed() {
        let source = |micros| Source {
            latency: Duration::from_micros(micros),
            in_flight: 0,
        };
        let (mut fast, mut slow) = (source(100), source(300));
        for _ in 0..40 {
            if fast.is_sooner_than(slow) {
                fast.in_flight += 1
            } else {
                slow.in_flight += 1
            }
        }
        assert_eq!((fast.in_flight, slow.in_flight), (30, 10));
    }

    #[test]
    fn the_quota_follows_when_and_how_many() {
        assert_eq!(
            policy("when=swapping,of=recent,amount=10%").quota(200, 5000),
            20
        );
        assert_eq!(policy("when=swapping,of=stored").quota(0, 5000), 0);
        assert_eq!(policy("when=idle,of=stored,amount=50").quota(0, 5000), 2500);
        assert_eq!(policy("when=idle").quota(1, 5000), 0);
        assert_eq!(policy("when=never").quota(0, 5000), 0);
    }

    #[test]
    fn each_order_picks_its_own_pages() {
        let first = |which: &str| {
            let ages = [5, 9, 1].into_iter().zip(0..);
            let mut found: Vec<_> = ages
                .map(|(age, n)| Candidate { page: Page(n), age })
                .collect();
            policy(which).select(&mut found, 1, 0);
            found[0].page.0
        };
        assert_eq!(
            ["which=round-robin", "which=LRS", "which=mrs"].map(first),
            [0, 1, 2]
        );
    }

    #[test]
    fn a_policy_reads_back_and_a_bad_one_names_its_fault() {
        let text = "when=always,amount=25%,of=recent,which=random";
        assert_eq!(policy(text).to_string(), text);
        for (bad, fault) in [
            ("when=often", "often"),
            ("amount=0", "1% to 100%"),
            ("speed=9", "speed"),
        ] {
            assert!(bad.parse::<TierPrefetch>().unwrap_err().contains(fault));
        }
    }
}
