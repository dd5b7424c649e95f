//! Brings a waking VM's working set back, between its faults.

use std::time::Duration;

use ebb_policy::Time;

use super::FaultThread;
use crate::store::reader::Wanted;
use crate::sys::clock::now;

/// How often a sweep that waits for room, or for its reads, looks again.
const PERIOD: Duration = Duration::from_millis(1);

impl FaultThread<'_> {
    /// Returns whether any loads have begun.
    pub(super) fn warm_some(&mut self) -> bool {
        if !self.is_warming || self.reader.has_backlog() {
            return false;
        }
        let mut pager = self.session.vm.pager();
        let pages = pager.poll_warm(now());
        self.is_warming = pages.is_some();
        let wanted = Vec::from_iter(
            pages
                .into_iter()
                .flatten()
                .map(|it| Wanted::new(pager.map(), it)),
        );
        drop(pager);
        let has_begun = !wanted.is_empty();
        if has_begun {
            // It unmaps what has come so far.
            self.session.wake_evictor();
        }
        self.has_large_batches |= has_begun;
        self.reader.prefetch(wanted);
        has_begun
    }

    pub(super) fn next_warming(&self) -> Option<Time> {
        self.is_warming.then(|| now() + PERIOD)
    }
}
