//! Punches pages out, and sees to it that a punch which leaves no hole is never silent.

use std::io;

use ebb_policy::PageRange;

use super::holds::Hold;
use super::session::Session;
use crate::problems::{Finding, NOTICE};
use crate::sys::clock::now;

impl Session {
    /// A victim that stays has been zeroed, and the guest may have read it already.
    pub(super) fn punch_victims(&self, pages: PageRange) -> io::Result<()> {
        if self.memory.punch(pages)? {
            return Ok(());
        }
        self.stop_vm(&format!(
            "evicting page {} left zeros and no hole, because it was in a huge page that the daemon did \
             not know of, or something else maps its memory",
            pages.start.0
        ))
    }

    /// A discarded page that stays is zero, as it should be. But its neighbours must not be punched alone.
    pub(super) fn punch_discarded(&self, pages: PageRange) -> io::Result<()> {
        if self.memory.punch(pages)? {
            return Ok(());
        }
        for run in self.memory.present(pages)? {
            self.vm.pager().handle_failed_discard(run, now());
        }
        // A mapping that has no userfaultfd may fill a hole at any time.
        let holds = [Hold::Shared, Hold::Inherited, Hold::Detaching];
        if !holds.into_iter().any(|hold| self.vm.has_hold(hold)) {
            let cause =
                "a discard left no hole, so it has a huge page that the daemon did not know of";
            let remedy = "no data was lost, but please report this with the daemon's log";
            let finding = Finding::warning("punch_failed", cause, remedy);
            finding.of_vm(&self.vm.record()).lasting(NOTICE).raise();
        }
        Ok(())
    }
}
