//! Puts the pages that have been read into the guest.

use std::io;
use std::mem;

use ebb_policy::pager::{Loaded, PageMap, TRIGGER_TIMEOUT};
use ebb_policy::{PAGE_BYTES, Page, PageRange, Time};

use super::retries::Retries;
use super::waits::Waits;
use crate::engine::session::Session;
use crate::guest::region::len_of;
use crate::problems::Finding;
use crate::sabotage::crash_point;
use crate::store::Error;
use crate::store::reader::{Arrived, Decoder, MAX_DEMAND_PAGES};
use crate::sys::buffer::Buffer;
use crate::sys::clock::now;

/// A page that reads wrong this often in a row is lost.
const MAX_WRONG_READS: u8 = 3;

const MAX_HELD_BACK: usize = 32;

/// How many pages are decoded before they are installed: few enough to stay in the CPU's cache. A
/// fault and the pages that come with it fit, so one copy installs them before the guest wakes.
const STAGING_PAGES: usize = MAX_DEMAND_PAGES;

/// A prefetched page that stays out of the guest, so that its fault tells how far the guest has got.
struct Trigger {
    page: Page,
    until: Time,
    /// `None` while it is being read.
    content: Option<Box<[u8]>>,
}

pub struct Installer<'a> {
    session: &'a Session,
    decoder: Decoder,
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
            decoder: Decoder::new(&session.vm.tiers, &session.keys),
            staging: Buffer::new(STAGING_PAGES * PAGE_BYTES),
            staged: Vec::new(),
            triggers: Vec::new(),
            retries: Retries::default(),
        }
    }

    pub fn install(&mut self, arrived: &mut Arrived, waits: &mut Waits) -> io::Result<()> {
        crash_point!("fault-fetched");
        arrived.wanted.sort_unstable_by_key(|wanted| wanted.page);
        for part in arrived.wanted.chunks(STAGING_PAGES) {
            for &wanted in part {
                let content = &mut self.staging[self.staged.len() * PAGE_BYTES..][..PAGE_BYTES];
                match self.decoder.decode(wanted, &mut arrived.data, content) {
                    Ok(()) => self.stage(wanted.page),
                    Err(error) => self.fail(wanted.page, &error, waits)?,
                }
            }
            self.flush(waits)?;
        }
        Ok(())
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

    /// Installs the staged pages, in runs.
    fn flush(&mut self, waits: &mut Waits) -> io::Result<()> {
        let Session {
            vm, memory, keys, ..
        } = self.session;
        let mut content = &self.staging[..];
        for run in PageRange::runs(&self.staged) {
            let (bytes, rest) = content.split_at(len_of(run));
            if memory.install(run, bytes)? > 0 {
                self.session.stop_vm(
                    "something else maps its memory, and has put zeros over an evicted page",
                )?;
            }
            content = rest;
        }
        crash_point!("fault-installed");

        // The guest runs again by now, so it does not wait for the hashing.
        let (mut pager, now) = (vm.pager(), now());
        for (at, page) in mem::take(&mut self.staged).into_iter().enumerate() {
            let content = &self.staging[at * PAGE_BYTES..][..PAGE_BYTES];
            let loaded = Loaded {
                page,
                is_awaited: waits.find(page).is_some(),
                fingerprint: pager
                    .keeps_copy(page)
                    .then(|| keys.fingerprints.of(content)),
            };
            if let Some(fault) = waits.find(page)
                && let Some(tier) = pager.map().tier(page)
            {
                vm.monitor().finish_wait(fault, pager.class(), tier, now);
            }
            pager.handle_loaded(loaded, now);
            waits.remove(PageRange::new(page, 1));
            if !self.retries.is_empty() {
                self.retries.remove(page);
                self.clear_error();
            }
        }
        Ok(())
    }

    /// Leaves the page evicted. Whoever needs it faults again a little later, and so retries.
    fn fail(&mut self, page: Page, cause: &Error, waits: &Waits) -> io::Result<()> {
        let (vm, fault, now) = (&self.session.vm, waits.find(page), now());
        vm.pager().handle_read_error(page);
        self.triggers.retain(|trigger| trigger.page != page);
        if fault.is_some() || vm.pager().is_held() {
            let since = fault.map_or(now, |fault| fault.read_at);
            // A hold that only the operator waits for fails, and costs no guest.
            let is_needed = fault.is_some() || vm.monitor().vmm_waits_since().is_some();
            vm.monitor().set_read_error(Some(cause.clone()));
            if self
                .retries
                .add(page, since, cause.is_wrong_data() && is_needed, now)
                == MAX_WRONG_READS
            {
                return self.session.stop_vm(&cause.to_string());
            }
        }
        let remedy = "fix that tier; a VM that needs the page is stopped at the read deadline, or at once if it is lost";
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

    pub fn has_failures(&self) -> bool {
        !self.retries.is_empty()
    }

    /// Since when a page that keeps failing has been wanted.
    pub fn failing_since(&self, page: Page) -> Option<Time> {
        (!self.retries.is_empty()).then(|| self.retries.since(page))?
    }

    /// Makes a loading page a trigger. The oldest may have to make way, which the guest has likely missed.
    pub fn hold_back(&mut self, page: Page, waits: &mut Waits) -> io::Result<()> {
        if self.triggers.len() == MAX_HELD_BACK {
            self.want(self.triggers[0].page, waits)?;
        }
        self.triggers.push(Trigger {
            page,
            until: now() + TRIGGER_TIMEOUT,
            content: None,
        });
        Ok(())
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
        self.clear_error();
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
            self.clear_error();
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

    fn clear_error(&self) {
        if self.retries.is_empty() {
            self.session.vm.monitor().set_read_error(None);
        }
    }
}
