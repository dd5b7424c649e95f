//! The fault thread's other work: discards, and bringing a held VM's pages in.
//!
//! They run here so that they can never race with a load.

use std::io;
use std::mem;

use ebb_policy::{Page, PageRange};
use parking_lot::MutexGuard;

use super::FaultServer;
use super::reads::Wanted;
use crate::sabotage::{crash_point, is_taken_out};
use crate::vm::books::Books;
use crate::vm::ledger::{Ledger, PageState};
use crate::vm::session::Chore;

const RESTORE_STEP_PAGES: usize = 512;

/// How many pages are forgotten under one hold of the lock.
const FORGET_STEP_PAGES: u32 = 4096;

impl FaultServer<'_> {
    /// Returns whether there was anything to do.
    pub(super) fn do_chores(&mut self) -> io::Result<bool> {
        if self.session.bell.answer() {
            self.restore_from.get_or_insert_default();
            self.follow_nodes();
            let chores = mem::take(&mut *self.session.chores.lock());
            for (chore, done) in chores {
                self.do_chore(chore)?;
                // Nobody waits if the connection has gone.
                let _ = done.send(());
            }
            return Ok(true);
        }
        self.restore_some()
    }

    fn do_chore(&mut self, chore: Chore) -> io::Result<()> {
        let memory = &self.session.memory;
        match chore {
            Chore::Discard(pages) => {
                for part in memory
                    .layout()
                    .into_iter()
                    .filter_map(|region| region.intersect(pages))
                {
                    self.forget(part);
                }
                crash_point!("discard-forgotten");
                memory.punch(pages)?;
                crash_point!("discard-punched");
                memory.wake(pages)
            }
            Chore::Fill(pages) => self.fill(pages),
            Chore::Unplug(pages) => {
                if memory.remove(pages) {
                    self.forget(pages);
                }
                Ok(())
            }
        }
    }

    /// The kernel takes a page that this thread copies in from this thread's nodes, unless the VMM
    /// has given the memfd a policy.
    pub(super) fn follow_nodes(&mut self) {
        let nodes = self.session.nodes();
        if mem::replace(&mut self.nodes, nodes) != nodes
            && !is_taken_out!("nodes")
            && let Err(error) = nodes.prefer()
        {
            let name = self.session.vm.name();
            tracing::warn!(vm = name.as_str(), %error, "cannot put pages on the VMM's NUMA nodes");
        }
    }

    fn fill(&mut self, pages: PageRange) -> io::Result<()> {
        let books = &self.session.vm.books;
        let those = |books: &Books, test: fn(&Ledger, Page) -> bool| {
            Vec::from_iter(pages.pages().filter(|page| test(&books.ledger, *page)))
        };
        let untouched = those(&books.lock(), Ledger::is_untouched);
        for run in PageRange::runs(&untouched) {
            self.fill_zeros(run, books.lock())?;
        }
        // A page that was spared is still protected.
        let resident = those(&books.lock(), Ledger::can_open);
        PageRange::runs(&resident).try_for_each(|run| self.open_if_held(run))
    }

    /// The hold may have ended meanwhile, and the evictor taken some.
    fn open_if_held(&mut self, pages: PageRange) -> io::Result<()> {
        let books = self.session.vm.books.lock();
        if books.holds.any() && pages.pages().all(|page| books.ledger.can_open(page)) {
            self.open(pages, books)?;
        }
        Ok(())
    }

    fn forget(&mut self, pages: PageRange) {
        if !is_taken_out!("cancel") {
            self.reads.cancel(pages);
        }
        self.installer.cancel(pages);
        self.waits.remove(pages);
        let mut books = self.session.vm.books.lock();
        for page in pages.pages() {
            if books.ledger.forget(page) {
                books.replacement.remove(page);
                books.counts.discarded_pages += 1;
            }
            if page.0 % FORGET_STEP_PAGES == 0 {
                MutexGuard::bump(&mut books);
            }
        }
    }

    /// Takes a held VM one step towards having no stored page, and no stored copy of any.
    fn restore_some(&mut self) -> io::Result<bool> {
        let Some(from) = self.restore_from else {
            return Ok(false);
        };
        if self.reads.has_backlog() || self.installer.is_retrying() {
            return Ok(false);
        }
        let mut books = self.session.vm.books.lock();
        let pages: Vec<Page> = match books.holds.any() {
            true => books
                .ledger
                .entries_from(from)
                .take(RESTORE_STEP_PAGES)
                .collect(),
            false => Vec::new(),
        };
        // Pages that are on their way in or out are met on the next round, which the bell starts.
        self.restore_from = pages.last().map(|last| Page(last.0 + 1));
        let (mut wanted, mut protected) = (Vec::new(), Vec::new());
        for &page in &pages {
            match books.ledger.state(page) {
                PageState::Absent => wanted.extend(Wanted::begin(&mut books.ledger, page)),
                PageState::Clean | PageState::Victim => protected.push(page),
                _ => {}
            }
        }
        drop(books);
        self.reads.prefetch(wanted);
        PageRange::runs(&protected).try_for_each(|run| self.open_if_held(run))?;
        for page in pages.iter().copied() {
            self.installer.want(page, &mut self.waits)?;
        }
        Ok(!pages.is_empty())
    }
}
