//! A disk as a tier: records are appended to a log, a segment at a time.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ebb_policy::log::{Extent, Stream};
use ebb_policy::{Class, Page, VmId};
use ebb_protocol::control::TierStatus;

use super::Disk;
use crate::config::Config;
use crate::format::entry::Place;
use crate::problems::Finding;
use crate::sabotage::crash_point;
use crate::store::tiers::{Cleaning, Info, SCRATCH_BYTES, Tier, Write};
use crate::store::{Address, Error, Keys, Owner};
use crate::sys::clock::now;

/// The most requests for one [`Tier::read`], which eviction has to wait for.
const MAX_READS: usize = 16;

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
        records: &[(Page, &[u8])],
        scratch: &mut [u8],
    ) -> Vec<Place> {
        if why.stream == Stream::Survivor || why.class == Class::BestEffort {
            self.yield_to_faults();
        }
        let size = |(page, bytes): &(Page, &[u8])| Some((*page, bytes.len().try_into().ok()?));
        let (sizes, mut extents) = (Vec::from_iter(records.iter().map_while(size)), Vec::new());
        // Looked at under the lock, so that an empty log that is being drained stays empty.
        let mut log = self.log.lock();
        let range = (!self.info.is_draining() && !self.is_restoring())
            .then(|| log.append(keys.owner.id, why.stream, &sizes, now(), &mut extents));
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
        } else if why.stream == Stream::Survivor {
            self.info.traffic.cleaned_bytes.add(range.end - range.start);
        }
        extents
            .into_iter()
            .map(|it| Place::Disk(self.id, it))
            .collect()
    }

    /// Reads in the background, a segment at a time. Faults use the reader's io_uring instead.
    fn read(
        &self,
        keys: &Keys,
        wanted: &[Address],
        scratch: &mut [u8],
        found: &mut dyn FnMut(Page, &[u8]),
    ) -> Result<(), Error> {
        let extent = |it: &Address| Some((it.place.extent()?, it.page));
        let mut records = Vec::from_iter(wanted.iter().filter_map(extent));
        records.sort_unstable_by_key(|(extent, _)| extent.offset);
        let segment = |extent: Extent| extent.offset / SCRATCH_BYTES as u64;
        for group in records
            .chunk_by(|a, b| segment(a.0) == segment(b.0))
            .take(MAX_READS)
        {
            let range = self.widen(group[0].0.offset..group[group.len() - 1].0.bytes().end);
            self.yield_to_faults();
            if self
                .read_at(range.start, &mut scratch[..len_of(&range)])
                .is_err()
            {
                continue;
            }
            crash_point!("clean-read");
            for &(extent, page) in group {
                let sectors = &mut scratch[sectors_of(extent, range.start)];
                found(page, record_in(sectors, page, extent, keys));
            }
        }
        Ok(())
    }

    fn free(&self, _: Owner, address: Address) {
        if let Some(extent) = address.place.extent() {
            self.log.lock().free(extent, now());
        }
    }

    fn restore(&self, owner: Owner, address: Address) -> Result<(), Error> {
        let extent = address.place.extent().ok_or(Error::Misplaced)?;
        self.log
            .lock()
            .restore(owner.id, address.page, extent)
            .map_err(|_| Error::Misplaced)
    }

    fn remove_owner(&self, owner: VmId) {
        self.log.lock().remove_owner(owner, now());
    }

    /// Names the live records of one segment, which becomes free once they have moved.
    fn clean(&self, owner: Owner) -> io::Result<Cleaning> {
        Ok(match self.owner_to_clean() {
            None => Cleaning::Done,
            Some(other) if other != owner.id => Cleaning::Wake(other),
            Some(_) => {
                let mut live = Vec::new();
                self.log.lock().pick_cleaning(owner.id, now(), &mut live);
                let address = |(page, extent)| Address::primary(page, Place::Disk(self.id, extent));
                Cleaning::Compact(live.into_iter().map(address).collect())
            }
        })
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

    fn is_full(&self) -> bool {
        self.log.lock().is_full()
    }

    fn read_latency(&self) -> Option<Duration> {
        Some(self.throttle.lock().read_latency())
    }

    fn findings(&self, _: &Config, _: bool) -> Vec<Finding> {
        self.file_findings()
    }
}
