//! Writes the batch's records to the tiers that they belong in, or else to any that has room.

use std::io;
use std::sync::Arc;

use ebb_policy::locality::{Disks, Layout};
use ebb_policy::log::{Extent, Stream};
use ebb_policy::{Class, Page, Tier};
use foldhash::HashMap;

use super::batch::Record;
use super::porter::Porter;
use crate::problems::Finding;
use crate::sabotage::crash_point;
use crate::state::place::{Entry, Place};
use crate::sys::clock::now;
use crate::tiers::codec::Codec;
use crate::tiers::disk::Disk;
use crate::vm::books::Books;

pub const SEGMENT_BYTES: usize = 256 << 10;

/// How many records go to the pool between two looks at its quota.
const POOL_STEP: usize = 64;

/// Whether a victim can leave without a write: it has a copy, and that is where it belongs.
pub fn keeps_copy(books: &Books, page: Page, disks: Option<Disks>) -> bool {
    match books.ledger.tier(page) {
        Some(Tier::Ssd) => !disks.is_some_and(|disks| books.locality.belongs_on_hdd(page, disks)),
        tier => tier.is_some(),
    }
}

impl Porter<'_> {
    /// What placement needs to know, if there is a choice between SSD and hard disk.
    pub(super) fn disks(&self, books: &Books) -> Option<Disks> {
        let tiers = &self.session.vm.tiers;
        tiers.has(Tier::Ssd).then_some(())?;
        let hdd_latency = tiers
            .of_tier(Tier::Hdd)
            .map(|disk| disk.read_latency())
            .max()?;
        Some(Disks {
            hdd_latency,
            hdd_share: books.grant.hdd_share,
        })
    }

    /// Evicts the batch's victims. Returns why some had to stay, if any did.
    pub(super) fn store_victims(&mut self) -> io::Result<Option<String>> {
        let mut left = self.batch.records.clone();
        if self.session.vm.books.lock().class == Class::LatencyCritical {
            left = self.store_in_pool(left)?;
        }
        left = self.store_outside_pool(left)?;
        left = self.store_in_pool(left)?;
        let tiers = &self.session.vm.tiers;
        let objection = || {
            let of_disks = tiers.disks().iter().find_map(|disk| disk.objection());
            of_disks.or_else(|| tiers.remotes().iter().find_map(|remote| remote.objection()))
        };
        Ok((!left.is_empty()).then(|| objection().unwrap_or("every tier is full".into())))
    }

    /// Returns the records that do not compress, or do not fit the VM's quota.
    pub(super) fn store_in_pool(&mut self, records: Vec<Record>) -> io::Result<Vec<Record>> {
        let vm = &self.session.vm;
        let (mut left, records): (Vec<Record>, Vec<Record>) =
            records.into_iter().partition(|r| r.codec == Codec::None);
        for step in records.chunks(POOL_STEP) {
            let mut placed = Vec::new();
            let mut books = vm.books.lock();
            for record in step {
                // Moving a record within the pool frees more than it takes.
                if books.ledger.packer.used_frames() < books.grant.pool_pages
                    || record.origin.is_some()
                {
                    placed.push((
                        *record,
                        books.ledger.packer.allocate(record.page, record.len),
                    ));
                } else {
                    left.push(*record);
                }
            }
            drop(books);
            let written = placed
                .iter()
                .try_for_each(|(record, slot)| vm.pool.write(*slot, self.batch.bytes_of(record)));
            let placed: Vec<_> = placed
                .into_iter()
                .map(|(record, slot)| (record, Place::Pool(slot)))
                .collect();
            if let Err(error) = written {
                let cause = format!(
                    "cannot write to the pool in {:?}: {error}",
                    vm.dir.path.parent().unwrap_or(&vm.dir.path)
                );
                Finding::warning(
                    "pool_error",
                    cause,
                    "make room on its file system, or lower --pool",
                )
                .raise();
                vm.tiers.pool_traffic.errors.add(1);
                self.give_back(&placed);
                left.extend(placed.iter().map(|(record, _)| record));
            } else {
                self.publish(&placed)?;
            }
        }
        Ok(left)
    }

    /// Returns the records that neither a disk nor remote RAM took.
    pub(super) fn store_outside_pool(
        &mut self,
        mut records: Vec<Record>,
    ) -> io::Result<Vec<Record>> {
        if self.session.vm.config.remote_only {
            records = self.store_remotely(records)?;
        }
        if !self.candidates(Tier::Hdd).is_empty() {
            records = self.replicate(records);
        }
        let mut left = self.store_on_disks(records)?;
        let orphans: Vec<_> = left.iter().filter_map(Record::replica_id).collect();
        self.session
            .vm
            .books
            .lock()
            .ledger
            .replicas
            .condemn(orphans);
        left.iter_mut().for_each(|record| record.replica = None);
        Ok(left)
    }

    /// Lays the records out over SSD and hard disk. Returns those that no disk took.
    fn store_on_disks(&mut self, records: Vec<Record>) -> io::Result<Vec<Record>> {
        if records.is_empty() {
            return Ok(records);
        }
        let pages: Vec<Page> = records.iter().map(|record| record.page).collect();
        let mut layout = Layout::default();
        let mut books = self.session.vm.books.lock();
        let disks = self.disks(&books);
        books.locality.arrange(&pages, now(), disks, &mut layout);
        drop(books);
        if records[0].replica.is_some() {
            // The disk is only the second copy, and flash is too dear for that.
            layout.hdd.append(&mut layout.ssd);
        }
        let mut by_page: HashMap<Page, Record> = pages.into_iter().zip(records).collect();
        let mut left = Vec::new();
        for (pages, tier) in [(layout.ssd, Tier::Ssd), (layout.hdd, Tier::Hdd)] {
            let records: Vec<Record> = pages
                .iter()
                .filter_map(|page| by_page.remove(page))
                .collect();
            let mut rest = &records[..];
            for disk in self.candidates(tier) {
                rest = self.append_all(&disk, Stream::Fresh, rest)?;
            }
            left.extend(rest);
        }
        Ok(left)
    }

    /// The disks that take writes: those of `tier` first, and among those the emptiest.
    pub(super) fn candidates(&self, tier: Tier) -> Vec<Arc<Disk>> {
        let mut disks = self.session.vm.tiers.disks();
        disks.retain(|disk| disk.objection().is_none());
        disks.sort_by_cached_key(|disk| {
            (
                disk.tier != tier,
                disk.log.lock().used_bytes() / (disk.log_bytes() / 16),
            )
        });
        disks
    }

    /// Writes records to one disk until it is full or fails. Returns the rest.
    pub(super) fn append_all<'r>(
        &mut self,
        disk: &Disk,
        stream: Stream,
        mut records: &'r [Record],
    ) -> io::Result<&'r [Record]> {
        while !records.is_empty() {
            match self.append(disk, stream, records)? {
                0 => break,
                count => records = &records[count..],
            }
        }
        Ok(records)
    }

    /// Writes as many of the records as fit the open segment, and publishes them. Returns how many.
    fn append(&mut self, disk: &Disk, stream: Stream, records: &[Record]) -> io::Result<usize> {
        let vm = &self.session.vm;
        if stream == Stream::Survivor || vm.books.lock().class == Class::BestEffort {
            disk.give_way();
        }
        let sizes: Vec<(Page, u16)> = records
            .iter()
            .map(|record| (record.page, record.len))
            .collect();
        let mut extents: Vec<Extent> = Vec::new();
        let Some(range) = disk.append(vm.id(), stream, &sizes, &mut extents) else {
            return Ok(0);
        };
        let within = |offset: u64| usize::try_from(offset - range.start).map_err(io::Error::other);
        let segment = &mut self.segment[..within(range.end)?];
        let mut end = 0;
        for (record, extent) in records.iter().zip(&extents) {
            let start = within(extent.offset)?;
            end = start + extent.padded_len() as usize;
            let (bytes, padding) = segment[start..end].split_at_mut(record.len.into());
            bytes.copy_from_slice(self.batch.bytes_of(record));
            padding.fill(0);
            if let Some(cipher) = &self.session.cipher {
                cipher.encrypt(record.page, &mut segment[start..end]);
            }
        }
        segment[end..].fill(0);
        let places = extents
            .into_iter()
            .map(|extent| Place::Disk(disk.id, extent));
        let placed: Vec<(Record, Place)> = records.iter().copied().zip(places).collect();
        if disk.write(range.start, segment).is_err() {
            self.give_back(&placed);
            return Ok(0);
        }
        if stream == Stream::Survivor {
            disk.traffic.cleaned_bytes.add(range.end - range.start);
        }
        self.publish(&placed)?;
        Ok(placed.len())
    }

    /// Makes written records the pages' copies: victims are punched, and moved records leave their
    /// old places.
    pub(super) fn publish(&self, placed: &[(Record, Place)]) -> io::Result<()> {
        let entries = placed
            .iter()
            .map(|(record, place)| (record, record.entry_at(*place)));
        let (moved, victims): (Vec<(&Record, Entry)>, Vec<_>) =
            entries.partition(|(record, _)| record.origin.is_some());
        for (record, new) in moved {
            crash_point!("move-written");
            let mut books = self.session.vm.books.lock();
            if !record
                .origin
                .is_some_and(|old| books.ledger.relocate(record.page, old, new))
            {
                books.ledger.free(record.page, new);
                books.ledger.replicas.condemn(record.replica_id());
            } else if record.replica.is_some() {
                books.ledger.set_replica(record.page, record.replica);
            }
        }
        if !victims.is_empty() {
            crash_point!("evict-written");
        }
        self.punch(
            victims
                .into_iter()
                .map(|(record, entry)| (record.page, Some(entry), record.replica_id())),
        )
    }

    /// Frees places that could not be written.
    fn give_back(&self, placed: &[(Record, Place)]) {
        let mut books = self.session.vm.books.lock();
        for (record, place) in placed {
            books.ledger.free(record.page, record.entry_at(*place));
        }
    }
}
