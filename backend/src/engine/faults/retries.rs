//! Pages that could not be loaded. Their waiters are woken after a pause, fault again, and so retry.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use ebb_policy::{Page, PageRange, Time};

/// The pause is half as long as the page has been failing, within these bounds.
const PAUSES: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(1));

/// A page that has not failed again this long after its waiters were woken is wanted no more, or is
/// being read.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(3);

struct Failing {
    /// When it was first waited for.
    since: Time,
    /// How often it has read wrong.
    wrong_reads: u8,
    due: Time,
    is_pausing: bool,
}

#[derive(Default)]
pub struct Retries {
    pages: HashMap<Page, Failing>,
    alarms: BTreeSet<(Time, Page)>,
    pausing: usize,
}

impl Retries {
    /// Notes a failure of a page that has been wanted `since`. Returns how often it has read wrong.
    pub fn add(&mut self, page: Page, since: Time, is_wrong: bool, now: Time) -> u8 {
        let (since, wrong_reads) = self
            .take(page)
            .map_or((since, 0), |it| (it.since, it.wrong_reads));
        let wrong_reads = wrong_reads.saturating_add(is_wrong.into());
        let failing = Failing {
            since,
            wrong_reads,
            due: now + ((now - since) / 2).clamp(PAUSES.0, PAUSES.1),
            is_pausing: true,
        };
        self.put(page, failing);
        wrong_reads
    }

    /// Since when a page that keeps failing has been wanted.
    pub fn since(&self, page: Page) -> Option<Time> {
        self.pages.get(&page).map(|failing| failing.since)
    }

    /// The page has loaded.
    pub fn remove(&mut self, page: Page) {
        self.take(page);
    }

    pub fn cancel(&mut self, pages: PageRange) {
        let gone = Vec::from_iter(
            self.pages
                .keys()
                .copied()
                .filter(|page| pages.contains(*page)),
        );
        gone.into_iter().for_each(|page| self.remove(page));
    }

    pub fn is_empty(&self) -> bool {
        self.pages.is_empty()
    }

    pub fn is_pausing(&self) -> bool {
        self.pausing > 0
    }

    pub fn next_due(&self) -> Option<Time> {
        self.alarms.first().map(|(due, _)| *due)
    }

    /// The next page whose waiters are to be woken.
    pub fn poll_wake(&mut self, now: Time) -> Option<Page> {
        while let Some(&(_, page)) = self.alarms.first().filter(|(due, _)| *due <= now) {
            if let Some(mut failing) = self.take(page).filter(|failing| failing.is_pausing) {
                (failing.due, failing.is_pausing) = (now + FORGOTTEN_AFTER, false);
                self.put(page, failing);
                return Some(page);
            }
        }
        None
    }

    fn put(&mut self, page: Page, failing: Failing) {
        self.alarms.insert((failing.due, page));
        self.pausing += usize::from(failing.is_pausing);
        self.pages.insert(page, failing);
    }

    fn take(&mut self, page: Page) -> Option<Failing> {
        let failing = self.pages.remove(&page)?;
        self.alarms.remove(&(failing.due, page));
        self.pausing -= usize::from(failing.is_pausing);
        Some(failing)
    }
}
