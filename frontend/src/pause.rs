//! Discards of evicted pages that reach the daemon in batches.
//!
//! While the daemon has paused, it brings no page in, so a hole stays a hole and whatever touches it waits.
//! Nothing can then tell whether its discard has been carried out. The daemon is told of them all before it
//! goes on, and so is its successor, which starts paused. Only a front end that dies with the VMM may do this.

use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ebb_protocol::plugin::{MAX_SPANS, Message, Span};

use crate::erasures::add_page;
use crate::service::{Connection, Service};
use crate::{Error, Vmm};

/// The guest's faults wait this long.
const LENGTH: Duration = Duration::from_millis(1);

/// A pause is asked for after so many discards of single holes, each within the gap of the last.
const RUN_PAGES: u32 = 16;
const RUN_GAP: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub struct Pause(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    /// When it is to end, if the daemon has paused.
    end: Option<Instant>,
    /// From when the daemon is first told, the list must not grow.
    is_ending: bool,
    deferred: Vec<Span>,
    run_pages: u32,
    last_hole: Option<Instant>,
}

impl Pause {
    /// Takes the discard of the page at `start`, if the daemon has paused and that is a hole.
    pub fn defer(&self, start: u64, is_hole: impl Fn() -> bool) -> bool {
        let mut state = self.lock();
        let may_wait = state.end.is_some() && !state.is_ending && is_hole();
        if may_wait {
            add_page(&mut state.deferred, start);
        }
        may_wait
    }

    /// A hole is to be discarded with no pause. Returns whether one would pay.
    pub fn count_hole(&self) -> bool {
        let (mut state, now) = (self.lock(), Instant::now());
        let last = state.last_hole.replace(now);
        let goes_on = last.is_some_and(|last| now - last < RUN_GAP);
        state.run_pages = if goes_on {
            state.run_pages.saturating_add(1)
        } else {
            0
        };
        state.run_pages >= RUN_PAGES
    }

    pub fn time_left(&self) -> Option<Duration> {
        Some(self.lock().end?.saturating_duration_since(Instant::now()))
    }

    /// No discard waits any more, or the VM is detached, which it is only with no page stored.
    pub fn clear(&self) {
        let mut state = self.lock();
        (state.end, state.is_ending) = (None, false);
        state.deferred.clear();
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<V: Vmm> Service<V> {
    pub fn is_paused(&self) -> bool {
        self.frontend.pause.time_left().is_some()
    }

    pub fn begin_pause(&mut self, connection: &mut Connection) -> Result<(), Error> {
        let answer = self.call(connection, Message::Pause);
        let mut state = self.frontend.pause.lock();
        match answer {
            Ok(()) if !connection.detached => state.end = Some(Instant::now() + LENGTH),
            _ => state.run_pages = 0,
        }
        answer
    }

    /// The daemon goes on only once it has answered for every discard, so none is repeated after the guest
    /// has used its page again.
    pub fn end_pause(&mut self, connection: &mut Connection) -> io::Result<()> {
        let mut state = self.frontend.pause.lock();
        if state.end.is_none() {
            return Ok(());
        }
        state.is_ending = true;
        let deferred = state.deferred.clone();
        drop(state);
        for spans in deferred.chunks(MAX_SPANS) {
            let answer = self.call(connection, Message::Discards(spans.into()));
            answer.map_err(io::Error::other)?;
        }
        self.frontend.pause.clear();
        connection.link.channel.send(&Message::Resume)
    }
}
