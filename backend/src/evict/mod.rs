//! The thread that takes one VM's pages out of RAM, and looks after their records.

mod batch;
mod migrate;
mod remote;
mod sample;
mod store;
mod upkeep;
mod victims;

use std::io;
use std::thread;
use std::time::Duration;

use ebb_policy::replacement::Arrival;
use ebb_policy::{Page, PageRange, Time};

use self::batch::Batch;
use self::migrate::Migration;
use self::victims::Victims;
use crate::sabotage::crash_point;
use crate::state::place::Entry;
use crate::sys::buffer::Buffer;
use crate::sys::clock::now;
use crate::tiers::remote::vault::ValueId;
use crate::vm::books::Books;
use crate::vm::ledger::PageState;
use crate::vm::session::Session;

/// How often the thread looks at the books unasked, while it has recently had work and otherwise.
const ALERT_PERIOD: Duration = Duration::from_millis(10);
const IDLE_PERIOD: Duration = Duration::from_secs(1);

/// How long less than a batch of excess is left resident.
const REMAINDER_WAIT: Duration = Duration::from_millis(100);

/// How long to wait after nothing could be stored.
const TROUBLE_PAUSE: Duration = Duration::from_millis(50);

/// Punching holds up faults on the same memfd, so a long run is punched in parts.
const MAX_PUNCH_PAGES: usize = 128;

pub struct Evictor<'a> {
    session: &'a Session,
    victims: Victims,
    /// The records in hand. Like `segment`, it has a fixed size: eviction never asks for more memory
    /// because memory is short.
    batch: Batch,
    segment: Buffer,
    last_batch: Time,
    migration: Migration,
    /// Starts anywhere, so that no session repeats an earlier one's versions.
    last_version: u64,
    remote_turn: usize,
}

impl<'a> Evictor<'a> {
    pub fn new(session: &'a Session) -> io::Result<Self> {
        Ok(Self {
            session,
            victims: Victims::default(),
            batch: Batch::new(),
            segment: Buffer::new(store::SEGMENT_BYTES),
            last_batch: Time::default(),
            migration: Migration::default(),
            last_version: u64::from_ne_bytes(crate::sys::random()?) >> 1,
            remote_turn: 0,
        })
    }

    pub fn run(mut self) -> io::Result<()> {
        let mut last_work = Time::default();
        while !self.session.has_ended() {
            sample::sample(self.session)?;
            self.victims.replenish(self.session)?;
            if self.evict_batch()? | self.keep_up()? | self.migrate()? {
                last_work = now();
            } else {
                let is_alert = now() - last_work < IDLE_PERIOD;
                thread::park_timeout(if is_alert { ALERT_PERIOD } else { IDLE_PERIOD });
            }
        }
        Ok(())
    }

    /// Stores and punches victims that are past their barrier. Returns whether there were any.
    fn evict_batch(&mut self) -> io::Result<bool> {
        let mut books = self.session.vm.books.lock();
        // Small batches make small writes, so what is left over waits a while for more.
        let is_due = books.needs_evictor()
            || books.reclaim_pages > 0
            || now() - self.last_batch > REMAINDER_WAIT;
        let count = books.excess().min(books.marks.batch_pages()) * u64::from(is_due);
        let victims = self.victims.take_ready(count, &books.ledger);
        if victims.is_empty() {
            self.wind_down(&mut books);
            return Ok(false);
        }
        self.last_batch = now();
        let disks = self.disks(&books);
        let (clean, mut dirty): (Vec<Page>, Vec<Page>) = victims
            .into_iter()
            .partition(|page| store::keeps_copy(&books, *page, disks));
        let evicted_before = books.counts.evicted_pages;
        drop(books);

        crash_point!("evict-drained");
        self.punch(clean.into_iter().map(|page| (page, None, None)))?;
        let filled = self.batch.encode(self.session, &dirty)?;
        self.punch(
            filled
                .into_iter()
                .map(|(page, word)| (page, Some(Entry::Filled(word)), None)),
        )?;
        let trouble = self.store_victims()?;
        let mut disks = self.session.vm.tiers.disks().into_iter();
        let awaits_cleaning =
            trouble.is_some() && disks.any(|disk| disk.owner_to_clean().is_some());

        let mut books = self.session.vm.books.lock();
        dirty.retain(|page| books.ledger.state(*page) == PageState::Victim);
        spare(&mut books, dirty);
        let is_stuck = trouble.is_some() && books.counts.evicted_pages == evicted_before;
        // Trouble lifts the VM's limit, and a log that only needs cleaning is no reason for that.
        self.report(&mut books, trouble.filter(|_| is_stuck || !awaits_cleaning));
        drop(books);
        if is_stuck {
            thread::sleep(TROUBLE_PAUSE);
        }
        Ok(true)
    }

