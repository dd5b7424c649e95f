//! One VM's side of deduplication: its records in its group's index, and its references to shared ones.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::group::Seat;
use super::{Group, Membership, SharedStore, Space};
use crate::store::{ContentSum, Draft, Entry, ShareId, Tag};
use crate::{Page, PageTable, Tier};

/// A store, and how many of the VM's entries name its records.
struct Account<S: Space> {
    membership: Arc<Membership<S>>,
    entries: u64,
    entries_in_pool: u64,
}

pub struct Shares<S: Space> {
    /// `None` until it is given a group, which a shared store never is.
    seat: Option<Arc<Seat>>,
    /// In the groups that it has left, and whose indexes may still list its records.
    former_seats: Vec<Arc<Seat>>,
    accounts: Vec<Account<S>>,
    /// Where each reference's record was when it was last looked at. The pager's totals need an answer
    /// that changes only under the pager's lock.
    tiers: PageTable<Option<Tier>>,
    /// How far the one pass over all entries has got that follows a change of group or of store.
    pub(in crate::store) survey: Option<Page>,
}

impl<S: Space> Default for Shares<S> {
    fn default() -> Self {
        Self {
            seat: None,
            former_seats: Vec::new(),
            accounts: Vec::new(),
            tiers: PageTable::default(),
            survey: None,
        }
    }
}

/// Tells, without the pager's lock, which pages are worth comparing.
pub struct Lookup<S: Space> {
    seat: Arc<Seat>,
    membership: Option<Arc<Membership<S>>>,
}

impl<S: Space> Lookup<S> {
    pub fn has_twin(&self, draft: &Draft) -> bool {
        let (sum, tag) = (draft.sum(), draft.tag);
        (self.membership.as_ref()).is_some_and(|it| it.store().may_hold(sum, tag))
            || self.seat.has_twin(draft.page, sum, tag)
    }
}

impl<S: Space> Shares<S> {
    pub fn group(&self) -> Option<&Arc<Group>> {
        self.seat.as_ref().map(|seat| &seat.group)
    }

    /// New records are this group's at once, and upkeep brings the others along.
    pub fn set_group(&mut self, group: Arc<Group>) {
        let former = self.seat.replace(Arc::new(Seat::new(group)));
        self.former_seats.extend(former);
        self.begin_survey();
    }

    /// The VM's record must list the store.
    pub fn join(&mut self, id: ShareId, store: Arc<SharedStore<S>>) -> Arc<Membership<S>> {
        let membership = Arc::new(Membership::new(id, store));
        self.accounts.push(Account {
            membership: Arc::clone(&membership),
            entries: 0,
            entries_in_pool: 0,
        });
        self.begin_survey();
        membership
    }

    /// Leaves a store of a group that the VM has left, and has no more records in.
    pub fn leave_unneeded(&mut self) -> Option<Arc<Membership<S>>> {
        let is_unneeded = |it: &Account<S>| {
            it.entries == 0 && Arc::strong_count(&it.membership) == 1 && !self.is_current(it)
        };
        let at = self.accounts.iter().position(is_unneeded)?;
        Some(self.accounts.remove(at).membership)
    }

    pub fn stores(&self) -> impl Iterator<Item = &Arc<SharedStore<S>>> {
        self.accounts.iter().map(|it| it.membership.store())
    }

    pub fn find(&self, id: ShareId) -> Option<&Arc<SharedStore<S>>> {
        let account = self.accounts.iter().find(|it| it.membership.id() == id);
        account.map(|it| it.membership.store())
    }

    /// In the store of its group.
    pub fn current(&self) -> Option<&Arc<Membership<S>>> {
        let account = self.accounts.iter().find(|it| self.is_current(it));
        account.map(|it| &it.membership)
    }

    /// The VM's fair part of the shared pools: each entry that they serve pays the same.
    pub fn pool_frames(&self) -> u64 {
        let part = |it: &Account<S>| {
            let store = it.membership.store();
            let all = store.entries_in_pool.load(Relaxed).max(1);
            (store.space().pool_frames() * it.entries_in_pool).div_ceil(all)
        };
        self.accounts.iter().map(part).sum()
    }

    /// The VM's shared entries, and its fair part of the records that they name.
    pub fn entries_and_records(&self) -> (u64, u64) {
        self.accounts.iter().fold((0, 0), |(entries, records), it| {
            let store = it.membership.store();
            let all = store.entries.load(Relaxed).max(1);
            let part = store.catalog().lock().record_count() * it.entries / all;
            (entries + it.entries, records + part.min(it.entries))
        })
    }

    /// Whether no other VM knows of its records.
    pub(super) fn is_alone(&self) -> bool {
        let mut seats = self.seat.iter().chain(&self.former_seats);
        seats.all(|it| it.group.name().is_none())
            && self.stores().all(|it| it.group_name().is_none())
    }

    /// The store that an entry names.
    pub(super) fn store(&self, id: ShareId) -> &Arc<SharedStore<S>> {
        self.find(id)
            .expect("a VM stays in a store that it refers to")
    }

    pub(super) fn tier(&self, page: Page) -> Option<Tier> {
        self.tiers[page]
    }

