//! Checks that the guest wants what is read ahead, by cutting a read short now and then.

/// One read in this many is a probe. It costs a fault if the guest goes on.
const READS_PER_PROBE: usize = 24;
/// The same at first, and after two probes in a row have had no answer. Each answer doubles it.
const READS_PER_EARLY_PROBE: usize = 3;
/// Until then no more than this is read ahead.
const MAX_EARLY_PAGES: usize = 7;
/// A prime that spreads the probes over all offsets.
const STEP: usize = 37;
/// Of the last eight probes, this many must have been answered for reads to count as accurate.
const ACCURATE_ANSWERS: u32 = 7;

#[derive(Debug)]
pub(super) struct Probes {
    /// How many reads there have been since the last probe, and how many the next waits for.
    reads: usize,
    interval: usize,
    probes: usize,
    /// How many runs have begun since a probe, if no run has gone on since.
    waited_runs: Option<usize>,
    /// How many runs other vCPUs have lately begun between two faults of one run.
    patience_runs: usize,
    /// One bit for each recent probe that the guest has gone beyond.
    answers: u8,
}

impl Default for Probes {
    fn default() -> Self {
        Self {
            reads: 0,
            interval: READS_PER_EARLY_PROBE,
            probes: 0,
            waited_runs: None,
            patience_runs: 0,
            answers: u8::MAX,
        }
    }
}

impl Probes {
    /// The most pages that the probes so far justify reading ahead.
    pub fn most_pages(&self) -> usize {
        match self.interval {
            READS_PER_EARLY_PROBE => MAX_EARLY_PAGES,
            _ => usize::MAX,
        }
    }

    /// Counts a read of `pages`, and gives the smaller number to read if it is to be a probe.
    pub fn cut(&mut self, pages: usize) -> Option<usize> {
        self.reads += usize::from(pages > 0);
        if pages == 0 || self.reads < self.interval {
            return None;
        }
        (self.reads, self.probes) = (0, self.probes.wrapping_add(1));
        self.waited_runs.get_or_insert(0);
        Some(self.probes.wrapping_mul(STEP) % pages)
    }

    pub fn handle_outcome(&mut self, is_answered: bool) {
        self.answers = self.answers << 1 | u8::from(is_answered);
        if is_answered {
            self.interval = READS_PER_PROBE.min(2 * self.interval);
        } else if self.answers.trailing_zeros() >= 2 {
            self.interval = READS_PER_EARLY_PROBE;
        }
    }

    pub fn handle_first_fault(&mut self) {
        self.waited_runs = self.waited_runs.map(|runs| runs.saturating_add(1));
    }

    /// A run has gone on, after `newer_runs` others had begun.
    pub fn handle_later_fault(&mut self, newer_runs: usize) {
        self.waited_runs = None;
        self.patience_runs = newer_runs.max(self.patience_runs.saturating_sub(1));
    }

    /// Whether a probe's answer is overdue. Nothing is read ahead then, until some run goes on.
    pub fn is_suspended(&self) -> bool {
        self.waited_runs > Some(self.patience_runs)
    }

    /// Whether the guest uses nearly all that is read ahead.
    pub fn is_accurate(&self) -> bool {
        self.answers.count_ones() >= ACCURATE_ANSWERS
    }
}
