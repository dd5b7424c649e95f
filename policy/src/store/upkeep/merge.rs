//! Keeps a VM's records in line with its group, at a cost that follows what changes.
//!
//! It merges private records that have turned out to have equals, takes pages out of a store that the VM
//! has left, and notes where shared records have moved. Only a change of group or of store, or a restart,
//! takes a pass over all entries.

use std::time::Duration;

use super::mover::Mover;
use crate::pager::{PageMap, Pager};
use crate::store::draft::compress_all;
use crate::store::records::Match;
use crate::store::share::{Twin, share, take_twins};
use crate::store::{Allowance, Draft, Driver, Entry, Owner, Records, Space};
use crate::{Class, Page, Tier, Time};

/// How many entries are looked at under one hold of the lock.
const WINDOW_PAGES: usize = 256;

/// The time until pages that could not be merged are tried again. It doubles while that fails, as when
/// the tiers are full.
const PAUSES: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(64));

type VmMover<'a, D> = Mover<'a, D, Pager<Records<<D as Driver>::Space>>>;

#[derive(Debug, Default)]
pub struct Merger {
    put_off: Vec<Page>,
    next_try: Time,
    pause: Duration,
}

impl Merger {
    pub fn step<D: Driver>(&mut self, mover: &mut VmMover<'_, D>) -> bool {
        mover.within(Allowance::Merging, |mover| {
            follow_moves(mover) | survey(mover) | self.merge(mover)
        })
    }

    fn merge<D: Driver>(&mut self, mover: &mut VmMover<'_, D>) -> bool {
        let (mut pager, now) = (mover.owner.lock(), mover.driver.now());
        if pager.is_held() {
            return false;
        }
        if now >= self.next_try && !self.put_off.is_empty() {
            let some = self
                .put_off
                .split_off(self.put_off.len().saturating_sub(WINDOW_PAGES));
            some.into_iter()
                .for_each(|page| pager.map().shares().nominate(page));
        }
        let mut pages = pager.map().shares().take_due(WINDOW_PAGES);
        let has_any = !pages.is_empty();
        pages.retain(|&page| match pager.map().entry(page) {
            Some(entry) if pager.map().shares().is_foreign(entry) => !pager.drop_if_resident(page),
            entry => entry.and_then(Entry::codec).is_some(),
        });
        drop(pager);
        if !pages.is_empty() {
            let settled = merge_pages(mover, &pages);
            pages.retain(|page| !settled.contains(page));
            self.put_off(pages, !settled.is_empty(), now);
        }
        has_any
    }

    fn put_off(&mut self, pages: Vec<Page>, has_settled_others: bool, now: Time) {
        if has_settled_others {
            self.pause = Duration::ZERO;
        }
        if !pages.is_empty() && now >= self.next_try {
            self.pause = (self.pause * 2).clamp(PAUSES.0, PAUSES.1);
            self.next_try = now + self.pause;
        }
        self.put_off.extend(pages);
    }
}

/// Counts references in the tiers that their records have moved to.
fn follow_moves<D: Driver>(mover: &mut VmMover<'_, D>) -> bool {
    let mut pager = mover.owner.lock();
    let pages = pager.map().shares().take_moved(WINDOW_PAGES);
    for &page in &pages {
        if let Some(entry @ Entry::Shared { .. }) = pager.map().entry(page) {
            pager.edit(page, |records| {
                records.shares_mut().handle_remove(page, entry);
                records.shares_mut().handle_insert(page, entry);
            });
        }
    }
    !pages.is_empty()
}

fn survey<D: Driver>(mover: &mut VmMover<'_, D>) -> bool {
    let mut pager = mover.owner.lock();
    let (records, Some(first)) = (pager.map(), pager.map().shares().survey) else {
        return false;
    };
    let (pages, next) = records.window(first, WINDOW_PAGES);
    for page in pages {
        (records.entry(page)).inspect(|entry| records.shares().survey(page, *entry));
    }
    match next {
        Some(_) => pager.map_mut().shares_mut().survey = next,
        None => pager.map_mut().shares_mut().end_survey(),
    }
    true
}

/// Whether the page has a whole record of its own.
fn is_private<S: Space>(pager: &Pager<Records<S>>, page: Page) -> bool {
    pager.map().entry(page).and_then(Entry::codec).is_some()
}

/// Returns the pages that need no other try.
fn merge_pages<D: Driver>(mover: &mut VmMover<'_, D>, pages: &[Page]) -> Vec<Page> {
    let (mut drafts, vm) = (mover.read_pages(pages), mover.owner);
    for draft in &drafts {
        let pager = vm.lock();
        if pager.map().is_claimed(draft.page) && is_private(&pager, draft.page) {
            pager.map().shares().learn(draft);
        }
    }
    let twins = take_twins(vm, &mut drafts);
    let mut settled = refer(mover, twins, &mut drafts);
    let distinct = drafts.extract_if(.., |it| is_private(&vm.lock(), it.page));
    settled.extend(distinct.map(|it| it.page));
    let foreign = Vec::from_iter(drafts.iter().map(|it| it.page));
    write_privately(mover, drafts);
    settled.extend(
        foreign
            .into_iter()
            .filter(|page| is_private(&vm.lock(), *page)),
    );
    settled
}

/// Makes references of twins, and returns their pages. Those that have no equal after all are added to
/// `unique`, and so is any that has to leave its store.
fn refer<D: Driver>(
    mover: &mut VmMover<'_, D>,
    drafts: Vec<Draft>,
    unique: &mut Vec<Draft>,
) -> Vec<Page> {
    let vm = mover.owner;
    let is_critical = vm.lock().class() == Class::LatencyCritical;
    let is_in_pool = |page| vm.lock().map().tier(page) == Some(Tier::Pool);
    let twin = |draft: Draft| Twin {
        draft,
        is_for_pool: is_in_pool(draft.page),
        is_wanted_in_pool: is_critical && is_in_pool(draft.page),
    };
    let twins = Vec::from_iter(drafts.into_iter().map(twin));
    let membership = (!twins.is_empty()).then(|| mover.driver.join()).flatten();
    let codec = vm.lock().outlook().codec(mover.driver.options().codec);
    let matches = share(mover.driver, membership.as_deref(), &twins, codec);
    let mut merged = Vec::new();
    for (Twin { draft, .. }, found) in twins.into_iter().zip(matches) {
        let (mut pager, page) = (vm.lock(), draft.page);
        let is_claimed = pager.map().is_claimed(page);
        match found {
            Match::Equal(entry) => {
                merged.extend(pager.replace(page, entry, is_claimed).then_some(page))
            }
            Match::Unknown if !pager.map().is_shared(page) => {}
            Match::Distinct | Match::Unknown => unique.push(draft),
        }
    }
    merged
}

/// Each page stays in the pool if it was there.
fn write_privately<D: Driver>(mover: &mut VmMover<'_, D>, drafts: Vec<Draft>) {
    let is_in_pool = |it: &Draft| mover.owner.lock().map().tier(it.page) == Some(Tier::Pool);
    let (pooled, others): (Vec<_>, Vec<_>) = drafts.into_iter().partition(is_in_pool);
    for (mut drafts, is_for_pool) in [(pooled, true), (others, false)] {
        let codec = mover.driver.options().codec;
        compress_all(mover.driver, &mut drafts, codec, is_for_pool);
        mover.finish(drafts, |writer, drafts| {
            writer.anywhere(drafts, is_for_pool)
        });
    }
}
