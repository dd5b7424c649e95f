//! Discards of single pages that do not wait for the daemon.
//!
//! A balloon discards page by page, and a round trip for each would stall the VMM for seconds. So in such
//! a burst a resident page is only overwritten with zeros, which is all that the VMM can observe of a
//! discard. The daemon is told in batches, and evicts those pages as it does any other. A report that is
//! late, wrong or lost can therefore harm no data.

use std::fs::File;
use std::mem;
use std::os::unix::fs::FileExt;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ebb_protocol::plugin::{HUGE_PAGE_BYTES, Span};

use crate::guest_ram::PAGE_BYTES;

/// After each so many slow discards of one page, the daemon is asked whether it takes erasures.
const BURST_PAGES: u32 = 64;

const REPORT_PERIOD: Duration = Duration::from_millis(10);

/// A burst is over after this long without an erasure.
const BURST_GAP: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Erasures {
    /// The VMM's `/proc/PID/mem`. A write to it fails where it would have to wait for a fault.
    memory: Option<File>,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    slow_discards: u32,
    burst: Option<Burst>,
    unreported: Vec<Span>,
}

#[derive(Clone, Copy, Debug)]
struct Burst {
    next_report: Instant,
    end: Instant,
}

/// What has become of a discard of one page.
pub enum Outcome {
    Erased,
    /// The daemon must do it.
    Left,
    /// The same, and a burst may have begun.
    LeftInBurst,
}

/// Adds the page at `start` to the last span if it lies next to that, up to the size of a block.
pub fn add_page(spans: &mut Vec<Span>, start: u64) {
    let len = PAGE_BYTES;
    let touches = |it: &&mut Span| {
        it.len < HUGE_PAGE_BYTES && (it.start + it.len == start || start + len == it.start)
    };
    match spans.last_mut().filter(touches) {
        Some(last) => (last.start, last.len) = (last.start.min(start), last.len + len),
        None => spans.push(Span { start, len }),
    }
}

impl Erasures {
    pub fn new(memory: Option<File>) -> Self {
        Self {
            memory,
            state: Mutex::default(),
        }
    }

    /// Takes the page at `start` of the VM's memory, which the VMM has at `address`.
    pub fn erase(&self, start: u64, address: u64) -> Outcome {
        static ZEROS: [u8; 4096] = [0; 4096];
        let Some(memory) = &self.memory else {
            return Outcome::Left;
        };
        let mut state = self.lock();
        if state.burst.is_none() {
            state.slow_discards = (state.slow_discards + 1) % BURST_PAGES;
            return match state.slow_discards {
                0 => Outcome::LeftInBurst,
                _ => Outcome::Left,
            };
        }
        if memory.write_all_at(&ZEROS, address).is_err() {
            return Outcome::Left;
        }
        add_page(&mut state.unreported, start);
        Outcome::Erased
    }

    /// The daemon has said whether it would evict erased pages.
    pub fn set_welcome(&self, is_welcome: bool) {
        let now = Instant::now();
        self.lock().burst = is_welcome.then_some(Burst {
            next_report: now + REPORT_PERIOD,
            end: now + BURST_GAP,
        });
    }

    /// How long it is until [`Self::poll_report`] may have something.
    pub fn time_to_report(&self) -> Option<Duration> {
        let due = self.lock().burst?.next_report;
        Some(due.saturating_duration_since(Instant::now()))
    }

    /// The pages to report now.
    pub fn poll_report(&self) -> Vec<Span> {
        let (mut state, now) = (self.lock(), Instant::now());
        match &mut state.burst {
            Some(burst) if now < burst.next_report => return Vec::new(),
            Some(burst) if now < burst.end => burst.next_report = now + REPORT_PERIOD,
            burst => *burst = None,
        }
        mem::take(&mut state.unreported)
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
