//! The fault thread's steps: faults, loads and discards.
//!
//! One thread takes them all, so a discard never races with a load that is being installed.

use std::time::Duration;

use super::{BlockState, Fingerprint, Guard, PageMap, PageState, Pager};
use crate::replacement::Arrival;
use crate::{Page, PageRange, Tier, Time};

/// The most pages in one [`Action::Zero`].
pub const MAX_ZERO_PAGES: u32 = 512;

/// How long [`Load::trigger`] is held back if no fault asks for it.
pub const TRIGGER_TIMEOUT: Duration = Duration::from_secs(1);

/// What a faulting thread was doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Access {
    /// Reading a page that is not in guest memory.
    Read,
    /// Writing such a page.
    Write,
    /// Writing a write-protected page.
    WriteProtected,
}

/// A thread waits for a page.
#[derive(Clone, Copy, Debug)]
pub struct Fault {
    /// Which page.
    pub page: Page,
    /// What the thread was doing.
    pub access: Access,
    /// When the fault was read.
    pub read_at: Time,
}

/// What to do about a fault.
#[derive(Debug)]
pub enum Response {
    /// Take this action, and those that follow it.
    Run(Action),
    /// Read stored pages. The fault ends when its own page is installed.
    Load(Load),
    /// Nothing: the evictor is punching the page, and wakes the thread afterwards.
    Wait,
    /// Wake the evictor: the VM has no room, and [`Pager::poll_paced`] returns the fault later.
    Paced,
}

/// One call on guest memory. [`Pager::handle_done`] gives the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// Wake the threads that wait for these pages.
    Wake(PageRange),
    /// Fill these holes with zeros, which wakes their waiters.
    Zero(PageRange),
    /// Lift the write protection of these resident pages, which wakes their waiters.
    Unprotect(PageRange),
    /// The same, for pages that have no stored copy to lose.
    ClearProtection(PageRange),
    /// Look whether the page is a hole, and call [`Pager::handle_hole`] if it is.
    CheckHole(Page),
    /// See to it that no read in flight for these pages is ever installed.
    CancelLoads(PageRange),
    /// Punch these discarded pages out.
    Punch(PageRange),
}

/// Pages to read. Each is loading, and ends in [`Pager::handle_loaded`] or [`Pager::handle_read_error`].
#[derive(Debug)]
pub struct Load {
    /// The faulting page, unless it was loading already.
    pub demand: Option<Page>,
    /// In the order in which the guest is expected to want them.
    pub prefetch: Vec<Page>,
    /// One of those, to read but hold back, so that the guest's arrival there is a fault.
    pub trigger: Option<Page>,
}

/// A page that has been read, verified, and copied into guest memory writable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Loaded {
    /// Which page.
    pub page: Page,
    /// Whether a fault waited for it.
    pub is_awaited: bool,
    /// Of what was copied in. Without one the page does not keep its stored copy.
    pub fingerprint: Option<Fingerprint>,
}

/// What to do about the faults that wait for room.
#[derive(Debug)]
pub enum Pace {
    /// None waits.
    Idle,
    /// Ask again at this time, or when pages have been evicted.
    Until(Time),
    /// Pass this one to [`Pager::serve`].
    Serve(Fault),
}

impl<M: PageMap> Pager<M> {
    /// Takes a new fault. `region` gives the pages of the memory region that holds a page.
    pub fn handle_fault(
        &mut self,
        fault: Fault,
        region: impl FnOnce(Page) -> Option<PageRange>,
        now: Time,
    ) -> Response {
        self.counts.faults += 1;
        let needs_room =
            fault.access != Access::WriteProtected && self.state(fault.page) == PageState::Absent;
        if needs_room && (self.wants_room() || self.room() == 0) {
            self.limits.pace(fault, now);
            return Response::Paced;
        }
        if self.defer_zero_reader(fault) {
            return Response::Paced;
        }
        self.serve(fault, region, now)
    }

    /// Takes word that a thread is about to fault on `page`. Begins the load if that needs no wait for room.
    pub fn handle_hint(&mut self, page: Page, now: Time) -> Option<Load> {
        if self.evicted_to(page).is_none() || self.wants_room() || self.room() == 0 {
            return None;
        }
        self.counts.faults += 1;
        self.counts.hinted_faults += 1;
        Some(self.load(page, Access::Write, now))
    }

