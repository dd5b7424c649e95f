//! Checks fetched records, and puts their pages into the guest.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::time::Duration;

use ebb_policy::replacement::Arrival;
use ebb_policy::{PAGE_BYTES, Page, PageRange, Tier, Time};

use super::reads::{Arrived, Data, Request, Wanted};
use super::waits::Waits;
use crate::sabotage::{crash_point, is_taken_out};
use crate::state::place::{Entry, Place};
use crate::sys::buffer::Buffer;
use crate::sys::clock::now;
use crate::sys::userfault::Access;
use crate::tiers::codec::{self, Coder};
use crate::vm::session::Session;

/// How long a guest waits before it asks again for a page that could not be read.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// A page that reads wrong this often in a row is lost.
const STRIKES: u8 = 3;

/// How long a trigger page waits for its fault.
const HELD_BACK_FOR: Duration = Duration::from_secs(1);
const MAX_HELD_BACK: usize = 32;

/// How many pages are decoded before they are installed: few enough to stay in the CPU's cache.
const STAGING_PAGES: usize = 16;

enum Failure {
    /// The device did not deliver. It may yet.
    Unreadable(String),
    /// It delivered something else than was stored.
    Damaged(String),
}

/// A prefetched page that stays out of the guest, so that its fault tells how far the guest has got.
struct Trigger {
    page: Page,
    until: Time,
    /// `None` while it is being read.
    content: Option<Box<[u8]>>,
}

pub struct Installer<'a> {
    session: &'a Session,
    coder: Coder,
    /// The content of `staged`, one page after the other.
    staging: Buffer,
    staged: Vec<Page>,
    triggers: Vec<Trigger>,
    /// Pages that failed to load, and when to wake their waiters so that they fault again.
    retries: VecDeque<(Time, Page)>,
    strikes: HashMap<Page, u8>,
}

impl<'a> Installer<'a> {
    pub fn new(session: &'a Session) -> Self {
        Self {
            session,
            coder: Coder::default(),
            staging: Buffer::new(STAGING_PAGES * PAGE_BYTES),
            staged: Vec::new(),
            triggers: Vec::new(),
            retries: VecDeque::new(),
            strikes: HashMap::new(),
        }
    }

    pub fn install(&mut self, arrived: &mut Arrived, waits: &mut Waits) -> io::Result<()> {
        crash_point!("fault-fetched");
        let Arrived { load, data, .. } = arrived;
        load.wanted.sort_unstable_by_key(|wanted| wanted.page);
        for part in load.wanted.chunks(STAGING_PAGES) {
            for &wanted in part {
                match self.decode(wanted, load.request.as_ref(), data) {
                    Ok(()) => self.stage(wanted.page),
                    Err(failure) => self.fail(wanted.page, failure, waits)?,
                }
            }
            self.flush(waits)?;
        }
        Ok(())
    }

    /// Puts the page's content, verified, in the next free part of the staging buffer.
    fn decode(
        &mut self,
        Wanted { page, entry, .. }: Wanted,
        request: Option<&Request>,
        data: &mut Data,
    ) -> Result<(), Failure> {
        let content = &mut self.staging[self.staged.len() * PAGE_BYTES..][..PAGE_BYTES];
        let (place, codec, checksum) = match entry {
            Entry::Filled(word) => {
                codec::fill(word, content);
                return Ok(());
            }
            Entry::Record {
                place,
                codec,
                checksum,
            } => (place, codec, checksum),
        };
        let mut from_pool;
        let (record, path) = match (place, request, data) {
            (_, _, Data::Remote(answer)) => {
                let found = answer
                    .as_mut()
                    .map_err(|cause| Failure::Unreadable(cause.clone()))?;
                (found.get_mut(&page).map(|record| &mut record[..]), None)
            }
            (Place::Pool(slot), ..) => {
                from_pool = [0; PAGE_BYTES];
                (
                    self.session.vm.pool.read(slot, &mut from_pool).ok(),
                    Some(&self.session.vm.dir.path),
                )
            }
            (Place::Disk(_, extent), Some(request), Data::Disk(buffer, len)) => {
                let path = &request.disk.file.path;
                let len = *len
                    .as_ref()
                    .map_err(|e| Failure::Unreadable(format!("cannot read {path:?}: {e}")))?;
                let at = usize::try_from(extent.offset - request.range.start).unwrap_or(len);
                let mut sectors = buffer[..len].get_mut(at..at + extent.padded_len() as usize);
                if let Some((cipher, sectors)) = self.session.cipher.as_ref().zip(sectors.as_mut())
                {
                    cipher.decrypt(page, sectors);
                }
                (
                    sectors.map(|sectors| &mut sectors[..extent.len.into()]),
                    Some(path),
                )
            }
            _ => unreachable!("a load brings the data of its own places"),
        };
        let is_whole = record.is_some_and(|record| self.coder.decode(codec, record, content));
        if is_whole && (codec::checksum(page, content) == checksum || is_taken_out!("checksum")) {
            Ok(())
        } else {
            let tier = path.map_or("remote RAM is gone or".into(), |path| {
                format!("{path:?} is")
            });
            Err(Failure::Damaged(format!(
                "page {} is lost: its copy in {tier} damaged",
                page.0
            )))
        }
    }

    /// Keeps the page that was just decoded for the next flush, or for its own fault.
    fn stage(&mut self, page: Page) {
        match self
            .triggers
            .iter_mut()
            .find(|trigger| trigger.page == page)
        {
            Some(trigger) => {
                trigger.content =
                    Some(self.staging[self.staged.len() * PAGE_BYTES..][..PAGE_BYTES].into());
            }
            None => self.staged.push(page),
        }
    }

