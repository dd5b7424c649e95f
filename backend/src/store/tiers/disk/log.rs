//! A disk as a tier: records are appended to a log, a segment at a time.

use std::ops::Range;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ebb_policy::log::Extent;
use ebb_policy::store::{self, Move, Place, Purpose, TierState, Write};
use ebb_policy::{Class, Page, VmId};
use ebb_protocol::control::TierStatus;
use parking_lot::MutexGuard;

use super::Disk;
use crate::config::Config;
use crate::problems::Finding;
use crate::store::tiers::{Info, Tier};
use crate::store::{Address, Error, Keys, OwnerId};
use crate::sys::clock::now;

/// Where a record's sectors lie in a buffer that holds the log from `start` on.
pub fn sectors_of(extent: Extent, start: u64) -> Range<usize> {
    let at = usize::try_from(extent.offset - start).unwrap_or(usize::MAX);
    at..at.saturating_add(extent.padded_len() as usize)
}

/// The record in a page's sectors, which are decrypted in place.
pub fn record_in<'a>(sectors: &'a mut [u8], page: Page, extent: Extent, keys: &Keys) -> &'a [u8] {
    if let Some(cipher) = &keys.cipher {
        cipher.decrypt(page, sectors);
    }
    &sectors[..extent.len.into()]
}

fn len_of(range: &Range<u64>) -> usize {
    usize::try_from(range.end - range.start).unwrap_or(usize::MAX)
}

impl Tier for Disk {
    fn info(&self) -> &Info {
        &self.info
    }

    fn status(&self) -> TierStatus {
        let used_bytes = self.log.lock().used_bytes();
        let mut status = self.info.traffic.status(self.log_bytes(), used_bytes);
        status.free_bytes = status
            .free_bytes
            .min(self.room_bytes.load(Ordering::Relaxed));
        status
    }

    /// Writes as many of the records as fit the open segment.
    fn write(
        &self,
        keys: &Keys,
        why: Write,
        class: Class,
        records: &[(Page, &[u8])],
        scratch: &mut [u8],
    ) -> Vec<Place> {
        if class == Class::BestEffort {
            self.yield_to_faults();
        }
        let size = |(page, bytes): &(Page, &[u8])| Some((*page, bytes.len().try_into().ok()?));
        let (sizes, mut extents) = (Vec::from_iter(records.iter().map_while(size)), Vec::new());
        // Looked at under the lock, so that an empty log that is being drained stays empty.
        let mut log = self.log.lock();
        let range = (!self.info.is_draining() && !self.is_restoring()).then(|| {
            store::append_to_log(
                &mut log,
                keys.owner.id,
                why.purpose,
                &sizes,
                now(),
                &mut extents,
            )
        });
        drop(log);
        let Some(range) = range.flatten() else {
            return Vec::new();
        };
        let (segment, mut end) = (&mut scratch[..len_of(&range)], 0);
        for ((page, bytes), extent) in records.iter().zip(&extents) {
            let sectors = sectors_of(*extent, range.start);
            end = sectors.end;
            let (record, padding) = segment[sectors.clone()].split_at_mut(bytes.len());
            record.copy_from_slice(bytes);
            padding.fill(0);
            if let Some(cipher) = &keys.cipher {
                cipher.encrypt(*page, &mut segment[sectors]);
            }
        }
        segment[end..].fill(0);
        if !self.write_at(range.start, segment) {
            extents
                .drain(..)
                .for_each(|extent| self.log.lock().free(extent, now()));
        } else if why.purpose == Purpose::Compact {
            self.info.traffic.cleaned_bytes.add(range.end - range.start);
        }
        extents
            .into_iter()
            .map(|it| Place::Disk(self.id, it))
            .collect()
    }

    /// Reads one record at a time. The daemon's own readers use io_uring instead.
    fn read(
        &self,
        keys: &Keys,
        wanted: &[Address],
        scratch: &mut [u8],
        found: &mut dyn FnMut(Page, &[u8]),
    ) -> Result<(), Error> {
        for (page, extent) in wanted
            .iter()
            .filter_map(|it| Some((it.page, it.place.extent()?)))
        {
            let range = self.widen(extent.bytes());
            let read = self
                .file()
                .and_then(|file| file.read(range.start, &mut scratch[..len_of(&range)]));
            read.map_err(|error| Error::Read(self.path.clone(), error.into()))?;
            found(
                page,
                record_in(
                    &mut scratch[sectors_of(extent, range.start)],
                    page,
                    extent,
                    keys,
                ),
            );
        }
        Ok(())
    }

    fn free(&self, _: OwnerId, address: Address) {
        if let Some(extent) = address.place.extent() {
            self.log.lock().free(extent, now());
        }
    }

    fn restore(&self, owner: OwnerId, address: Address) -> Result<(), Error> {
        let extent = address.place.extent().ok_or(Error::Misplaced)?;
        self.log
            .lock()
            .restore(owner.id, address.page, extent)
            .map_err(|_| Error::Misplaced)
    }

    fn remove_owner(&self, owner: VmId) {
        let mut log = self.log.lock();
        while !store::remove_some_of(&mut log, owner) {
            MutexGuard::bump(&mut log);
        }
    }

    fn next_move(&self, owner: OwnerId) -> Move {
        match self.takes_writes() {
            true => store::next_move_in_log(&mut self.log.lock(), self.id, owner.id, now()),
            false => Move::None,
        }
    }

    fn segment_of(&self, owner: OwnerId, place: Place) -> Vec<Address> {
        store::segment_of(&mut self.log.lock(), owner.id, place, now())
    }

    fn write_blocker(&self) -> Option<Error> {
        if self.info.is_draining() {
            Some(Error::Draining(self.path.clone()))
        } else if self.is_restoring() {
            Some(Error::Restoring)
        } else if self.file.read().is_none() {
            Some(Error::Missing(self.path.clone()))
        } else {
            self.health.lock().write_blocker(&self.path, now())
        }
    }

    fn space(&self) -> TierState {
        let write_cost = Some(self.throttle.lock().write_cost());
        TierState {
            write_cost,
            ..TierState::new(self.info.id, self.info.kind).with_log(&self.log.lock())
        }
    }

    fn read_latency(&self) -> Option<Duration> {
        Some(self.throttle.lock().read_latency())
    }

    fn findings(&self, _: &Config, _: bool) -> Vec<Finding> {
        self.file_findings()
    }
}
