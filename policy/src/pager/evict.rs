//! The evictor's steps: choose, write-protect, check for pins, compare, store, publish and punch.
//!
//! Write protection stops the CPU and any new pin for writing, but not a device that has the page
//! already. So a victim may leave only if the kernel found it free after it was protected.

use std::collections::HashSet;
use std::mem;

use super::{BLOCK_PAGES, Fingerprint, Guard, PageMap, PageState, Pager};
use crate::locality::{Disks, Layout};
use crate::replacement::Arrival;
use crate::{Page, Tier, Time};

/// How many victims are chosen in one call, and so under one hold of the lock.
const CHOOSE_STEP_PAGES: usize = 512;

/// What the kernel says of a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Nothing holds it.
    Free,
    /// Something holds it, or it was among too many that are held.
    Pinned,
    /// The kernel may have skipped it.
    Unknown,
}

/// The next step of a batch of victims.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Eviction {
    /// Call [`Pager::choose_victims`].
    Choose(Victims),
    /// Write-protect [`Victims::to_protect`], and call [`Victims::handle_protected`]. If there may be
    /// huge pages, call [`Pager::begin_splits`] first.
    Protect(Victims),
    /// Ask the kernel about [`Victims::ascending`], and call [`Pager::handle_verdicts`].
    CheckPins(Victims),
    /// Pass each page to [`Pager::handle_stored`] or [`Pager::spare`]. Both lists may be empty.
    Store {
        /// Victims that have stored copies. Each needs a write unless [`Pager::handle_content`] says
        /// that its copy is still good.
        clean: Vec<Page>,
        /// Victims that need a write, in the order in which they were chosen.
        dirty: Vec<Page>,
    },
}

/// Pages on their way out.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Victims {
    /// In the order in which they were chosen.
    pub(super) pages: Vec<Page>,
    is_protected: bool,
    /// How many pages should leave, and how many have been looked for.
    pub(super) wanted: usize,
    sought: usize,
    /// How many pinned pages were taken up again, if that is where these come from.
    retried: Option<usize>,
}

impl Victims {
    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.pages.is_empty()
    }

    /// Those that are not write-protected yet, in ascending order.
    pub fn to_protect(&self) -> Vec<Page> {
        match self.is_protected {
            true => Vec::new(),
            false => self.ascending(),
        }
    }

    /// They are all write-protected now.
    pub fn handle_protected(mut self) -> Eviction {
        // A page that the guest wrote to between two steps of choosing may have been chosen twice.
        let mut seen = HashSet::with_capacity(self.pages.len());
        self.pages.retain(|page| seen.insert(*page));
        self.is_protected = true;
        Eviction::CheckPins(self)
    }

    /// Takes the first `count` or so out, to be checked and stored before the others. No block is cut.
    pub fn take_part(&mut self, count: usize) -> Self {
        let block = |at: usize| self.pages[at].0 / BLOCK_PAGES;
        let mut ends = count.max(1)..self.pages.len();
        let end = ends.find(|end| block(end - 1) != block(*end));
        let pages = Vec::from_iter(self.pages.drain(..end.unwrap_or(self.pages.len())));
        let wanted = self.wanted.min(pages.len());
        self.wanted -= wanted;
        Self {
            pages,
            wanted,
            ..*self
        }
    }

    /// All of them, in ascending order.
    pub fn ascending(&self) -> Vec<Page> {
        let mut pages = self.pages.clone();
        pages.sort_unstable();
        pages
    }
}

impl Eviction {
    /// Begins to evict up to `count` pages.
    pub fn new(count: usize) -> Self {
        Self::Choose(Victims {
            wanted: count,
            ..Victims::default()
        })
    }
}

impl<M: PageMap> Pager<M> {
    /// Begins to evict up to `count` pages that were pinned, if it is time to try them again.
    ///
    /// It must end before another batch begins, since a page that it finds free could be written to,
    /// pinned and chosen again.
    pub fn retry_pinned(&mut self, count: usize, now: Time) -> Option<Eviction> {
        let mut pages = self.pinned.poll_retry(now)?;
        let retried = Some(pages.len());
        pages.retain(|page| self.is_victim(*page));
        Some(Eviction::CheckPins(Victims {
            pages,
            is_protected: true,
            wanted: count,
            retried,
            ..Victims::default()
        }))
    }