    /// Installs the staged pages, in runs. A page keeps its copy, and is protected, if that is on a
    /// disk where it belongs and nobody is about to write to it.
    fn flush(&mut self, waits: &mut Waits) -> io::Result<()> {
        let vm = &self.session.vm;
        let books = vm.books.lock();
        let stays_clean = |page| match books.ledger.tier(page) {
            _ if books.holds.any() || waits.access(page).is_some_and(|a| a != Access::Read) => {
                false
            }
            Some(Tier::Ssd | Tier::Remote) => true,
            Some(Tier::Hdd) => !books.locality.belongs_on_ssd(page),
            _ => false,
        };
        let pages: Vec<(Page, bool)> = self
            .staged
            .drain(..)
            .map(|page| (page, stays_clean(page)))
            .collect();
        drop(books);

        let mut content = &self.staging[..];
        for run in pages.chunk_by(|a, b| a.0.0 + 1 == b.0.0 && a.1 == b.1) {
            let range = PageRange {
                start: run[0].0,
                end: Page(run[run.len() - 1].0.0 + 1),
            };
            let (bytes, rest) = content.split_at(run.len() * PAGE_BYTES);
            if self.session.memory.install(range, bytes, run[0].1)? > 0 {
                self.session.stop_vm(
                    "something else maps its memory, and has put zeros over an evicted page",
                )?;
            }
            content = rest;
        }
        crash_point!("fault-installed");

        let (mut books, now) = (vm.books.lock(), now());
        books.counts.loaded_pages += pages.len() as u64;
        for (page, is_clean) in pages {
            let arrival = if let Some(fault) = waits.find(page) {
                books.note_wait(fault, now);
                Arrival::Fault
            } else {
                Arrival::Prefetch
            };
            books.ledger.finish_load(page, is_clean);
            books.replacement.admit(page, arrival, is_clean, now);
            waits.remove(PageRange::new(page, 1));
            if !self.strikes.is_empty() && self.strikes.remove(&page).is_some() {
                books.load_trouble = None;
            }
        }
        Ok(())
    }

    /// Leaves the page evicted. Whoever needs it faults again a little later, and so retries.
    fn fail(&mut self, page: Page, failure: Failure, waits: &Waits) -> io::Result<()> {
        let vm = &self.session.vm;
        let mut books = vm.books.lock();
        match books.ledger.entry(page).and_then(Entry::place) {
            Some(Place::Disk(disk, _)) => vm.tiers.disk(disk).traffic.errors.add(1),
            Some(Place::Remote(..)) => {}
            _ => vm.tiers.pool_traffic.errors.add(1),
        }
        books.ledger.abandon_load(page);
        self.triggers.retain(|trigger| trigger.page != page);
        if waits.access(page).is_none() && !books.holds.any() {
            return Ok(());
        }
        self.retries.push_back((now() + RETRY_PAUSE, page));
        let strikes = self.strikes.entry(page).or_default();
        *strikes = strikes.saturating_add(matches!(failure, Failure::Damaged(_)).into());
        let (Failure::Unreadable(cause) | Failure::Damaged(cause)) = failure;
        let is_news = books.load_trouble.replace(cause.clone()).is_none();
        drop(books);
        if is_news {
            tracing::error!(
                vm = vm.name().as_str(),
                cause,
                "a page cannot be loaded; will try again"
            );
        }
        if *strikes == STRIKES {
            self.session.stop_vm(&cause)
        } else {
            Ok(())
        }
    }

    pub fn is_retrying(&self) -> bool {
        !self.retries.is_empty()
    }

    /// Makes a loading page a trigger.
    pub fn hold_back(&mut self, page: Page) {
        if self.triggers.len() < MAX_HELD_BACK {
            self.triggers.push(Trigger {
                page,
                until: now() + HELD_BACK_FOR,
                content: None,
            });
        }
    }

    /// Stops holding `page` back, if it is a trigger.
    pub fn want(&mut self, page: Page, waits: &mut Waits) -> io::Result<()> {
        let at = self
            .triggers
            .iter()
            .position(|trigger| trigger.page == page);
        let Some(content) = at.and_then(|at| self.triggers.remove(at).content) else {
            return Ok(());
        };
        self.staging[..PAGE_BYTES].copy_from_slice(&content);
        self.staged.push(page);
        self.flush(waits)
    }

    /// Forgets the triggers among these pages.
    pub fn cancel(&mut self, pages: PageRange) {
        self.triggers
            .retain(|trigger| !pages.contains(trigger.page));
        self.strikes.retain(|page, _| !pages.contains(*page));
    }

    pub fn next_due(&self) -> Option<Time> {
        let retry = self.retries.front().map(|(due, _)| *due);
        retry
            .into_iter()
            .chain(self.triggers.first().map(|trigger| trigger.until))
            .min()
    }

    pub fn do_due(&mut self, waits: &mut Waits) -> io::Result<()> {
        while self.next_due().is_some_and(|due| due <= now()) {
            match self.retries.front() {
                Some(&(due, page)) if due <= now() => {
                    self.retries.pop_front();
                    waits.remove(PageRange::new(page, 1));
                    self.session.memory.wake(PageRange::new(page, 1))?;
                }
                _ => self.want(self.triggers[0].page, waits)?,
            }
        }
        Ok(())
    }
}