    /// Serves a fault whether or not there is room.
    pub fn serve(
        &mut self,
        Fault { page, access, .. }: Fault,
        region: impl FnOnce(Page) -> Option<PageRange>,
        now: Time,
    ) -> Response {
        let (alone, is_untouched) = (PageRange::new(page, 1), self.is_untouched(page));
        Response::Run(match (self.state(page), access) {
            (PageState::Punching, _) => {
                self.punch_waiters.push(page);
                return Response::Wait;
            }
            // Protection outlasts a discard, and a sharer may have filled the hole since.
            (PageState::Absent, Access::WriteProtected) if is_untouched => {
                Action::ClearProtection(alone)
            }
            // The page left after the write met its protection.
            (PageState::Absent, Access::WriteProtected) => Action::Wake(alone),
            (PageState::Absent, _) if is_untouched => {
                self.first_touch(page, access, region(page), now)
            }
            (PageState::Absent | PageState::Loading, _) => {
                return Response::Load(self.load(page, access, now));
            }
            // The VMM lifts all protection as it collapses the block, and on Linux 6.1 its pages pass
            // for holes meanwhile.
            (_, _) if self.is_collapsing(page) => Action::Wake(alone),
            (_, Access::WriteProtected) => self.unprotect(alone, now),
            // Mostly another thread's fault on the same page was served first.
            (_, _) => self.begin_hole_check(page),
        })
    }

    /// The content of `pages` no longer matters. The work is in proportion to their number. None may
    /// have a [`Self::block_in_the_way`].
    pub fn handle_discard(&mut self, pages: PageRange) -> Action {
        match self.has(Guard::CancelLoads) {
            true => Action::CancelLoads(pages),
            false => self.discard(pages),
        }
    }

    /// An action has been carried out. Returns the next, if there is one.
    pub fn handle_done(&mut self, action: Action, now: Time) -> Option<Action> {
        match action {
            Action::Wake(_) | Action::ClearProtection(_) => {}
            Action::Zero(pages) => {
                for page in pages.pages() {
                    self.finish_load(page, Arrival::FirstTouch, None, now);
                }
            }
            Action::Unprotect(pages) => {
                for page in pages.pages() {
                    self.pages.finish_unprotect(page);
                }
            }
            Action::CheckHole(page) => return Some(self.end_hole_check(page)),
            Action::CancelLoads(pages) => return Some(self.discard(pages)),
            Action::Punch(pages) => {
                return self
                    .has(Guard::WakeAfterDiscard)
                    .then_some(Action::Wake(pages));
            }
        }
        None
    }

    /// Whether a loading page would keep its copy, which it does if that is on a device where it belongs.
    pub fn keeps_copy(&self, page: Page) -> bool {
        match self.map().tier(page) {
            _ if self.is_held() => false,
            Some(Tier::Ssd | Tier::Remote) => true,
            Some(Tier::Hdd) => !self.belongs_on_ssd(page),
            _ => false,
        }
    }

    /// A loading page could not be read, and stays evicted.
    pub fn handle_read_error(&mut self, page: Page) {
        self.pages.abandon_load(page);
    }

    /// The page is in guest memory.
    pub fn handle_loaded(&mut self, loaded: Loaded, now: Time) {
        // Outside a stream or a sweep, a page is read only if the guest is about to want it.
        let is_far_ahead = self.warming_pages() > 0 || now < self.streaming_until;
        let arrival = match loaded.is_awaited || !is_far_ahead {
            true => Arrival::Fault,
            false => Arrival::Prefetch,
        };
        let copy = loaded.fingerprint.filter(|_| self.keeps_copy(loaded.page));
        self.counts.loaded_pages += 1;
        if let Some(tier) = self.map().tier(loaded.page) {
            self.meter_load(loaded.page, tier, loaded.is_awaited);
            if loaded.is_awaited {
                self.limits.count_wait(loaded.page, tier);
            }
        }
        self.finish_load(loaded.page, arrival, copy, now);
    }

    /// Begins to load a page that no fault has asked for. Returns whether it was evicted.
    pub fn begin_load(&mut self, page: Page) -> bool {
        let is_evicted = self.evicted_to(page).is_some();
        if is_evicted {
            self.pages.begin_load(page);
        }
        is_evicted
    }

    /// Begins to fill untouched pages, at most [`MAX_ZERO_PAGES`] of them.
    pub fn begin_zeroing(&mut self, pages: PageRange) -> Action {
        pages.pages().for_each(|page| self.pages.begin_load(page));
        Action::Zero(pages)
    }

