//! Moves a VM's records between tiers as their capacity changes: off a tier that is being drained, up
//! to flash that has room, and into remote RAM that has none of them.

use std::io;
use std::time::Duration;

use ebb_policy::log::Stream;
use ebb_policy::migration::Candidate;
use ebb_policy::pager::PageMap;
use ebb_policy::{Page, Tier as Kind, Time};

use super::batch::{MAX_RECORDS, Record};
use super::publish::keep_replica_if;
use super::target::Target;
use super::write_back::WriteBack;
use crate::engine::Pager;
use crate::format::entry::Entry;
use crate::store::{Address, PageTable, Role};
use crate::sys::clock::now;

const ROUND: Duration = Duration::from_secs(1);

/// How many entries are looked at under one hold of the lock.
const WINDOW_PAGES: usize = 4096;

/// Flash that is fuller than this keeps its room for new victims.
const MAX_PROMOTION_FILL_PERCENT: u64 = 60;

#[derive(Default)]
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
    /// Returns whether it got anywhere.
    pub fn step(&mut self, worker: &mut WriteBack<'_>) -> io::Result<bool> {
        let vm = &worker.target.session.vm;
        if vm.tiers.shared.is_draining() {
            return self.drain(worker);
        }
        let (pager, now) = (worker.target.pager(), now());
        let (evicted, total) = (pager.evicted_pages(), pager.counts().evicted_pages);
        if now - self.round_start >= ROUND {
            let recent = total - self.evicted_before_round;
            self.quota = vm.tiers.shared.prefetch().quota(recent, evicted.total());
            (self.round_start, self.evicted_before_round, self.is_idle) = (now, total, false);
        }
        if self.is_idle || pager.needs_evictor() || pager.is_held() {
            return Ok(false);
        }
        drop(pager);
        let may_promote = evicted.hdd > 0 || (evicted.remote > 0 && self.quota > 0);
        let has_moved = (evicted.ssd + evicted.hdd > 0 && self.replicate(worker))
            || (may_promote && self.promote(worker)?);
        self.is_idle = !has_moved;
        Ok(has_moved)
    }

    /// What `choose` makes of the next window of pages that have entries.
    fn scan<T>(
        &mut self,
        target: &Target<'_>,
        mut choose: impl FnMut(&mut Pager, Page) -> Option<T>,
    ) -> Vec<T> {
        let mut pager = target.pager();
        let pages = Vec::from_iter(pager.map().pages_from(self.cursor).take(WINDOW_PAGES));
        self.cursor = pages
            .get(WINDOW_PAGES - 1)
            .map_or(Page(0), |last| Page(last.0 + 1));
        pages
            .into_iter()
            .filter_map(|page| choose(&mut pager, page))
            .collect()
    }

    /// Copies the records of some of `pages`. A replica is read where its tier is up, and a delta stays on flash.
    fn fetch(worker: &mut WriteBack<'_>, pages: &[Page]) -> Vec<Record> {
        let tiers = worker.target.tiers();
        let is_up = |address: &Address| {
            let tier = tiers.get(address.place.tier_id());
            tier.is_some_and(|tier| tier.read_latency().is_some())
        };
        let source = |table: &PageTable, page| {
            table
                .replica(page)
                .into_iter()
                .chain(table.primary(page))
                .find(is_up)
                .filter(|_| !table.is_delta(page))
        };
        worker.batch.fetch(&worker.target, pages, source)
    }

    fn drain(&mut self, worker: &mut WriteBack<'_>) -> io::Result<bool> {
        let target = worker.target.clone();
        let tiers = target.tiers();
        let must_leave = |address: Option<Address>| {
            let tier = address.and_then(|address| tiers.get(address.place.tier_id()));
            tier.is_some_and(|tier| tier.info().is_draining())
        };
        let pages = self.scan(&worker.target, |pager, page| {
            if must_leave(pager.map().replica(page)) {
                pager.edit_entry(page, |table| table.set_replica(page, None));
            }
            let records = [pager.map().primary(page), pager.map().base_address(page)];
            (records.into_iter().any(must_leave) && !pager.drop_copy(page)).then_some(page)
        });
        let deltas = Vec::from_iter(
            pages
                .iter()
                .copied()
                .filter(|it| target.pager().map().is_delta(*it)),
        );
        let has_folded = worker.fold(&deltas, WriteBack::store_outside_pool)?;
        let records = Self::fetch(
            worker,
            &Vec::from_iter(
                pages
                    .iter()
                    .copied()
                    .filter(|it| deltas.binary_search(it).is_err()),
            ),
        );
        let count = records.len();
        if worker.store_outside_pool(records)?.len() < count || has_folded {
            // The window may have more to give.
            self.cursor = pages[0];
            return Ok(true);
        }
        Ok(self.cursor != Page(0))
    }

    /// Gives evicted pages on disk the replicas that they lack.
    fn replicate(&mut self, worker: &mut WriteBack<'_>) -> bool {
        let vm = &worker.target.session.vm;
        if vm.config.remote_only || vm.tiers.shared.writable_remotes(Role::Replica).is_empty() {
            return false;
        }
        let pages = self.scan(&worker.target, |pager, page| {
            let is_whole = matches!(pager.map().entry(page), Some(Entry::Record { .. }));
            (is_whole && matches!(pager.evicted_to(page), Some(Kind::Ssd | Kind::Hdd)))
                .then_some(page)
        });
        let mut records = Self::fetch(worker, &pages);
        if !records.is_empty() {
            self.cursor = pages[0];
        }
        worker.replicate(&mut records);
        let mut pager = worker.target.pager();
        for record in &records {
            let is_current = pager.map().entry(record.page) == record.origin;
            keep_replica_if(is_current, &mut pager, record.page, record.replica);
        }
        let has_replicated = records.iter().any(|record| record.replica.is_some());
        if let Some(store) = worker.target.shared.as_ref().filter(|_| has_replicated) {
            store.note_change();
        }
        has_replicated || (pages.is_empty() && self.cursor != Page(0))
    }

    /// Moves to flash what overflowed to a hard disk, and what the prefetch between tiers asks for.
    fn promote(&mut self, worker: &mut WriteBack<'_>) -> io::Result<bool> {
        let (tiers, latest) = (
            &worker.target.session.vm.tiers.shared,
            worker.target.keys().last_version(),
        );
        let Some(ssd) = tiers.writable_disks(Kind::Ssd).into_iter().find(|disk| {
            let status = disk.status();
            disk.info().kind == Kind::Ssd
                && status.used_bytes * 100 < status.capacity_bytes * MAX_PROMOTION_FILL_PERCENT
        }) else {
            return Ok(false);
        };
        let mut pages = Vec::new();
        let mut candidates = self.scan(&worker.target, |pager, page| {
            let (kind, table) = (pager.evicted_to(page)?, pager.map());
            let primary = table.primary(page)?;
            pages.extend((kind == Kind::Hdd && pager.belongs_on_ssd(page)).then_some(page));
            let served_from = table.replica(page).unwrap_or(primary);
            let age = served_from.place.version()?.age(latest);
            (table.primary_tier(page)? != Kind::Ssd).then_some(Candidate { page, age })
        });
        let count = usize::try_from(self.quota).map_or(MAX_RECORDS, |it| it.min(MAX_RECORDS));
        tiers.prefetch().select(&mut candidates, count, latest);
        self.quota -= candidates.len() as u64;
        pages.extend(candidates.iter().map(|candidate| candidate.page));
        let records = Self::fetch(worker, &pages);
        let count = records.len();
        Ok(worker.store_in(&*ssd, Stream::Fresh, records)?.len() < count)
    }
}
