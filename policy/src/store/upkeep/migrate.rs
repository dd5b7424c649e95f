//! Moves records between tiers as their capacity changes: off a tier that is being drained, up to flash
//! that has room, and into remote RAM that has none of them.

use std::time::Duration;

use super::mover::Mover;
use crate::migration::Candidate;
use crate::pager::PageMap;
use crate::store::{BATCH_RECORDS, Driver, Entry, Owner, Place, Purpose, TierId};
use crate::{Page, Tier, Time};

const ROUND: Duration = Duration::from_secs(1);

/// How many entries are looked at under one hold of the lock.
const WINDOW_PAGES: usize = 4096;

#[derive(Debug, Default)]
pub struct Migrator {
    cursor: Page,
    round_start: Time,
    evicted_before_round: u64,
    /// How many pages the prefetch between tiers may still move in this round.
    quota: u64,
    /// Whether the last step found nothing, so that the next can wait for a new round.
    is_idle: bool,
}

impl Migrator {
    pub fn step<D: Driver, O: Owner<Space = D::Space>>(
        &mut self,
        mover: &mut Mover<'_, D, O>,
    ) -> bool {
        let draining = mover.driver.tiers().draining();
        if !draining.is_empty() {
            return self.drain(mover, &draining);
        }
        let (outlook, now) = (mover.owner.lock().outlook(), mover.driver.now());
        let (stored, total) = (outlook.stored, outlook.evicted_pages);
        if now - self.round_start >= ROUND {
            let (prefetch, _) = mover.driver.tier_prefetch();
            self.quota = prefetch.quota(total - self.evicted_before_round, stored.total());
            (self.round_start, self.evicted_before_round, self.is_idle) = (now, total, false);
        }
        if self.is_idle || outlook.is_evicting || outlook.is_held {
            return false;
        }
        let may_promote = stored.hdd > 0 || (stored.remote > 0 && self.quota > 0);
        let has_moved = (stored.ssd + stored.hdd > 0 && self.replicate(mover))
            || (may_promote && self.promote(mover));
        self.is_idle = !has_moved;
        has_moved
    }

    /// What `choose` makes of the next window of pages that have entries.
    fn scan<O: Owner, T>(
        &mut self,
        owner: &mut O,
        mut choose: impl FnMut(&mut O, Page) -> Option<T>,
    ) -> Vec<T> {
        let (pages, next) = owner.records().window(self.cursor, WINDOW_PAGES);
        self.cursor = next.unwrap_or_default();
        pages
            .into_iter()
            .filter_map(|page| choose(owner, page))
            .collect()
    }

    /// A delta stays on flash, so one that has to leave, or whose base has to, is folded.
    fn drain<D: Driver, O: Owner<Space = D::Space>>(
        &mut self,
        mover: &mut Mover<'_, D, O>,
        draining: &[TierId],
    ) -> bool {
        let must_leave = |place: Place| draining.contains(&place.tier_id());
        let found = self.scan(&mut *mover.owner.lock(), |owner, page| {
            if owner
                .records()
                .replica(page)
                .is_some_and(|it| must_leave(it.place))
            {
                owner.edit(page, |records| records.set_replica(page, None));
            }
            let entries = [owner.records().entry(page), owner.records().base(page)];
            let is_there = entries
                .into_iter()
                .flatten()
                .filter_map(Entry::place)
                .any(must_leave);
            (is_there && !owner.drop_if_resident(page))
                .then(|| (page, owner.records().is_delta(page)))
        });
        let those = |are_deltas| {
            Vec::from_iter(found.iter().filter(|it| it.1 == are_deltas).map(|it| it.0))
        };
        let has_moved = mover.fold(&those(true), |writer, drafts| writer.outside_pool(drafts))
            | mover.copy_whole(&those(false), |writer, drafts| writer.outside_pool(drafts));
        if has_moved {
            // The window may have more to give.
            self.cursor = found[0].0;
        }
        has_moved || self.cursor != Page(0)
    }

    /// Gives evicted pages on disk the replicas that they lack.
    fn replicate<D: Driver, O: Owner<Space = D::Space>>(
        &mut self,
        mover: &mut Mover<'_, D, O>,
    ) -> bool {
        let has_remote = mover
            .driver
            .tiers()
            .writable_of(Tier::Remote)
            .next()
            .is_some();
        if mover.driver.options().remote_only || !has_remote {
            return false;
        }
        let pages = self.scan(&mut *mover.owner.lock(), |owner, page| {
            let is_whole = owner.records().entry(page)?.codec().is_some();
            let is_on_disk = matches!(owner.records().tier(page)?, Tier::Ssd | Tier::Hdd);
            (is_whole && is_on_disk && owner.is_evicted(page)).then_some(page)
        });
        let has_replicated = mover.copy_whole(&pages, |writer, drafts| writer.replicate(drafts));
        if has_replicated {
            self.cursor = pages[0];
        }
        has_replicated || (pages.is_empty() && self.cursor != Page(0))
    }

    /// Moves to flash what overflowed to a hard disk, and what the prefetch between tiers asks for.
    fn promote<D: Driver, O: Owner<Space = D::Space>>(
        &mut self,
        mover: &mut Mover<'_, D, O>,
    ) -> bool {
        let Some(ssd) = mover.driver.tiers().flash_for_promotion() else {
            return false;
        };
        let ((prefetch, latest), mut pages) = (mover.driver.tier_prefetch(), Vec::new());
        let mut candidates = self.scan(&mut *mover.owner.lock(), |owner, page| {
            let records = owner.records();
            let primary = records.primary(page).filter(|_| owner.is_evicted(page))?;
            let is_stray = records.tier(page)? == Tier::Hdd && !owner.is_in_sequence(page);
            pages.extend(is_stray.then_some(page));
            let served_from = records.replica(page).unwrap_or(primary);
            let age = served_from.place.version()?.age(latest);
            (records.primary_tier(page)? != Tier::Ssd).then_some(Candidate { page, age })
        });
        let count = usize::try_from(self.quota).map_or(BATCH_RECORDS, |it| it.min(BATCH_RECORDS));
        prefetch.select(&mut candidates, count, latest);
        self.quota -= candidates.len() as u64;
        pages.extend(candidates.iter().map(|candidate| candidate.page));
        mover.copy_whole(&pages, |writer, drafts| {
            writer.to(ssd, Purpose::Store, drafts)
        })
    }
}