    /// Begins to drop the copies and the protection of a held VM's resident pages. It does nothing if
    /// the hold has ended meanwhile, or the evictor has taken one of them.
    pub fn unprotect_held(&mut self, pages: PageRange, now: Time) -> Option<Action> {
        (self.is_held() && pages.pages().all(|page| self.state(page).is_settled()))
            .then(|| self.unprotect(pages, now))
    }

    pub(super) fn is_collapsing(&self, page: Page) -> bool {
        self.block_state(page) == BlockState::Collapsing && self.pages.blocks.is_whole(page)
    }

    /// Loads `page`, and after it the pages that the guest is likely to want next.
    fn load(&mut self, page: Page, access: Access, now: Time) -> Load {
        let room = self.room().max(self.spare_pages()).saturating_sub(1);
        let room = usize::try_from(room).unwrap_or(usize::MAX);
        self.price_prefetch(now);
        let stored = |page| self.pages.evicted_to(page);
        self.locality
            .handle_fault(page, now, room, stored, &mut self.prefetch);
        let demand = self.begin_load(page).then_some(page);
        self.counts.major_faults += u64::from(demand.is_some());
        let mut prefetch = self.prefetch.pages.clone();
        prefetch.retain(|page| self.begin_load(*page));
        let load = Load {
            demand,
            trigger: self.prefetch.trigger.filter(|page| prefetch.contains(page)),
            prefetch,
        };
        self.follow_scan(&load, access, now);
        self.lend_for_migration(usize::from(demand.is_some()) + load.prefetch.len(), access);
        self.limits.handle_arrivals(load.prefetch.len(), now);
        if load.trigger.is_some() {
            self.streaming_until = now + TRIGGER_TIMEOUT;
        }
        if demand.is_some() {
            self.look_for_waking(page, now);
        }
        load
    }

    /// Fills `page`, and as many untouched neighbours as the guest is likely to want.
    fn first_touch(
        &mut self,
        page: Page,
        access: Access,
        region: Option<PageRange>,
        now: Time,
    ) -> Action {
        let room = usize::try_from(self.room().clamp(1, MAX_ZERO_PAGES.into())).unwrap_or(1);
        let mut wanted = self.locality.handle_first_touch(page, now, room);
        // Zeros that the guest may never want must not push anything out.
        let has_evicted = self.counts.evicted_pages > self.scans.taken_zeros;
        if wanted.count() <= 1 && !has_evicted && self.pressure() == 0 {
            let block = self.locality.handle_scattered_touch(page);
            wanted = block
                .filter(|block| block.count() as usize <= room)
                .unwrap_or(wanted);
        }
        let Some(wanted) = region.and_then(|region| region.intersect(wanted)) else {
            return Action::Wake(PageRange::new(page, 1));
        };
        let is_untouched = |page: &Page| self.is_untouched(*page);
        let below = (wanted.start.0..page.0).rev().map(Page);
        let start = below.take_while(is_untouched).last().unwrap_or(page);
        let above = (page.0..wanted.end.0).map(Page);
        let last = above.take_while(is_untouched).last().unwrap_or(page);
        let pages = PageRange::new(start, last.0 - start.0 + 1);
        self.scans.handle_zeros(pages, access, now);
        self.limits.handle_arrivals(pages.count() as usize, now);
        self.begin_zeroing(pages)
    }

    /// Lets the guest write to resident pages. That cancels their eviction and drops their copies.
    pub(super) fn unprotect(&mut self, pages: PageRange, now: Time) -> Action {
        for page in pages.pages() {
            match self.state(page) {
                PageState::Victim => self.replacement.admit(page, Arrival::Rescued, false, now),
                _ => self.replacement.handle_write(page),
            }
            self.erasures.forget(page);
            self.pages.begin_unprotect(page);
        }
        Action::Unprotect(pages)
    }

    /// The entries go before the pages do, so that a crash in between brings no old content back.
    fn discard(&mut self, pages: PageRange) -> Action {
        for page in pages.pages() {
            if !self.is_untouched(page) {
                self.pages.discard(page);
                self.replacement.remove(page);
                self.meter.forget(page);
                self.erasures.forget(page);
                self.counts.discarded_pages += 1;
            }
        }
        Action::Punch(self.widen_punch(pages))
    }
}
