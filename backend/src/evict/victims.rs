//! Chooses victims, protects them, and takes them past the VMM's I/O barrier.
//!
//! Protection stops the CPU but not a device: a direct read that began earlier would land in a page
//! that has been stored and punched. So a dirty victim is ready only after a barrier that was asked
//! for after it was protected. A clean one has been protected ever since it came in.

use std::collections::VecDeque;
use std::io;
use std::mem;
use std::time::Duration;

use ebb_policy::replacement::Arrival;
use ebb_policy::{Page, PageRange, Time};
use ebb_protocol::plugin::Order;
use foldhash::HashSet;

use super::spare;
use crate::sabotage::{crash_point, is_taken_out};
use crate::sys::clock::now;
use crate::vm::books::Books;
use crate::vm::ledger::{Ledger, PageState};
use crate::vm::session::Session;

/// The most victims to have in hand beyond the reserve.
const MAX_BACKLOG_PAGES: u64 = 16_384;

/// How many are chosen under one hold of the lock.
const CHOOSE_STEP_PAGES: u64 = 512;

/// How often to ask whether what pinned a VM has gone.
const RECHECK_PERIOD: Duration = Duration::from_secs(1);

const MAX_OBSTACLE_CHARS: usize = 512;

#[derive(Default)]
pub struct Victims {
    /// Every page in the lists below. One that was written to stays listed, and must not be chosen
    /// again until it is off: its old barrier would vouch for its new protection.
    listed: HashSet<Page>,
    protected: Vec<Page>,
    /// Those that wait for barrier number `barriers`, if it is pending.
    waiting: Option<Vec<Page>>,
    ready: VecDeque<Page>,
    barriers: u64,
    last_asked: Time,
    found_none: bool,
}

impl Victims {
    /// Keeps enough victims on their way to being ready.
    pub fn replenish(&mut self, session: &Session) -> io::Result<()> {
        self.collect_barrier(session);
        let mut books = session.vm.books.lock();
        if books.holds.any() {
            self.release(&mut books);
        }
        let reserve = if books.pressure() > 0 {
            books.marks.reserve_pages()
        } else {
            0
        };
        let wanted = books.excess().min(MAX_BACKLOG_PAGES);
        let listed = self.listed.len() as u64;
        // Choosing many at a time lets one barrier cover them.
        let is_short =
            wanted > 0 && listed < wanted.min(2 * books.marks.batch_pages()) + reserve / 2;
        let must_recheck = books.holds.pinned.is_some() && now() - self.last_asked > RECHECK_PERIOD;
        drop(books);
        self.found_none = false;
        let mut missing = if is_short {
            wanted + reserve - listed
        } else {
            0
        };
        while missing > 0 && !self.found_none {
            let count = missing.min(CHOOSE_STEP_PAGES);
            self.choose(session, count)?;
            missing -= count;
        }
        // The first barrier is asked for at once, so that a VM that cannot be paged says so early.
        if self.waiting.is_none()
            && (!self.protected.is_empty() || must_recheck || self.barriers == 0)
        {
            self.ask_for_barrier(session)?;
        }
        Ok(())
    }

    fn choose(&mut self, session: &Session, count: u64) -> io::Result<()> {
        let (mut books, now) = (session.vm.books.lock(), now());
        let (mut picked, mut dirty) = (Vec::new(), Vec::new());
        books
            .replacement
            .pick_victims(usize::try_from(count).unwrap_or(0), now, &mut picked);
        self.found_none = picked.is_empty();
        for page in picked {
            let is_clean = books.ledger.entry(page).is_some();
            if self.listed.contains(&page) || !books.ledger.choose(page) {
                books
                    .replacement
                    .admit(page, Arrival::Rescued, is_clean, now);
                continue;
            }
            self.listed.insert(page);
            if is_clean {
                self.ready.push_back(page)
            } else {
                dirty.push(page)
            }
        }
        drop(books);
        self.protected.extend(&dirty);
        dirty.sort_unstable();
        PageRange::runs(&dirty).try_for_each(|run| session.memory.protect(run))?;
        crash_point!("evict-protected");
        Ok(())
    }

    fn ask_for_barrier(&mut self, session: &Session) -> io::Result<()> {
        self.barriers += 1;
        self.last_asked = now();
        if is_taken_out!("barrier") {
            self.ready.extend(self.protected.drain(..));
            return Ok(());
        }
        self.waiting = Some(mem::take(&mut self.protected));
        session.channel.send(&Order::Barrier { id: self.barriers })
    }

    fn collect_barrier(&mut self, session: &Session) {
        let outcome = session
            .barrier
            .lock()
            .take()
            .filter(|(id, _)| *id == self.barriers);
        let Some((_, obstacle)) = outcome else {
            return;
        };
        self.ready.extend(self.waiting.take().into_iter().flatten());
        let obstacle: Option<String> =
            obstacle.map(|text| text.chars().take(MAX_OBSTACLE_CHARS).collect());
        let name = session.vm.name();
        let mut books = session.vm.books.lock();
        if let Some(cause) = &obstacle {
            self.release(&mut books);
            session.bell.ring();
            if books.holds.pinned.is_none() {
                tracing::warn!(vm = name.as_str(), cause, "holding this VM resident");
            }
        }
        books.holds.pinned = obstacle;
    }

    /// Lets every victim stay.
    fn release(&mut self, books: &mut Books) {
        let waiting = self.waiting.iter_mut().flat_map(|pages| pages.drain(..));
        let mut pages: Vec<Page> = self
            .ready
            .drain(..)
            .chain(waiting)
            .chain(self.protected.drain(..))
            .collect();
        self.listed.clear();
        pages.retain(|page| books.ledger.state(*page) == PageState::Victim);
        spare(books, pages);
    }

    /// Up to `count` ready pages that are still victims, in the order in which they were chosen.
    pub fn take_ready(&mut self, count: u64, ledger: &Ledger) -> Vec<Page> {
        let mut taken = Vec::new();
        while (taken.len() as u64) < count
            && let Some(page) = self.ready.pop_front()
        {
            self.listed.remove(&page);
            taken.extend((ledger.state(page) == PageState::Victim).then_some(page));
        }
        taken
    }

    /// Whether the last search found no victim, and none is on its way.
    pub fn is_exhausted(&self) -> bool {
        self.found_none && self.listed.is_empty()
    }
}
