//! Checks fetched records, and puts their pages into the guest.

use std::io;
use std::time::Duration;

use ebb_policy::replacement::Arrival;
use ebb_policy::{PAGE_BYTES, Page, PageRange, Tier, Time};

use super::reads::{Arrived, Data, Request, Wanted};
use super::retries::Retries;
use super::waits::Waits;
use crate::problems::Finding;
use crate::sabotage::{crash_point, is_taken_out};
use crate::state::place::{Entry, Place};
use crate::sys::buffer::Buffer;
use crate::sys::clock::now;
use crate::sys::userfault::Access;
use crate::tiers::codec::{self, Coder};
use crate::vm::session::Session;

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
    retries: Retries,
}

impl<'a> Installer<'a> {
    pub fn new(session: &'a Session) -> Self {
        Self {
            session,
            coder: Coder::default(),
            staging: Buffer::new(STAGING_PAGES * PAGE_BYTES),
            staged: Vec::new(),
            triggers: Vec::new(),
            retries: Retries::default(),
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
                let path = &request.disk.path;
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
            if !self.retries.is_empty() {
                self.retries.remove(page);
                books.load_trouble.take_if(|_| self.retries.is_empty());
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
        let is_wrong = matches!(failure, Failure::Damaged(_));
        let (Failure::Unreadable(cause) | Failure::Damaged(cause)) = failure;
        let (fault, now) = (waits.find(page), now());
        let mut is_lost = false;
        if fault.is_some() || books.holds.any() {
            let since = fault.map_or(now, |fault| fault.read_at);
            // A hold that only the operator waits for fails, and costs no guest.
            let is_needed = fault.is_some() || books.vmm_waits_since.is_some();
            is_lost = self.retries.add(page, since, is_wrong && is_needed, now) == STRIKES;
            books.load_trouble = Some(cause.clone());
        }
        drop(books);
        if is_lost {
            return self.session.stop_vm(&cause);
        }
        let remedy = "mend that tier; a VM that needs the page is stopped at the read deadline, or at once if it is lost";
        let finding = Finding::error(
            "page_unreadable",
            format!("a page cannot be loaded: {cause}"),
            remedy,
        );
        finding.of_vm(&vm.record()).raise();
        Ok(())
    }

    pub fn is_retrying(&self) -> bool {
        self.retries.is_pausing()
    }

    /// Since when a page that keeps failing has been wanted.
    pub fn failing_since(&self, page: Page) -> Option<Time> {
        (!self.retries.is_empty()).then(|| self.retries.since(page))?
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
        self.retries.cancel(pages);
        self.end_trouble();
    }

    pub fn next_due(&self) -> Option<Time> {
        let trigger = self.triggers.first().map(|trigger| trigger.until);
        self.retries.next_due().into_iter().chain(trigger).min()
    }

    pub fn do_due(&mut self, waits: &mut Waits) -> io::Result<()> {
        if !self.retries.is_empty() {
            while let Some(page) = self.retries.poll_wake(now()) {
                waits.remove(PageRange::new(page, 1));
                self.session.memory.wake(PageRange::new(page, 1))?;
            }
            self.end_trouble();
        }
        while let Some(trigger) = self
            .triggers
            .first()
            .filter(|trigger| trigger.until <= now())
        {
            self.want(trigger.page, waits)?;
        }
        Ok(())
    }

    fn end_trouble(&self) {
        if self.retries.is_empty() {
            self.session.vm.books.lock().load_trouble = None;
        }
    }
}
