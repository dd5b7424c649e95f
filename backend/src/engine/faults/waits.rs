//! Which stored pages the guest is waiting for, and how much time it has lost.

use std::time::Duration;

use ebb_policy::pager::Fault;
use ebb_policy::{Page, PageRange, Time};

use crate::engine::vm::Vm;
use crate::sys::clock::now;

/// An estimate of what a fault costs before the daemon reads it and after the daemon wakes it.
const UNSEEN_COST: Duration = Duration::from_micros(10);

/// A long stall is reported while it lasts.
const REPORT_PERIOD: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Waits {
    faults: Vec<Fault>,
    /// Their pages that only a hint has named. No VM is stopped for one of those.
    guesses: Vec<Page>,
    /// From when on the current stall has not been counted.
    since: Option<Time>,
    unseen: Duration,
}

impl Waits {
    pub fn add(&mut self, fault: Fault, is_guess: bool, vm: &Vm) {
        if self.since.is_none() {
            (self.since, self.unseen) = (Some(now()), UNSEEN_COST);
        }
        if self.find(fault.page).is_none() {
            self.faults.push(fault);
            self.guesses.extend(is_guess.then_some(fault.page));
        }
        if !is_guess {
            self.guesses.retain(|page| *page != fault.page);
            // Noted now, since starting the read may block this thread.
            vm.monitor().begin_wait(fault);
        }
    }

    /// Forgets the wait for `page`, if it is only a guess.
    pub fn drop_guess(&mut self, page: Page) {
        if self.guesses.contains(&page) {
            self.remove(PageRange::new(page, 1));
        }
    }

    /// The first fault that waits for `page`.
    pub fn find(&self, page: Page) -> Option<&Fault> {
        self.faults.iter().find(|fault| fault.page == page)
    }

    pub fn remove(&mut self, pages: PageRange) {
        self.faults.retain(|fault| !pages.contains(fault.page));
        self.guesses.retain(|page| !pages.contains(*page));
    }

    /// Counts the time lost so far. A guest that `waits_for_room` is stalled too.
    pub fn count_stall(&mut self, vm: &Vm, waits_for_room: bool) {
        let goes_on = waits_for_room || !self.faults.is_empty();
        let Some(since) = self.since else {
            self.since = goes_on.then(now);
            return;
        };
        let now = now();
        if !goes_on || now - since >= REPORT_PERIOD {
            let lost = now - since + std::mem::take(&mut self.unseen);
            vm.pager().count_stall(lost);
            let real = self
                .faults
                .iter()
                .filter(|it| !self.guesses.contains(&it.page));
            let oldest = real.min_by_key(|fault| fault.read_at);
            vm.monitor().set_oldest_wait(oldest.copied());
            self.since = goes_on.then_some(now);
        }
    }

    pub fn next_due(&self) -> Option<Time> {
        self.since.map(|since| since + REPORT_PERIOD)
    }
}
