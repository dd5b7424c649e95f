//! What a stream has fetched, until the guest has gone by it.

use std::mem;
use std::time::Duration;

use crate::{Page, Time};

/// A shorter stream is more likely an object than a scan.
const MIN_SCAN_PAGES: usize = 1024;

/// Pages, with whether each is same-filled.
pub type Batch = Vec<(Page, bool)>;

/// Pages that a scan has gone by.
#[derive(Debug)]
pub struct Passed {
    pub pages: Batch,
    /// Whether its faults were reported as reads.
    pub is_read: bool,
}

/// The guest is somewhere in `previous` until it faults in `current`.
#[derive(Debug, Default)]
pub struct Trail {
    previous: Batch,
    current: Batch,
    pages: usize,
    is_read: bool,
    extended: Time,
}

impl Trail {
    /// A fault has asked for the `next` batch.
    pub fn extend(&mut self, next: Batch, is_read: bool, now: Time) -> Option<Passed> {
        (self.pages, self.is_read, self.extended) = (self.pages + next.len(), is_read, now);
        let current = mem::replace(&mut self.current, next);
        if self.pages < MIN_SCAN_PAGES {
            self.previous.extend(current);
            return None;
        }
        let pages = mem::replace(&mut self.previous, current);
        Some(Passed { pages, is_read })
    }

    pub fn is_older_than(&self, age: Duration, now: Time) -> bool {
        self.pages > 0 && now - self.extended >= age
    }

    /// The guest has left the stream.
    pub fn end(&mut self) -> Option<Passed> {
        let Self {
            previous,
            current,
            pages,
            is_read,
            ..
        } = mem::take(self);
        (pages >= MIN_SCAN_PAGES).then(|| Passed {
            pages: [previous, current].concat(),
            is_read,
        })
    }
}