    /// When pinned pages are to be tried again.
    pub fn next_retry(&self) -> Option<Time> {
        self.pinned.next_retry()
    }

    /// Lets the pinned victims stay, since nothing may be evicted for now.
    pub fn spare_pinned(&mut self, now: Time) {
        let pinned = self.pinned.take_all();
        self.spare(pinned, now);
    }

    /// Adds some victims to a batch.
    pub fn choose_victims(&mut self, mut victims: Victims, now: Time) -> Eviction {
        let count = (victims.wanted - victims.sought).min(CHOOSE_STEP_PAGES);
        if count == 0 || self.is_held() {
            return Eviction::Protect(victims);
        }
        let (picked, is_exhausted) = self.pick(count, now);
        let may_get_more = self.promotion.awaits_answer(now) || self.pinned.are_in_doubt();
        if is_exhausted && victims.is_empty() && !may_get_more {
            self.set_reclaim(0);
        }
        for page in picked {
            if self.has(Guard::KeepCollapsingBlocks) && self.promotion.defer(page) {
                continue;
            }
            if self.pages.choose(page) {
                self.pinned.remove(page);
                victims.pages.push(page);
            } else {
                self.readmit(page, now);
            }
        }
        victims.is_protected = !self.has(Guard::ProtectVictims);
        victims.sought += count;
        match victims.sought < victims.wanted {
            true => Eviction::Choose(victims),
            false => Eviction::Protect(victims),
        }
    }

    /// Takes up to `count` pages out of the resident set. Also says whether there was none to take.
    fn pick(&mut self, count: usize, now: Time) -> (Vec<Page>, bool) {
        let mut picked = Vec::new();
        let others = count - self.pick_zeros(count, &mut picked);
        let (zeros, goal) = (picked.len(), picked.len() + others);
        self.pick_passed(goal, &mut picked);
        let is_in_order = self.pick_idle(goal, &mut picked);
        if !is_in_order && picked.len() < goal {
            self.replacement
                .pick_victims(goal - picked.len(), now, &mut picked);
        }
        if picked.len() > zeros {
            self.promotion.handle_eviction(now);
            self.note_victims();
        }
        let is_exhausted = picked.is_empty() && others > 0 && !is_in_order;
        (picked, is_exhausted)
    }

    /// Takes a verdict on each of [`Victims::ascending`]. Pinned pages are set aside for a retry, and
    /// those that the kernel may have skipped stay resident.
    pub fn handle_verdicts(
        &mut self,
        victims: Victims,
        verdicts: &[Verdict],
        disks: Option<Disks>,
        now: Time,
    ) -> Eviction {
        assert_eq!(verdicts.len(), victims.pages.len());
        let (mut pinned, mut staying) = (Vec::new(), Vec::new());
        for (page, verdict) in victims.ascending().into_iter().zip(verdicts) {
            match verdict {
                Verdict::Pinned if self.has(Guard::PinCheck) => pinned.push(page),
                Verdict::Unknown => staying.push(page),
                Verdict::Pinned | Verdict::Free => {}
            }
        }
        let mut free = victims.pages;
        free.retain(|page| {
            pinned.binary_search(page).is_err() && staying.binary_search(page).is_err()
        });
        self.pinned.set_aside(pinned, victims.retried, now);
        staying.extend(free.drain(victims.wanted.min(free.len())..));
        free.retain(|page| self.is_victim(*page));
        staying.extend(self.drop_incomplete_blocks(&mut free));
        self.spare(staying, now);
        let prefers_pool = self.prefers_pool();
        let is_in_place = |page: &Page| match self.map().tier(*page) {
            _ if prefers_pool
                && self.limits.has_waited_for(*page)
                && self.map().fits_pool(*page) =>
            {
                false
            }
            // Writing a shared copy again would only find that same copy.
            Some(_) if self.map().is_shared(*page) => true,
            Some(Tier::Ssd) if self.needs_laying_out(*page) => false,
            Some(Tier::Ssd) if self.locality.is_out_of_order(*page) => false,
            Some(Tier::Ssd) => !disks.is_some_and(|it| self.locality.belongs_on_hdd(*page, it)),
            tier => tier.is_some(),
        };
        let (clean, dirty) = free.into_iter().partition(is_in_place);
        Eviction::Store { clean, dirty }
    }

