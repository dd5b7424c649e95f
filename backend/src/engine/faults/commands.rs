//! The fault thread's other work: discards, and bringing a held VM's pages in.
//!
//! They run here so that they can never race with a load.

use std::io;
use std::mem;

use ebb_policy::pager::{BLOCK_PAGES, Discard, PageMap, PageState};
use ebb_policy::{Page, PageRange};
use parking_lot::MutexGuard;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;

use super::FaultThread;
use crate::engine::Pager;
use crate::engine::session::{Command, ZEROS};
use crate::guest::region::len_of;
use crate::sabotage::{crash_point, is_taken_out};
use crate::store::reader::Wanted;
use crate::sys::clock::now;

/// How many pages are restored under one hold of the lock.
const RESTORE_STEP_PAGES: usize = 512;

impl FaultThread<'_> {
    /// Returns whether there was anything to do.
    pub(super) fn run_commands(&mut self) -> io::Result<bool> {
        if !self.session.wakeup.take() {
            return self.restore_some();
        }
        self.handle_wakeup().map(|()| true)
    }

    /// All that the thread does in a pause.
    pub(super) fn await_commands(&mut self) -> io::Result<()> {
        let wakeup = &self.session.wakeup;
        if wakeup.take() {
            if self.session.pause.is_on() {
                return self.handle_wakeup();
            }
            // Faults get their turn before the next command, which may be another pause.
            wakeup.wake();
            return Ok(());
        }
        retry_on_intr(|| poll(&mut [PollFd::new(wakeup, PollFlags::IN)], None))?;
        wakeup.drain();
        Ok(())
    }

    fn handle_wakeup(&mut self) -> io::Result<()> {
        self.restore_from.get_or_insert_default();
        self.is_warming = true;
        self.follow_nodes();
        self.hints
            .recordings
            .append(&mut self.session.new_hints.lock());
        for (batch, done) in self.session.take_commands() {
            batch.into_iter().try_for_each(|it| self.run_command(it))?;
            // Nobody waits if the connection has gone.
            let _ = done.send(());
        }
        Ok(())
    }

    fn run_command(&mut self, command: Command) -> io::Result<()> {
        let memory = &self.session.memory;
        match command {
            Command::Discard(pages) => memory
                .layout()
                .into_iter()
                .filter_map(|region| region.intersect(pages))
                .try_for_each(|part| self.discard(part)),
            Command::Fill(pages) => self.fill(pages),
            // With the region gone, nothing is punched.
            Command::Unplug(pages) if memory.remove(pages) => self.discard(pages),
            Command::Unplug(_) => Ok(()),
            Command::Pause => {
                self.session.pause.set(true);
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

    fn discard(&mut self, pages: PageRange) -> io::Result<()> {
        pages
            .blocks(BLOCK_PAGES)
            .try_for_each(|part| self.discard_in_block(part))
    }

    fn discard_in_block(&mut self, mut pages: PageRange) -> io::Result<()> {
        while pages.count() > 0 {
            pages.start = self.discard_next_part(pages)?;
        }
        Ok(())
    }

    /// Returns where the rest begins.
    fn discard_next_part(&mut self, rest: PageRange) -> io::Result<Page> {
        let session = self.session;
        let mut pager = session.vm.pager();
        if let Some(piece) = pager.block_in_the_way(pager.next_part_of_discard(rest)) {
            MutexGuard::unlocked(&mut pager, || session.split(&[piece]))?;
        }
        let pages = pager.next_part_of_discard(rest);
        let action = match pager.handle_discard_in_block(pages, false, now()) {
            Discard::Punch(action) => action,
            Discard::Erase(action) => {
                let erase = || session.memory.write(pages, &ZEROS[..len_of(pages)]);
                MutexGuard::unlocked(&mut pager, erase)?;
                crash_point!("discard-erased");
                action
            }
        };
        self.act(Some(action), pager).map(|()| pages.end)
    }

    fn fill(&mut self, pages: PageRange) -> io::Result<()> {
        let vm = &self.session.vm;
        let those = |test: fn(&Pager, Page) -> bool| {
            let pager = vm.pager();
            Vec::from_iter(pages.pages().filter(|page| test(&pager, *page)))
        };
        for run in PageRange::runs(&those(Pager::is_untouched)) {
            let mut pager = vm.pager();
            self.act(Some(pager.begin_zeroing(run)), pager)?;
        }
        // A page that was spared is still protected.
        self.unprotect_held(&those(|pager, page| pager.state(page).is_settled()))
    }

    fn unprotect_held(&mut self, pages: &[Page]) -> io::Result<()> {
        PageRange::runs(pages).try_for_each(|run| {
            let mut pager = self.session.vm.pager();
            self.act(pager.unprotect_held(run, now()), pager)
        })
    }

    /// Takes a held VM one step towards having no stored page, and no stored copy of any.
    fn restore_some(&mut self) -> io::Result<bool> {
        let is_free = !self.reader.has_backlog() && !self.installer.is_retrying();
        let Some(from) = self.restore_from.filter(|_| is_free) else {
            return Ok(false);
        };
        let mut pager = self.session.vm.pager();
        let count = RESTORE_STEP_PAGES * usize::from(pager.is_held());
        let pages = Vec::from_iter(pager.map().pages_from(from).take(count));
        // Pages that are on their way in or out are met on the next round, which a wake-up starts.
        self.restore_from = pages.last().map(|last| Page(last.0 + 1));
        let (mut wanted, mut protected) = (Vec::new(), Vec::new());
        for &page in &pages {
            if pager.begin_load(page) {
                wanted.push(Wanted::new(pager.map(), page));
            } else if !pager.drop_copy(page) && pager.state(page) == PageState::Victim {
                protected.push(page);
            }
        }
        drop(pager);
        self.reader.prefetch(wanted);
        self.unprotect_held(&protected)?;
        for &page in &pages {
            self.installer.want(page, &mut self.waits)?;
        }
        Ok(!pages.is_empty())
    }
}
