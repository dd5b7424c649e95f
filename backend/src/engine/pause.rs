//! A plug-in may have the fault thread bring no page in for a moment, and collect discards of holes meanwhile.

use std::sync::atomic::{AtomicBool, Ordering};

use ebb_policy::Time;
use parking_lot::Mutex;

use super::session::Session;
use crate::sys::clock::now;

#[derive(Default)]
pub struct Pause {
    is_on: AtomicBool,
    changed_at: Mutex<Time>,
}

impl Pause {
    pub fn set(&self, is_on: bool) {
        if self.is_on() != is_on {
            *self.changed_at.lock() = now();
            self.is_on.store(is_on, Ordering::SeqCst);
        }
    }

    pub(super) fn is_on(&self) -> bool {
        self.is_on.load(Ordering::SeqCst)
    }

    /// Since when faults have been served without a break. A VMM that is stopped cannot end its pause.
    pub(super) fn serving_since(&self) -> Time {
        match self.is_on() {
            true => now(),
            false => *self.changed_at.lock(),
        }
    }
}

impl Session {
    pub fn end_pause(&self) {
        self.pause.set(false);
        self.wakeup.wake();
    }
}