    /// Takes the fingerprint of a victim, as read after the pin check. Returns whether its stored copy is
    /// still good. If not, that is dropped.
    pub fn handle_content(&mut self, page: Page, fingerprint: Fingerprint) -> bool {
        self.handle_content_with(page, fingerprint, |_| {})
    }

    /// The same, where `salvage` may take the entry out of the map before that is dropped.
    pub fn handle_content_with(
        &mut self,
        page: Page,
        fingerprint: Fingerprint,
        salvage: impl FnOnce(&mut M),
    ) -> bool {
        if !self.is_victim(page) {
            return false;
        }
        let is_unchanged =
            self.pages.fingerprint(page) == Some(fingerprint) || !self.has(Guard::CompareContent);
        if !is_unchanged {
            self.pages.fingerprints.remove(page);
            self.edit_entry(page, salvage);
            self.pages.drop_entry(page);
        }
        self.replacement.handle_comparison(page, !is_unchanged);
        is_unchanged
    }

    /// Splits pages between SSD and hard disk, and orders them for each log.
    pub fn arrange(&mut self, pages: &[Page], disks: Option<Disks>, now: Time) -> Layout {
        let mut layout = Layout::default();
        self.locality.arrange(pages, now, disks, &mut layout);
        layout
    }

    /// The order that [`Self::arrange`] would give pages on one disk, for pages that may not go there.
    pub(crate) fn in_log_order(&mut self, pages: &[Page]) -> Vec<Page> {
        self.locality.in_log_order(pages)
    }

    /// Whether a page on hard disk is read out of sequence, and so should be on flash.
    pub fn belongs_on_ssd(&self, page: Page) -> bool {
        self.locality.belongs_on_ssd(page)
    }

    /// Publishes a victim's `new` entry, or keeps its old one. If this returns true, punch the page
    /// and call [`Self::handle_punched`]. A page of a huge page waits for [`Self::poll_stored_blocks`].
    ///
    /// A page that was written or discarded meanwhile is no victim any more, so `new` is freed.
    pub fn handle_stored(&mut self, page: Page, new: Option<M::Entry>, now: Time) -> bool {
        if !self.is_victim(page) || self.is_held() || !self.pages.store(page, new) {
            new.inspect(|entry| self.pages.map.free(page, *entry));
            self.spare([page], now);
            return false;
        }
        self.counts.clean_evicted_pages += u64::from(new.is_none());
        self.limits.forget_wait(page);
        if new.is_some() {
            self.note_layout(page);
        }
        let may_leave = self.pages.blocks.is_small(page) || !self.has(Guard::PunchWholeBlocks);
        if may_leave {
            self.pages.begin_punch(page);
        }
        may_leave
    }

    /// The pages are holes now. Returns the pages whose waiters must be woken.
    pub fn handle_punched(&mut self, pages: &[Page]) -> Vec<Page> {
        pages.iter().for_each(|page| self.pages.finish_punch(*page));
        self.count_evictions(pages.len() as u64);
        self.meter_evictions(pages);
        self.note_displaced(pages);
        self.forget_erased(pages);
        let mut waiters = mem::take(&mut self.punch_waiters);
        waiters.retain(|_| self.has(Guard::WakeAfterPunch));
        waiters
    }

    /// Lets those of `pages` stay resident that are still victims.
    pub fn spare(&mut self, pages: impl IntoIterator<Item = Page>, now: Time) {
        for page in pages {
            if self.is_victim(page) {
                self.pages.spare(page);
                self.readmit(page, now);
            }
        }
    }

    pub(super) fn readmit(&mut self, page: Page, now: Time) {
        let is_clean = self.pages.has_entry(page);
        self.replacement
            .admit(page, Arrival::Rescued, is_clean, now);
    }

    fn is_victim(&self, page: Page) -> bool {
        self.state(page) == PageState::Victim
    }
}
