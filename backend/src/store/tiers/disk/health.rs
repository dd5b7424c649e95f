//! How a disk's writes have gone: whether they fail, hang or have used up their budget.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ebb_policy::Time;
use ebb_policy::flash::WriteBudget;

use crate::store::Error;

/// How long a disk that failed a write is left alone: as long as it has been failing, within these bounds.
const BACKOFF: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(8));

/// A disk with a request this old takes no more but those of faults, so that it ties up no further thread.
pub const STALLED_AFTER: Duration = Duration::from_secs(2);

/// The time between two writes of one batch, in which the first one's pages leave RAM.
const WRITE_GAP: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Health {
    budget: Option<WriteBudget>,
    failure: Option<WriteFailure>,
    /// When each write in flight began.
    writes: Vec<Time>,
    last_write_end: Time,
    /// Those that have been given up, and are still in flight.
    pub unanswered_reads: usize,
}

/// Writes have failed, and none has worked since.
struct WriteFailure {
    since: Time,
    retry_at: Time,
    cause: Arc<io::Error>,
}

impl Health {
    pub fn set_budget(&mut self, daily_bytes: Option<u64>) {
        self.budget = daily_bytes.map(WriteBudget::new);
    }

    pub fn begin_write(&mut self, now: Time) {
        self.writes.push(now);
    }

    /// `outcome` is how many bytes were written.
    pub fn finish_write(&mut self, start: Time, outcome: io::Result<u64>, now: Time) {
        if let Some(at) = self.writes.iter().position(|began| *began == start) {
            self.writes.swap_remove(at);
        }
        self.last_write_end = now;
        let since = self.failure.take().map_or(now, |failure| failure.since);
        match (outcome, &mut self.budget) {
            (Ok(bytes), Some(budget)) => budget.spend(bytes, now),
            (Ok(_), None) => {}
            (Err(cause), _) => {
                self.failure = Some(WriteFailure {
                    since,
                    retry_at: now + (now - since).clamp(BACKOFF.0, BACKOFF.1),
                    cause: cause.into(),
                });
            }
        }
    }

    /// Whether a write is in flight, or the next one of the same batch may be about to begin.
    pub fn is_writing(&self, now: Time) -> bool {
        !self.writes.is_empty() || now - self.last_write_end < WRITE_GAP
    }

    pub fn write_blocker(&mut self, path: &Path, now: Time) -> Option<Error> {
        let failure = self.failure.as_ref().filter(|it| now < it.retry_at);
        let failure = failure.map(|it| Error::Write(path.into(), it.cause.clone()));
        self.stall(path, now)
            .or(failure)
            .or_else(|| self.spent_budget(path, now))
    }

    /// Says so if a request has been in flight for too long.
    pub fn stall(&self, path: &Path, now: Time) -> Option<Error> {
        let has_old_write = self.writes.iter().any(|start| now - *start > STALLED_AFTER);
        (has_old_write || self.unanswered_reads > 0).then(|| Error::Stalled(path.into()))
    }

    /// Says so if it may not be written to until more of the day has passed.
    pub fn spent_budget(&mut self, path: &Path, now: Time) -> Option<Error> {
        (!self.budget.as_mut()?.allows(now)).then(|| Error::BudgetSpent(path.into()))
    }
}
