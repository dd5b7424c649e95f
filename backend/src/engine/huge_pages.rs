//! Has the plug-in make and split huge pages, and proves each split with the kernel.

use std::io;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use ebb_policy::pager::{BLOCK_PAGES, BlockState, Victims};
use ebb_policy::{Page, PageRange, Time};
use ebb_protocol::plugin::{MAX_SPANS, Order};

use super::session::Session;
use crate::guest::pin_check;
use crate::guest::region::span_of;
use crate::problems::{Finding, NOTICE};
use crate::sabotage::{crash_point, is_taken_out};
use crate::sys::clock::now;

/// A VMM that has not answered for this long may be stopped.
const SILENCE: Duration = Duration::from_millis(100);

/// An empty order to split also serves to learn that the VMM runs.
#[derive(Default)]
pub struct SplitOrders {
    is_pending: bool,
    last_order: Time,
    last_answer: Time,
}

impl Session {
    /// Even a front end that makes none may have its memory from one that could not split all of it.
    pub(super) fn may_have_huge_pages(&self) -> bool {
        !self.is_disk
    }

    /// Looks at the huge pages that were sampled, and orders the next collapse. Returns when to go on.
    pub(super) fn promote(&self) -> io::Result<Option<Time>> {
        let vm = &self.vm;
        let next_watch = || vm.pager().poll_watch(now());
        while let Some(watch) = next_watch() {
            let touched = self.memory.touched(watch.block)?;
            vm.pager().handle_watch(watch, &touched, now());
        }
        let next =
            |collapse: Option<Time>| collapse.into_iter().chain(vm.pager().next_watch()).min();
        let next_collapse = || {
            let due = vm.pager().next_collapse(now())?;
            let wait = pin_check::until_plenty();
            Some(if wait.is_zero() {
                due
            } else {
                due.max(now() + wait)
            })
        };
        let due = next_collapse();
        let is_wanted = vm.config.tuning.huge_pages && self.may_collapse();
        if !is_wanted || due.is_none_or(|due| due > now()) {
            return Ok(next(due.filter(|_| is_wanted)));
        }
        // A block that a stopped VMM is to collapse could not leave until that runs again.
        if now() - self.splits.lock().last_answer > SILENCE {
            self.order_splits(&[])?;
            return Ok(next(None));
        }
        let block = vm.pager().poll_collapse(now());
        if let Some(block) = block {
            crash_point!("collapse-begun");
            self.memory.calls.count_collapse();
            let order = Order::Collapse(block.start.offset_bytes());
            self.channel.send(&order)?;
            crash_point!("collapse-ordered");
        }
        Ok(next(next_collapse()))
    }

    pub fn handle_collapsed(&self, is_huge: bool) {
        crash_point!("collapse-answered");
        self.splits.lock().last_answer = now();
        self.vm.pager().handle_collapsed(is_huge, now());
        self.wake_evictor();
    }

    pub fn handle_split_answer(&self) {
        let mut splits = self.splits.lock();
        splits.is_pending = false;
        splits.last_answer = now();
        self.wake_evictor();
    }

    /// Splits the huge pages that `victims` are in, or else adds their other pages.
    pub(super) fn demote(&self, victims: &mut Victims) -> io::Result<()> {
        let check = pin_check::get().ok();
        let sees_huge_pages = check.is_none_or(|check| check.sees_huge_pages());
        let needs_unmapping = check.is_some_and(|check| check.needs_unmapping());
        let mut wanted = self.vm.pager().begin_splits(victims, sees_huge_pages);
        // A proof costs several calls however few its pages, so one takes all the pieces of a block.
        wanted.dedup_by_key(|piece| piece.start.0 / BLOCK_PAGES);
        for part in wanted.chunks(MAX_SPANS) {
            let around = |piece: &PageRange| self.vm.pager().pieces_around(piece.start);
            let blocks = Vec::from_iter(part.iter().map(around));
            if needs_unmapping && self.channel.has_room() {
                self.order_unmap(
                    blocks
                        .iter()
                        .filter_map(|it| extent(it))
                        .map(span_of)
                        .collect(),
                )?;
            }
            // The plug-in splits whole blocks only. Its answer also says that it has done its unmapping.
            let is_whole = |piece: &PageRange| piece.count() == BLOCK_PAGES;
            let whole = Vec::from_iter(part.iter().copied().filter(is_whole));
            let has_answered =
                (needs_unmapping || !whole.is_empty()) && self.ask_to_split(&whole)?;
            crash_point!("split-ordered");
            // A VMM that does not answer has split nothing, and must at least not map the blocks.
            if !has_answered {
                (whole.iter()).try_for_each(|block| self.unmap_huge_page(block.start))?;
            }
            if has_answered || !needs_unmapping {
                self.split(&blocks.concat())?;
            }
            crash_point!("split-proved");
            for piece in part {
                self.vm.pager().handle_split(*piece, false);
            }
        }
        self.vm.pager().complete_blocks(victims, now());
        Ok(())
    }

