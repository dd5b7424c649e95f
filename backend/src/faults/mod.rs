//! The thread that serves one VM's faults, from the userfaultfd to the copy, with no hand-off.

mod chores;
mod first_touch;
mod idle;
mod install;
mod reads;
mod remote;
mod retries;
mod spares;
mod waits;

use std::collections::VecDeque;
use std::io;
use std::mem;

use ebb_policy::locality::Prefetch;
use ebb_policy::replacement::Arrival;
use ebb_policy::write_ahead::WriteAhead;
use ebb_policy::{Class, Page, PageRange, Time};
use parking_lot::MutexGuard;
use userfaultfd::EventBuffer;

pub use self::first_touch::MAX_PAGES as MAX_FILL_PAGES;
use self::idle::Idler;
use self::install::Installer;
use self::reads::{Reads, Wanted};
use self::waits::Waits;
use crate::sabotage::crash_point;
use crate::sys::clock::now;
use crate::sys::numa::Nodes;
use crate::sys::userfault::Access;
use crate::vm::books::Books;
use crate::vm::ledger::PageState;
use crate::vm::memory::Fault;
use crate::vm::session::Session;

const FAULTS_AT_ONCE: usize = 64;
const MAX_PREFETCH_PAGES: u64 = 1024;
/// A hard disk's seek takes longer to hide.
const MAX_HDD_PREFETCH_PAGES: u64 = 4096;

type Locked<'a> = MutexGuard<'a, Books>;

pub struct FaultServer<'a> {
    session: &'a Session,
    reads: Reads,
    installer: Installer<'a>,
    waits: Waits,
    prefetch: Prefetch,
    write_ahead: WriteAhead,
    class: Class,
    nodes: Nodes,
    /// Faults that found no room, and when the last of them was served regardless.
    paced: VecDeque<Fault>,
    last_forced: Time,
    /// How far bringing every page back has got.
    restore_from: Option<Page>,
}

impl<'a> FaultServer<'a> {
    pub fn new(session: &'a Session) -> io::Result<Self> {
        Ok(Self {
            session,
            reads: Reads::new(&session.vm.tiers, &session.vault)?,
            installer: Installer::new(session),
            waits: Waits::default(),
            prefetch: Prefetch::default(),
            write_ahead: WriteAhead::default(),
            class: Class::BestEffort,
            nodes: Nodes::default(),
            paced: VecDeque::new(),
            last_forced: Time::default(),
            restore_from: Some(Page(0)),
        })
    }

    pub fn run(mut self) -> io::Result<()> {
        let (mut events, mut faults) = (EventBuffer::new(FAULTS_AT_ONCE), Vec::new());
        let mut idler = Idler::default();
        self.follow_nodes();
        while !self.session.has_ended() {
            self.session.memory.read_faults(&mut events, &mut faults)?;
            let mut is_busy = !faults.is_empty();
            for fault in faults.drain(..) {
                crash_point!("fault-read");
                self.arrive(fault)?;
            }
            let next_paced = self.serve_paced()?;
            is_busy |= self.advance_loads()?;
            is_busy |= self.do_chores()?;
            self.waits.settle(self.session, !self.paced.is_empty());
            if is_busy {
                idler.note_work();
            } else {
                let alarms = [
                    next_paced,
                    self.reads.next_due(),
                    self.installer.next_due(),
                    self.waits.next_due(),
                ];
                idler.rest(
                    self.session,
                    &mut self.reads,
                    alarms.into_iter().flatten().min(),
                )?;
            }
        }
        Ok(())
    }

    fn arrive(&mut self, fault: Fault) -> io::Result<()> {
        let mut books = self.session.vm.books.lock();
        books.counts.faults += 1;
        books.record(fault.page, fault.access != Access::Read, now());
        self.class = books.class;
        if mem::take(&mut books.explains_next_fault) {
            let (page, access) = (books.ledger.describe(fault.page), fault.access);
            let name = MutexGuard::unlocked(&mut books, || self.session.vm.name());
            tracing::error!(
                vm = name.as_str(),
                page,
                ?access,
                "a fault that was lost has come again"
            );
        }
        let needs_room = fault.access != Access::WriteProtected
            && books.ledger.state(fault.page) == PageState::Absent;
        if needs_room && (!self.paced.is_empty() || books.room() == 0) {
            self.paced.push_back(fault);
            return Ok(());
        }
        self.serve(fault, books)
    }

    /// Serves the faults that wait for room, as far as they may be. Returns when the next one may.
    fn serve_paced(&mut self) -> io::Result<Option<Time>> {
        while let Some(&fault) = self.paced.front() {
            let (mut books, now) = (self.session.vm.books.lock(), now());
            if books.room() == 0 {
                let charged = books.charged_pages();
                if !mem::replace(&mut books.wants_room, true) {
                    self.last_forced = now;
                    self.session.wake_evictor();
                }
                let due = self.last_forced + books.marks.pause(charged, now);
                if now < due {
                    return Ok(Some(due));
                }
                self.last_forced = now;
            }
            self.paced.pop_front();
            books.wants_room = !self.paced.is_empty();
            self.serve(fault, books)?;
        }
        Ok(None)
    }

