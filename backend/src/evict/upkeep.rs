//! Moves a VM's stored records: out of a full pool, within a ragged one, and out of segments that
//! are mostly dead.
//!
//! Only the evictor gives this VM's records their places. So if an entry is unchanged after its record
//! has been copied, the copy is good, whatever the fault thread did meanwhile.

use std::io;

use ebb_policy::log::{Extent, Stream};
use ebb_policy::packing::Slot;
use ebb_policy::{PAGE_BYTES, Page};

use super::porter::Porter;
use crate::sabotage::crash_point;
use crate::state::place::{Entry, Place};
use crate::sys::clock::now;
use crate::tiers::disk::Disk;

/// How many records leave the pool at a time.
const POOL_MOVE_RECORDS: usize = 256;

/// The pool spills when it is within this part of its quota, so that new victims still fit.
const POOL_SLACK_DIVISOR: u64 = 16;

/// How many segments are cleaned before victims get their next turn.
const MAX_CLEANED_SEGMENTS: usize = 64;

impl Porter<'_> {
    /// Takes one step of each kind that is due. Returns whether any got somewhere.
    pub(super) fn keep_up(&mut self) -> io::Result<bool> {
        let mut has_moved = self.find_orphans();
        self.delete_dead_values();
        has_moved |= self.tidy_pool()?;
        let vm = &self.session.vm;
        for disk in &vm.tiers.disks() {
            has_moved |= self.make_room(disk)?;
        }
        Ok(has_moved)
    }

    /// Cleans for as long as the log asks. One batch of victims fills many segments, and cleaning one
    /// frees only a part of one.
    fn make_room(&mut self, disk: &Disk) -> io::Result<bool> {
        let vm = &self.session.vm;
        let mut cleaned = 0;
        while cleaned < MAX_CLEANED_SEGMENTS
            && let Some(owner) = disk.owner_to_clean()
        {
            if owner != vm.id() {
                vm.tiers.summon(owner);
                break;
            }
            if !self.clean(disk)? {
                break;
            }
            cleaned += 1;
        }
        Ok(cleaned > 0)
    }

    fn tidy_pool(&mut self) -> io::Result<bool> {
        let vm = &self.session.vm;
        let next_empty = || vm.books.lock().ledger.packer.poll_release();
        while let Some(frames) = next_empty() {
            vm.pool.release(frames)?;
            crash_point!("pool-released");
        }
        let mut slots = Vec::new();
        let books = vm.books.lock();
        let (packer, quota) = (&books.ledger.packer, books.grant.pool_pages);
        packer.sparsest(POOL_MOVE_RECORDS, &mut slots);
        let must_spill =
            slots.is_empty() && packer.used_frames() > quota - quota / POOL_SLACK_DIVISOR;
        let disk_has_room = || {
            vm.tiers
                .disks()
                .iter()
                .any(|disk| disk.objection().is_none() && !disk.log.lock().is_full())
        };
        let remote_has_room = || {
            vm.tiers
                .remotes()
                .iter()
                .any(|remote| remote.takes_writes())
        };
        if must_spill && (disk_has_room() || vm.config.remote_only && remote_has_room()) {
            packer.oldest(POOL_MOVE_RECORDS, &mut slots);
        }
        let is_held = books.holds.any();
        drop(books);
        if slots.is_empty() || is_held {
            return Ok(false);
        }
        self.copy_from_pool(&slots);
        crash_point!("move-read");
        let records = self.batch.records.clone();
        let left = if must_spill {
            self.store_outside_pool(records)?
        } else {
            self.store_in_pool(records)?
        };
        Ok(left.len() < self.batch.records.len())
    }

    fn copy_from_pool(&mut self, slots: &[(Page, Slot)]) {
        self.batch.records.clear();
        let mut buffer = [0; PAGE_BYTES];
        for &(page, slot) in slots {
            let is_there =
                |place| matches!(place, Place::Pool(found) if found.offset == slot.offset);
            if let Some((entry, Place::Pool(slot))) = self.movable(page, is_there)
                && let Ok(bytes) = self.session.vm.pool.read(slot, &mut buffer)
            {
                self.batch.push_copy(page, entry, bytes);
            }
        }
    }

    /// Copies the live records of one segment, so that it becomes free.
    fn clean(&mut self, disk: &Disk) -> io::Result<bool> {
        let mut live = Vec::new();
        disk.log
            .lock()
            .pick_cleaning(self.session.vm.id(), now(), &mut live);
        self.batch.records.clear();
        self.copy_from_disk(disk, &live)?;
        let records = self.batch.records.clone();
        Ok(self.append_all(disk, Stream::Survivor, &records)?.len() < records.len())
    }

    /// Adds records to the batch. They lie within one segment, in the order given.
    pub(super) fn copy_from_disk(
        &mut self,
        disk: &Disk,
        live: &[(Page, Extent)],
    ) -> io::Result<()> {
        let (Some((_, first)), Some((_, last))) = (live.first(), live.last()) else {
            return Ok(());
        };
        let range = disk.widen(first.offset..last.bytes().end);
        let within = |offset: u64| usize::try_from(offset - range.start).map_err(io::Error::other);
        disk.give_way();
        if disk
            .read(range.start, &mut self.segment[..within(range.end)?])
            .is_err()
        {
            return Ok(());
        }
        crash_point!("clean-read");
        for &(page, extent) in live {
            let is_there = |place| matches!(place, Place::Disk(id, found) if id == disk.id && found.offset == extent.offset);
            if let Some((entry, _)) = self.movable(page, is_there) {
                let sectors =
                    &mut self.segment[within(extent.offset)?..][..extent.padded_len() as usize];
                if let Some(cipher) = &self.session.cipher {
                    cipher.decrypt(page, sectors);
                }
                self.batch.push_copy(page, entry, sectors);
            }
        }
        Ok(())
    }

    /// The page's entry and place, if that still `is_there` and is not being read.
    fn movable(&self, page: Page, is_there: impl Fn(Place) -> bool) -> Option<(Entry, Place)> {
        let books = self.session.vm.books.lock();
        let entry = books
            .ledger
            .entry(page)
            .filter(|_| !books.ledger.is_loading(page))?;
        entry
            .place()
            .filter(|place| is_there(*place))
            .map(|place| (entry, place))
    }
}
