//! Carries a batch of victims out of RAM. The modules beside this one store and move its records.

use std::io;

use ebb_policy::{Page, PageRange, Time};

use super::batch::Batch;
use super::migrate::Migration;
use super::spare;
use super::store::SEGMENT_BYTES;
use crate::sabotage::crash_point;
use crate::state::place::Entry;
use crate::sys::buffer::Buffer;
use crate::tiers::remote::vault::ValueId;
use crate::vm::ledger::PageState;
use crate::vm::session::Session;

/// Punching holds up faults on the same memfd, so a long run is punched in parts.
const MAX_PUNCH_PAGES: usize = 128;

pub struct Porter<'a> {
    pub session: &'a Session,
    /// The records in hand. Like `segment`, it has a fixed size: eviction never asks for more memory
    /// because memory is short.
    pub batch: Batch,
    pub segment: Buffer,
    pub migration: Migration,
    /// Starts anywhere, so that no session repeats an earlier one's versions.
    pub last_version: u64,
    pub remote_turn: usize,
    pub next_deletion: Time,
    /// How many of its keys in remote RAM have been searched for orphans.
    pub searched_shards: u64,
}

impl<'a> Porter<'a> {
    pub fn new(session: &'a Session) -> io::Result<Self> {
        Ok(Self {
            session,
            batch: Batch::new(),
            segment: Buffer::new(SEGMENT_BYTES),
            migration: Migration::default(),
            last_version: u64::from_ne_bytes(crate::sys::random()?) >> 1,
            remote_turn: 0,
            next_deletion: Time::default(),
            searched_shards: 0,
        })
    }

    /// Stores and punches victims that need a write. Returns why some had to stay, if any did.
    pub fn evict(&mut self, victims: &[Page]) -> io::Result<Option<String>> {
        let filled = self.batch.encode(self.session, victims)?;
        self.punch(
            filled
                .into_iter()
                .map(|(page, word)| (page, Some(Entry::Filled(word)), None)),
        )?;
        self.store_victims()
    }

    /// Publishes each victim's new entry and remote copy, or keeps its old one, and punches it out. A
    /// page that was written or discarded meanwhile is no victim any more, and its new entry is freed.
    pub fn punch(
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
        let charged = books.charged_pages();
        books.marks.keep_part_of(pages.len() as u64);
        books.marks.handle_eviction(charged);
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