    /// Sees to it that the faulting thread is woken, now or when its page has come.
    fn serve(&mut self, fault: Fault, mut books: Locked<'a>) -> io::Result<()> {
        let page = fault.page;
        match (books.ledger.state(page), fault.access) {
            (PageState::Punching, _) => {
                books.punch_waiters.push(page);
                Ok(())
            }
            (PageState::Loading, _) => self.load(fault, books),
            // Protection outlasts a discard, and a sharer may have filled the hole since.
            (PageState::Absent, Access::WriteProtected) if books.ledger.is_untouched(page) => {
                drop(books);
                self.session.memory.unprotect(PageRange::new(page, 1))
            }
            // The page left after the write met its protection.
            (PageState::Absent, Access::WriteProtected) => self.wake(page, books),
            (PageState::Absent, _) if books.ledger.is_untouched(page) => {
                self.fill_first_touch(page, books)
            }
            (PageState::Absent, _) => self.load(fault, books),
            (_, Access::WriteProtected) => {
                let Books { ledger, .. } = &*books;
                let pages = self
                    .write_ahead
                    .handle_write(page, |page| ledger.state(page) == PageState::Clean);
                self.open(pages, books)
            }
            // Mostly another thread's fault on the same page was served first. Only this thread
            // brings pages in, so a hole under one that is still resident is the VMM's own punch.
            (_, _) => {
                let memory = &self.session.memory;
                let is_hole = MutexGuard::unlocked(&mut books, || memory.is_hole(page))?;
                if is_hole && books.ledger.can_open(page) {
                    books.ledger.forget(page);
                    books.replacement.remove(page);
                }
                self.wake(page, books)
            }
        }
    }

    fn wake(&self, page: Page, books: Locked<'a>) -> io::Result<()> {
        drop(books);
        self.session.memory.wake(PageRange::new(page, 1))
    }

    /// Starts to bring a stored page in, and after it those that the guest is likely to want next.
    fn load(&mut self, mut fault: Fault, mut books: Locked<'a>) -> io::Result<()> {
        let (page, now) = (fault.page, now());
        fault.read_at = self.installer.failing_since(page).unwrap_or(fault.read_at);
        // Noted now, since starting the read may block this thread.
        books.oldest_wait.get_or_insert(fault);
        self.waits.add(fault, now);
        let demand = (books.ledger.state(page) == PageState::Absent).then(|| {
            books.counts.major_faults += 1;
            page
        });
        let most = if books.ledger.evicted_pages().hdd > 0 {
            MAX_HDD_PREFETCH_PAGES
        } else {
            MAX_PREFETCH_PAGES
        };
        let room = books.room().min(most + 1).saturating_sub(1);
        let Books {
            ledger, locality, ..
        } = &mut *books;
        let room = usize::try_from(room).unwrap_or(0);
        locality.handle_fault(
            page,
            now,
            room,
            |page| ledger.evicted_to(page),
            &mut self.prefetch,
        );
        let mut begin = |page| {
            ledger.evicted_to(page)?;
            Wanted::begin(ledger, page)
        };
        let demand = demand.and_then(&mut begin);
        let ahead: Vec<Wanted> = self
            .prefetch
            .pages
            .iter()
            .copied()
            .filter_map(begin)
            .collect();
        self.release(books);

        if let Some(wanted) = demand {
            self.reads.demand(wanted);
        }
        self.installer.want(page, &mut self.waits)?;
        if let Some(trigger) = self
            .prefetch
            .trigger
            .filter(|page| ahead.iter().any(|w| w.page == *page))
        {
            self.installer.hold_back(trigger);
        }
        self.reads.prefetch(ahead);
        Ok(())
    }

    /// Starts what reads may start, and installs one that has ended. Returns whether one had.
    fn advance_loads(&mut self) -> io::Result<bool> {
        self.installer.do_due(&mut self.waits)?;
        let Some(mut arrived) = self.reads.advance(self.class)? else {
            return Ok(false);
        };
        for missed in mem::take(&mut arrived.missed) {
            let mut books = self.session.vm.books.lock();
            if books.ledger.replicas.get(missed.page) == Some(missed) {
                books.ledger.set_replica(missed.page, None);
            }
        }
        self.installer.install(&mut arrived, &mut self.waits)?;
        self.reads.recycle(arrived);
        Ok(true)
    }

    /// Lets the guest write to resident pages. That cancels their eviction and drops their copies.
    fn open(&mut self, pages: PageRange, mut books: Locked<'a>) -> io::Result<()> {
        let now = now();
        for page in pages.pages() {
            match books.ledger.state(page) {
                PageState::Victim => books.replacement.admit(page, Arrival::Rescued, false, now),
                _ => books.replacement.handle_write(page),
            }
            books.ledger.begin_open(page);
        }
        crash_point!("fault-opening");
        MutexGuard::unlocked(&mut books, || self.session.memory.unprotect(pages))?;
        crash_point!("fault-opened");
        pages
            .pages()
            .for_each(|page| books.ledger.finish_open(page));
        Ok(())
    }

    /// Unlocks the books after pages were added.
    fn release(&self, books: Locked<'a>) {
        let needs_evictor = books.needs_evictor();
        drop(books);
        if needs_evictor {
            self.session.wake_evictor();
        }
    }
}