    /// With no victim ready: ends a reclaim that can get no further, and trouble that is over.
    fn wind_down(&self, books: &mut Books) {
        if books.excess() == 0 {
            books.store_trouble = None;
        }
        if books.excess() == 0 || self.victims.is_exhausted() {
            books.reclaim_pages = 0;
        }
    }

    fn report(&self, books: &mut Books, trouble: Option<String>) {
        if let (None, Some(cause)) = (&books.store_trouble, &trouble) {
            tracing::warn!(vm = self.session.vm.id().0, cause, "pages stay resident");
            self.session.bell.ring();
        }
        books.store_trouble = trouble;
    }

    /// Publishes each victim's new entry and remote copy, or keeps its old one, and punches it out. A
    /// page that was written or discarded meanwhile is no victim any more, and its new entry is freed.
    fn punch(
        &self,
        victims: impl Iterator<Item = (Page, Option<Entry>, Option<ValueId>)>,
    ) -> io::Result<()> {
        let mut books = self.session.vm.books.lock();
        let mut pages = Vec::new();
        for (page, new, replica) in victims {
            let is_victim = books.ledger.state(page) == PageState::Victim;
            if is_victim && !books.holds.any() && books.ledger.begin_punch(page, new).is_ok() {
                books.counts.clean_evicted_pages += u64::from(new.is_none());
                if let Some(replica) = replica {
                    books.ledger.set_replica(page, Some(replica.version));
                }
                pages.push(page);
            } else {
                new.into_iter()
                    .for_each(|entry| books.ledger.free(page, entry));
                books.ledger.replicas.condemn(replica);
                spare(&mut books, is_victim.then_some(page));
            }
        }
        drop(books);
        pages.sort_unstable();
        for part in pages.chunks(MAX_PUNCH_PAGES) {
            crash_point!("evict-published");
            PageRange::runs(part).try_for_each(|run| self.session.memory.punch(run))?;
            crash_point!("evict-punched");
            self.finish_punch(part)?;
        }
        Ok(())
    }

    fn finish_punch(&self, pages: &[Page]) -> io::Result<()> {
        let mut books = self.session.vm.books.lock();
        pages
            .iter()
            .for_each(|page| books.ledger.finish_punch(*page));
        books.counts.evicted_pages += pages.len() as u64;
        books.reclaim_pages = books.reclaim_pages.saturating_sub(pages.len() as u64);
        let resident = books.ledger.resident_pages();
        books.marks.handle_eviction(resident);
        let is_awaited = books.wants_room || books.holds.any();
        let waiters = std::mem::take(&mut books.punch_waiters);
        drop(books);
        if is_awaited {
            self.session.bell.ring();
        }
        waiters
            .into_iter()
            .try_for_each(|page| self.session.memory.wake(PageRange::new(page, 1)))
    }
}

/// Lets victims stay.
fn spare(books: &mut Books, victims: impl IntoIterator<Item = Page>) {
    let now = now();
    for page in victims {
        let is_clean = books.ledger.spare(page);
        books
            .replacement
            .admit(page, Arrival::Rescued, is_clean, now);
    }
}
