//! Moves a VM's records between tiers as their capacity changes: off a tier that is being drained, up
//! to flash that has room, and into remote RAM that has none of them.

use std::io;
use std::time::Duration;

use ebb_policy::log::{Extent, Stream};
use ebb_policy::migration::Candidate;
use ebb_policy::{Page, Tier, Time};

use super::batch::MAX_RECORDS;
use super::porter::Porter;
use super::store::SEGMENT_BYTES;
use crate::state::place::{DiskId, Entry, Place};
use crate::sys::clock::now;
use crate::tiers::disk::Disk;
use crate::tiers::remote::vault::{Role, ValueId};
use crate::vm::books::Books;

const ROUND: Duration = Duration::from_secs(1);

/// How many entries are looked at under one hold of the lock.
const WINDOW_PAGES: usize = 4096;

/// The most reads from disk in one step, which eviction has to wait for.
const MAX_READS: usize = 16;

/// Flash that is fuller than this keeps its room for new victims.
const MAX_PROMOTION_FILL_PERCENT: u64 = 60;

#[derive(Default)]
pub struct Migration {
    cursor: Page,
    round_start: Time,
    evicted_before_round: u64,
    /// How many pages the prefetch between tiers may still move in this round.
    quota: u64,
    /// Whether the last step found nothing, so that the next can wait for a new round.
    is_resting: bool,
}

