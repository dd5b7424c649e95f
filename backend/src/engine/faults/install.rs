//! Puts the pages that have been read into the guest.

use std::io;

use ebb_policy::pager::{Loaded, TRIGGER_TIMEOUT};
use ebb_policy::{Page, PageRange, Time};

use super::retries::Retries;
use super::waits::Waits;
use crate::engine::session::Session;
use crate::problems::Finding;
use crate::sabotage::crash_point;
use crate::store::Error;
use crate::store::reader::{Arrived, Decoded, Decoder, MAX_DEMAND_PAGES};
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
    /// `None` while it is in use.
    staging: Option<Decoded>,
    triggers: Vec<Trigger>,
    retries: Retries,
}

impl<'a> Installer<'a> {
    pub fn new(session: &'a Session) -> Self {
        Self {
            session,
            decoder: Decoder::new(&session.vm.tiers, &session.keys),
            staging: None,
            triggers: Vec::new(),
            retries: Retries::default(),
        }
    }

    pub fn install(&mut self, arrived: &mut Arrived, waits: &mut Waits) -> io::Result<()> {
        for part in arrived.wanted.chunks(STAGING_PAGES) {
            let mut staging = self.take_staging();
            self.decoder.decode(part, &mut arrived.data, &mut staging);
            self.install_decoded(&mut staging, waits)?;
            self.staging = Some(staging);
        }
        Ok(())
    }

    fn take_staging(&mut self) -> Decoded {
        let staging = self.staging.take();
        staging.unwrap_or_else(|| Decoded::new(STAGING_PAGES))
    }

    /// Installs the pages, all but the triggers, which are kept for their own faults.
    pub fn install_decoded(&mut self, decoded: &mut Decoded, waits: &mut Waits) -> io::Result<()> {
        for (page, error) in decoded.failed.drain(..) {
            self.fail(page, &error, waits)?;
        }
        for trigger in self.triggers.iter_mut().filter(|it| it.content.is_none()) {
            if let Ok(at) = decoded
                .pages
                .binary_search_by_key(&trigger.page, |it| it.page)
            {
                let held = decoded.pages.remove(at);
                trigger.content = Some(decoded.content(&held, 1).into());
            }
        }
        self.copy_in(decoded)?;
        crash_point!("fault-installed");
        self.report(decoded, waits);
        Ok(())
    }

    fn copy_in(&self, decoded: &Decoded) -> io::Result<()> {
        let (pages, session) = (&decoded.pages, self.session);
        let protection = session.protection_of_loads();
        for run in pages.chunk_by(|a, b| (a.page.0 + 1, a.slot + 1) == (b.page.0, b.slot)) {
            let (start, end) = (run[0].page, Page(run[run.len() - 1].page.0 + 1));
            let content = decoded.content(&run[0], run.len());
            if session
                .memory
                .install_as(protection, PageRange { start, end }, content)?
                > 0
            {
                session.stop_vm(
                    "something else maps its memory, and has put zeros over an evicted page",
                )?;
            }
        }
        Ok(())
    }

    /// The guest runs again by now, so it does not wait for the hashing.
    fn report(&mut self, decoded: &Decoded, waits: &mut Waits) {
        let Session { vm, keys, .. } = self.session;
        let (mut pager, now) = (vm.pager(), now());
        for it in &decoded.pages {
            let page = it.page;
            let hash = || keys.fingerprints.of(decoded.content(it, 1));
            let loaded = Loaded {
                page,
                is_awaited: waits.find(page).is_some(),
                fingerprint: it.fingerprint.or_else(|| pager.keeps_copy(page).then(hash)),
            };
            if let Some(fault) = waits.find(page)
                && let Some(tier) = pager.map().serving_tier(page)
            {
                vm.monitor().finish_wait(fault, pager.class(), tier, now);
                pager.count_service(tier, now - fault.read_at);
            }
            pager.handle_loaded(loaded, now);
            waits.remove(PageRange::new(page, 1));
            if !self.retries.is_empty() {
                self.retries.remove(page);
                self.clear_error();
            }
        }
    }

    /// Leaves the page evicted. Whoever needs it faults again a little later, and so retries.
    fn fail(&mut self, page: Page, cause: &Error, waits: &mut Waits) -> io::Result<()> {
        waits.drop_guess(page);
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
        let mut staging = self.take_staging();
        staging.set_page(page, &content);
        self.install_decoded(&mut staging, waits)?;
        self.staging = Some(staging);
        Ok(())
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
