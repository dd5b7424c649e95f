//! Goes through a VM's page map in the background, and brings it in line with its group.
//!
//! It indexes the records that an earlier daemon wrote, merges private records that have turned out to
//! have equals, takes pages out of a group that the VM has left, and notes where shared records are.

use std::io;
use std::mem;
use std::time::Duration;

use ebb_policy::pager::PageMap;
use ebb_policy::{Page, Tier as Kind, Time};

use super::share::{Twins, share};
use super::write_back::WriteBack;
use crate::engine::session::Session;
use crate::format::entry::Entry;
use crate::sabotage::crash_point;
use crate::store::tiers::within_allowance;
use crate::sys::clock::now;

/// How many entries are looked at under one hold of the lock.
const WINDOW_PAGES: usize = 256;

/// The time from the end of one pass to the start of the next. It doubles while passes read pages in
/// vain, as when the tiers are full.
const PAUSES: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(64));

pub struct Merger<'a> {
    session: &'a Session,
    /// How far a pass has got.
    cursor: Option<Page>,
    next_pass: Time,
    /// The sum of the stores' changes when the last pass began.
    changes: Option<u64>,
    /// Whether the last pass has read pages, some of which may have been left, and whether any has moved.
    has_read: bool,
    has_moved: bool,
    pause: Duration,
}

impl<'a> Merger<'a> {
    pub fn new(session: &'a Session) -> Self {
        Self {
            session,
            cursor: None,
            next_pass: Time::default(),
            changes: None,
            has_read: false,
            has_moved: false,
            pause: PAUSES.0,
        }
    }

    /// Returns whether a pass got further.
    pub fn step(&mut self, worker: &mut WriteBack<'a>) -> io::Result<bool> {
        if self.cursor.is_none() && now() >= self.next_pass {
            self.next_pass = now() + PAUSES.0;
            self.cursor = self.is_pass_due().then_some(Page(0));
        }
        let vm = &self.session.vm;
        let Some(from) = self.cursor.filter(|_| !vm.pager().is_held()) else {
            return Ok(false);
        };
        let work = || self.merge_window(from, worker);
        let has_worked = within_allowance(&vm.tiers.shared.merging, work).transpose()?;
        if self.cursor.is_none() {
            self.pause = match self.has_read && !self.has_moved {
                true => (self.pause * 2).min(PAUSES.1),
                false => PAUSES.0,
            };
            (self.next_pass, self.has_moved) = (now() + self.pause, false);
        }
        Ok(has_worked.is_some())
    }

    fn is_pass_due(&mut self) -> bool {
        let vm = &self.session.vm;
        vm.leave_unneeded_store();
        self.session.shared_store(false);
        let changes = Some(vm.shared_stores().iter().map(|store| store.changes()).sum());
        (mem::replace(&mut self.changes, changes) != changes)
            | mem::take(&mut self.has_read)
            | vm.pager().map_mut().shares_mut().take_has_twins()
    }

    fn merge_window(&mut self, from: Page, worker: &mut WriteBack<'a>) -> io::Result<()> {
        let (mut twins, vm) = (Twins::new(self.session), &self.session.vm);
        let (private, mut pages) = self.look_from(from);
        let has_twin = |(page, checksum)| twins.exist(page, checksum).then_some(page);
        pages.extend(private.into_iter().filter_map(has_twin));
        if pages.is_empty() {
            return Ok(());
        }
        let mut twins = Twins::new(self.session);
        let records = worker.batch.load(&worker.target, &pages)?;
        crash_point!("merge-read");
        let origins = Vec::from_iter(records.iter().map(|it| (it.page, it.origin)));
        let (alike, mut left): (Vec<_>, Vec<_>) = records
            .into_iter()
            .partition(|it| twins.exist(it.page, it.checksum));
        left.extend(share(worker, alike)?);
        left.retain(|it| matches!(it.origin, Some(Entry::Shared { .. })));
        left.iter_mut()
            .for_each(|it| worker.batch.compress(it, vm.config.codec));
        let is_in_pool = |page| vm.pager().map().tier(page) == Some(Kind::Pool);
        let (pooled, others) = left.into_iter().partition(|it| is_in_pool(it.page));
        worker.store(pooled, true)?;
        worker.store(others, false)?;
        let pager = vm.pager();
        self.has_moved |= origins
            .iter()
            .any(|(page, origin)| pager.map().entry(*page) != *origin);
        self.has_read = true;
        Ok(())
    }

    /// Moves the cursor on. Returns the private records' checksums, and the pages that are shared with
    /// a group that the VM has left.
    fn look_from(&mut self, from: Page) -> (Vec<(Page, u32)>, Vec<Page>) {
        let (mut pager, mut private, mut foreign) =
            (self.session.vm.pager(), Vec::new(), Vec::new());
        let pages = Vec::from_iter(pager.map().pages_from(from).take(WINDOW_PAGES));
        let current = pager.map().shares().current().map(|(id, _)| id);
        self.cursor = pages.get(WINDOW_PAGES - 1).map(|last| Page(last.0 + 1));
        for page in pages {
            let table = pager.map();
            match table.entry(page) {
                Some(entry @ Entry::Record { checksum, .. })
                    if !table.shares().is_distinct(page) =>
                {
                    pager.map_mut().shares_mut().handle_insert(page, entry);
                    private.push((page, checksum));
                }
                Some(Entry::Shared { share, .. }) if Some(share) != current => {
                    foreign.extend((!pager.drop_copy(page)).then_some(page));
                }
                Some(entry @ Entry::Shared { .. })
                    if table.serving_tier(page) != table.tier(page) =>
                {
                    pager.edit_entry(page, |table| {
                        table.shares_mut().handle_remove(page, entry);
                        table.shares_mut().handle_insert(page, entry);
                    });
                }
                _ => {}
            }
        }
        (private, foreign)
    }
}