impl Porter<'_> {
    /// Takes one step. Returns whether it got somewhere.
    pub(super) fn migrate(&mut self) -> io::Result<bool> {
        let vm = &self.session.vm;
        if vm.tiers.is_draining() {
            return self.drain();
        }
        let (books, now) = (vm.books.lock(), now());
        let (evicted, migration) = (books.ledger.evicted_pages(), &mut self.migration);
        if now - migration.round_start >= ROUND {
            let recent = books.counts.evicted_pages - migration.evicted_before_round;
            migration.quota = vm.tiers.prefetch().quota(recent, evicted.total());
            (migration.round_start, migration.evicted_before_round) =
                (now, books.counts.evicted_pages);
            migration.is_resting = false;
        }
        if migration.is_resting || books.needs_evictor() || books.holds.any() {
            return Ok(false);
        }
        drop(books);
        let may_promote = evicted.hdd > 0 || (evicted.remote > 0 && self.migration.quota > 0);
        let has_moved =
            (evicted.ssd + evicted.hdd > 0 && self.refill()?) || (may_promote && self.promote()?);
        self.migration.is_resting = !has_moved;
        Ok(has_moved)
    }

    /// What `choose` makes of the next window of pages that have entries.
    fn scan<T>(&mut self, mut choose: impl FnMut(&mut Books, Page) -> Option<T>) -> Vec<T> {
        let mut books = self.session.vm.books.lock();
        let pages: Vec<Page> = books
            .ledger
            .entries_from(self.migration.cursor)
            .take(WINDOW_PAGES)
            .collect();
        self.migration.cursor = pages
            .get(WINDOW_PAGES - 1)
            .map_or(Page(0), |last| Page(last.0 + 1));
        pages
            .into_iter()
            .filter_map(|page| choose(&mut books, page))
            .collect()
    }

    /// Has the next scan start over at `first`, because its window has more to give.
    fn linger(&mut self, first: Option<&Page>) {
        if let Some(first) = first.filter(|_| !self.batch.records.is_empty()) {
            self.migration.cursor = *first;
        }
    }

    fn drain(&mut self) -> io::Result<bool> {
        let tiers = &self.session.vm.tiers;
        let pages = self.scan(|books, page| {
            if books
                .ledger
                .replicas
                .get(page)
                .is_some_and(|id| tiers.is_leaving(Place::Remote(id.version, 0)))
            {
                books.ledger.set_replica(page, None);
            }
            tiers
                .is_leaving(books.ledger.entry(page)?.place()?)
                .then_some(page)
        });
        self.fetch(&pages)?;
        let records = self.batch.records.clone();
        let left = self.store_outside_pool(records)?.len();
        let has_moved = left < self.batch.records.len();
        if has_moved {
            self.linger(pages.first());
        }
        Ok(has_moved || self.migration.cursor != Page(0))
    }

    /// Gives evicted pages on disk the remote copies that they lack.
    fn refill(&mut self) -> io::Result<bool> {
        if self.session.vm.config.remote_only || self.next_remote(Role::Copy).is_none() {
            return Ok(false);
        }
        let pages = self.scan(|books, page| {
            matches!(books.ledger.evicted_to(page), Some(Tier::Ssd | Tier::Hdd)).then_some(page)
        });
        self.fetch(&pages)?;
        self.linger(pages.first());
        let records = self.replicate(self.batch.records.clone());
        let mut books = self.session.vm.books.lock();
        for record in &records {
            if books.ledger.entry(record.page) == record.origin {
                books.ledger.set_replica(record.page, record.replica);
            } else {
                books.ledger.replicas.condemn(record.replica_id());
            }
        }
        Ok(records.iter().any(|record| record.replica.is_some())
            || (pages.is_empty() && self.migration.cursor != Page(0)))
    }

    /// Moves to flash what overflowed to a hard disk, and what the prefetch between tiers asks for.
    fn promote(&mut self) -> io::Result<bool> {
        let tiers = &self.session.vm.tiers;
        let has_room = |disk: &Disk| {
            let status = disk.status();
            status.used_bytes * 100 < status.capacity_bytes * MAX_PROMOTION_FILL_PERCENT
        };
        let Some(ssd) = self
            .candidates(Tier::Ssd)
            .into_iter()
            .find(|disk| disk.tier == Tier::Ssd && has_room(disk))
        else {
            return Ok(false);
        };
        let (mut pages, last_version) = (Vec::new(), self.last_version);
        let mut candidates = self.scan(|books, page| {
            let tier = books.ledger.evicted_to(page)?;
            pages
                .extend((tier == Tier::Hdd && books.locality.belongs_on_ssd(page)).then_some(page));
            let age = books.ledger.remote_value(page)?.version.age(last_version);
            (books.ledger.own_tier(page)? != Tier::Ssd).then_some(Candidate { page, age })
        });
        let count = usize::try_from(self.migration.quota)
            .unwrap_or(usize::MAX)
            .min(MAX_RECORDS);
        tiers
            .prefetch()
            .select(&mut candidates, count, last_version);
        self.migration.quota -= candidates.len() as u64;
        pages.extend(candidates.iter().map(|candidate| candidate.page));
        self.fetch(&pages)?;
        let records = self.batch.records.clone();
        Ok(self.append_all(&ssd, Stream::Fresh, &records)?.len() < records.len())
    }

    /// Fills the batch with the records of some of `pages`. Remote RAM is read where it has them.
    fn fetch(&mut self, pages: &[Page]) -> io::Result<()> {
        let vm = &self.session.vm;
        self.batch.records.clear();
        let mut on_disk: Vec<(DiskId, Extent, Page)> = Vec::new();
        let mut remote: Vec<(ValueId, Entry)> = Vec::new();
        let books = vm.books.lock();
        for &page in pages.iter().take(MAX_RECORDS) {
            let Some(entry) = books.ledger.entry(page) else {
                continue;
            };
            let is_up = |id: &ValueId| {
                vm.tiers
                    .remote(id.version.remote())
                    .is_some_and(|r| r.failure().is_none())
            };
            match (books.ledger.remote_value(page).filter(is_up), entry.place()) {
                (Some(id), _) => remote.push((id, entry)),
                (None, Some(Place::Disk(disk, extent))) => on_disk.push((disk, extent, page)),
                _ => {}
            }
        }
        drop(books);
        remote.sort_unstable_by_key(|(id, _)| *id);
        for group in remote.chunk_by(|a, b| a.0.version.remote() == b.0.version.remote()) {
            self.copy_from_remote(group);
        }
        on_disk.sort_unstable_by_key(|(disk, extent, _)| (*disk, extent.offset));
        let stretch = |(disk, extent, _): &(DiskId, Extent, Page)| {
            (*disk, extent.offset / SEGMENT_BYTES as u64)
        };
        for group in on_disk
            .chunk_by(|a, b| stretch(a) == stretch(b))
            .take(MAX_READS)
        {
            let records: Vec<(Page, Extent)> = group
                .iter()
                .map(|(_, extent, page)| (*page, *extent))
                .collect();
            if let Some(disk) = vm.tiers.find(group[0].0) {
                self.copy_from_disk(&disk, &records)?;
            }
        }
        Ok(())
    }

    fn copy_from_remote(&mut self, values: &[(ValueId, Entry)]) {
        let vm = &self.session.vm;
        let mut ids: Vec<ValueId> = values.iter().map(|(id, _)| *id).collect();
        let remote = vm.tiers.remote(ids[0].version.remote());
        let Some(Ok(found)) = remote.map(|remote| remote.get(&self.session.vault, &mut ids)) else {
            return;
        };
        for (id, entry) in values {
            match found.get(&id.page) {
                Some(bytes) => self.batch.push_copy(id.page, *entry, bytes),
                None => vm.books.lock().ledger.set_replica(id.page, None),
            }
        }
    }
}
