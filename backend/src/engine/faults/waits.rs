//! Which stored pages the guest is waiting for, and how much time it has lost.

use std::mem;
use std::time::Duration;

use ebb_policy::cost::Stall;
use ebb_policy::pager::Fault;
use ebb_policy::{Page, PageRange, Time};

use crate::engine::vm::Vm;
use crate::sys::clock::now;

/// A long stall is reported while it lasts.
const REPORT_PERIOD: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Waits {
    faults: Vec<Fault>,
    /// Their pages that only a hint has named. No VM is stopped for one of those.
    guesses: Vec<Page>,
    stall: Stall,
    has_slept: bool,
    lacks_room: bool,
}

impl Waits {
    pub fn add(&mut self, fault: Fault, is_guess: bool, vm: &Vm) {
        if self.find(fault.page).is_none() {
            self.stall
                .handle_fault(mem::take(&mut self.has_slept), now());
            self.faults.push(fault);
            self.guesses.extend(is_guess.then_some(fault.page));
        }
        if !is_guess {
            self.guesses.retain(|page| *page != fault.page);
            // Noted now, since starting the read may block this thread.
            vm.monitor().begin_wait(fault);
        }
    }

    /// The thread has slept. Unless a read was under way, the next fault is what has woken it.
    pub fn note_sleep(&mut self) {
        self.has_slept = self.faults.is_empty();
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
        if self.faults.iter().any(|fault| pages.contains(fault.page)) {
            self.faults.retain(|fault| !pages.contains(fault.page));
            self.guesses.retain(|page| !pages.contains(*page));
            self.note_change();
        }
    }

    /// Counts the time lost so far. A guest that `lacks_room` is stalled too.
    pub fn count_stall(&mut self, vm: &Vm, lacks_room: bool) {
        if mem::replace(&mut self.lacks_room, lacks_room) != lacks_room {
            self.note_change();
        }
        if self
            .next_due()
            .is_none_or(|due| self.stall.goes_on() && now() < due)
        {
            return;
        }
        self.note_change();
        vm.pager().take_stall(&mut self.stall);
        let real = (self.faults.iter()).filter(|it| !self.guesses.contains(&it.page));
        let oldest = real.min_by_key(|fault| fault.read_at);
        vm.monitor().set_oldest_wait(oldest.copied());
    }

    pub fn next_due(&self) -> Option<Time> {
        self.stall.since().map(|since| since + REPORT_PERIOD)
    }

    fn note_change(&mut self) {
        let waiting = self.faults.len().try_into().unwrap_or(u32::MAX);
        self.stall.handle_change(waiting, self.lacks_room, now());
    }
}