    pub(in crate::store) fn lookup(&self) -> Option<Lookup<S>> {
        Some(Lookup {
            seat: self.seat.clone().filter(|it| it.group.is_sharing)?,
            membership: self.current().cloned(),
        })
    }

    /// Whether the entry refers to a store of a group that the VM has left.
    pub(in crate::store) fn is_foreign(&self, entry: Entry) -> bool {
        matches!(entry, Entry::Shared { share, .. } if self.current().is_none_or(|it| it.id() != share))
    }

    /// The draft's content is that of the page's private record.
    pub(in crate::store) fn learn(&self, draft: &Draft) {
        if let Some(seat) = self.seat.as_ref().filter(|_| draft.tag != Tag::UNKNOWN)
            && seat.list(draft.page, draft.sum(), draft.tag)
        {
            self.nominate_if_shared(draft.page, draft.sum(), draft.tag);
        }
    }

    /// Brings one entry in line with the VM's group.
    pub(in crate::store) fn survey(&self, page: Page, entry: Entry) {
        match (entry, &self.seat) {
            (Entry::Record { checksum, .. }, Some(seat)) => {
                let sum = ContentSum::of(page, checksum);
                let former = self
                    .former_seats
                    .iter()
                    .filter_map(|it| it.unlist(page, sum));
                seat.list(page, sum, former.max().unwrap_or(Tag::UNKNOWN));
                self.nominate_if_shared(page, sum, seat.tag_of(page, sum).unwrap_or_default());
            }
            _ if self.is_foreign(entry) => self.nominate(page),
            _ => {}
        }
    }

    pub(in crate::store) fn end_survey(&mut self) {
        self.survey = None;
        self.former_seats.clear();
    }

    /// Makes the page due for merging.
    pub(in crate::store) fn nominate(&self, page: Page) {
        self.seat.iter().for_each(|seat| seat.nominate(page));
    }

    /// Up to `count` pages that may have equals, or that are in a store which the VM has left.
    pub(in crate::store) fn take_due(&self, count: usize) -> Vec<Page> {
        self.seat
            .as_ref()
            .map_or(Vec::new(), |seat| seat.take_due(count))
    }

    /// Up to `count` pages whose shared records have changed tiers.
    pub(in crate::store) fn take_moved(&self, count: usize) -> Vec<Page> {
        let moved = self
            .accounts
            .iter()
            .map(|it| it.membership.take_moved(count));
        moved
            .into_iter()
            .find(|it| !it.is_empty())
            .unwrap_or_default()
    }

    /// `entry` becomes the page's, and any reference that it stands for has been taken.
    pub(in crate::store) fn handle_insert(&mut self, page: Page, entry: Entry) {
        if let Entry::Shared { share, record, .. } = entry {
            let account = self.account(share);
            let tier = account.membership.add_referrer(page, record);
            account.count(tier, 1);
            self.tiers[page] = Some(tier);
            if self.is_foreign(entry) {
                self.nominate(page);
            }
        }
    }

    /// `entry` is the page's no more.
    pub(in crate::store) fn handle_remove(&mut self, page: Page, entry: Entry) {
        match entry {
            Entry::Record { checksum, .. } => {
                for seat in self.seat.iter().chain(&self.former_seats) {
                    seat.unlist(page, ContentSum::of(page, checksum));
                }
            }
            Entry::Shared { share, record, .. } => {
                let tier = self.tiers[page].take().expect("a reference has a tier");
                let account = self.account(share);
                account.membership.remove_referrer(page, record);
                account.count(tier, -1);
            }
            Entry::Filled(_) | Entry::Delta { .. } => {}
        }
    }

    /// Gives up the reference that `entry` stands for, if it is one.
    pub(super) fn release(&self, entry: Entry) {
        if let Entry::Shared { share, record, .. } = entry {
            self.store(share).release(record);
        }
    }

    /// It follows the listing. So a shared record that comes meanwhile finds the page, or is found here.
    fn nominate_if_shared(&self, page: Page, sum: ContentSum, tag: Tag) {
        if self
            .current()
            .is_some_and(|it| it.store().may_hold(sum, tag))
        {
            self.nominate(page);
        }
    }

    fn begin_survey(&mut self) {
        self.survey = Some(Page(0));
        if let Some((membership, group)) = self.current().zip(self.group()) {
            membership.store().set_group(group);
        }
    }

    fn is_current(&self, account: &Account<S>) -> bool {
        let name = account.membership.store().group_name();
        (self.group()).is_some_and(|it| it.is_sharing && it.name() == name)
    }

    fn account(&mut self, id: ShareId) -> &mut Account<S> {
        let account = self.accounts.iter_mut().find(|it| it.membership.id() == id);
        account.expect("a VM stays in a store that it refers to")
    }
}

impl<S: Space> Account<S> {
    fn count(&mut self, tier: Tier, by: i64) {
        let (store, in_pool) = (
            self.membership.store(),
            if tier == Tier::Pool { by } else { 0 },
        );
        self.entries = self.entries.wrapping_add_signed(by);
        self.entries_in_pool = self.entries_in_pool.wrapping_add_signed(in_pool);
        store.entries.fetch_add(by.cast_unsigned(), Relaxed);
        store
            .entries_in_pool
            .fetch_add(in_pool.cast_unsigned(), Relaxed);
    }
}