    /// Tries to split pieces, which ascend, and tells the pager which of their pages are separate.
    pub(super) fn split(&self, pieces: &[PageRange]) -> io::Result<()> {
        let proved = match pin_check::get() {
            _ if is_taken_out!("split-proof") => pieces.to_vec(),
            Ok(check) => self.memory.separate(check, pieces, self.nodes())?,
            Err(_) => Vec::new(),
        };
        let mut pager = self.vm.pager();
        proved
            .into_iter()
            .for_each(|it| pager.handle_split(it, true));
        Ok(())
    }

    /// Returns what to call once the plug-in has let go. That tells the operator of the huge pages which
    /// it could not split.
    pub fn check_for_huge_pages_later(&self) -> impl FnOnce() + use<> {
        let (memory, nodes) = (Arc::clone(&self.memory), self.nodes());
        let record = self.vm.record();
        let mut blocks = self.vm.pager().huge_blocks();
        move || {
            let Ok(check) = pin_check::get() else { return };
            blocks.retain(|block| !memory.split(check, *block, nodes).unwrap_or(false));
            if !blocks.is_empty() {
                let count = blocks.len();
                let cause = format!(
                    "it was detached with up to {count} huge pages that were in use and could not be split"
                );
                let remedy = "none is needed, but `ebb attach` refuses a VMM while it maps one of them whole";
                let finding = Finding::warning("huge_pages_left", cause, remedy);
                finding.of_vm(&record).lasting(NOTICE).raise();
            }
        }
    }

    /// Protecting one page drops the VMM's whole huge mapping, and leaves a table for small pages in its
    /// place. Only the evictor may call this, under `protecting`.
    pub(super) fn unmap_huge_page(&self, page: Page) -> io::Result<()> {
        let pager = self.vm.pager();
        let may_protect = !pager.is_held() && pager.block_state(page) != BlockState::Collapsing;
        drop(pager);
        match may_protect {
            true => self.memory.protect(PageRange::new(page, 1)),
            false => Ok(()),
        }
    }

    /// Returns whether the plug-in has tried in time.
    fn ask_to_split(&self, blocks: &[PageRange]) -> io::Result<bool> {
        let await_answer = || {
            let deadline = self.splits.lock().last_order + SILENCE;
            while self.splits.lock().is_pending && now() < deadline {
                thread::park_timeout(deadline - now());
            }
            !self.splits.lock().is_pending
        };
        Ok(self.takes_orders() && await_answer() && self.order_splits(blocks)? && await_answer())
    }

    /// Returns false, and does nothing, if the last order has not been answered.
    fn order_splits(&self, blocks: &[PageRange]) -> io::Result<bool> {
        let mut splits = self.splits.lock();
        if splits.is_pending || !self.channel.has_room() {
            return Ok(false);
        }
        (splits.is_pending, splits.last_order) = (true, now());
        drop(splits);
        let starts = blocks.iter().map(|block| block.start.offset_bytes());
        self.channel.send(&Order::Split(starts.collect()))?;
        Ok(true)
    }
}

/// From the start of the first piece to the end of the last.
fn extent(pieces: &[PageRange]) -> Option<PageRange> {
    let (start, end) = (pieces.first()?.start, pieces.last()?.end);
    Some(PageRange { start, end })
}
