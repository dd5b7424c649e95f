//! A log on a modelled device.

use std::ops::Range;
use std::time::Duration;

use super::DiskReport;
use crate::flash::Throttle;
use crate::log::{Config, Extent, Log};
use crate::models::{HardDisk, Ssd, SsdConfig};
use crate::store::{DiskId, Purpose, TierId, TierState, append_to_log};
use crate::{Class, Page, Tier, Time, VmId};

/// Reads are merged across gaps up to this long, into requests up to this long.
const MAX_GAP_BYTES: u64 = 16 << 10;
const MAX_READ_BYTES: u64 = 256 << 10;

/// A hard disk is taken to be no faster than this.
const ASSUMED_HDD_LATENCY: Duration = Duration::from_millis(8);

#[derive(Debug)]
enum Model {
    Ssd(Box<Ssd>),
    HardDisk(HardDisk),
}

#[derive(Debug)]
pub struct Disk {
    pub log: Log,
    pub throttle: Throttle,
    model: Model,
    report: DiskReport,
    writes_end: Time,
}

impl Disk {
    pub fn new(config: Config, ssd_latency: Option<Duration>) -> Self {
        let mut ssd = SsdConfig::new(config.capacity_bytes);
        ssd.read_latency = ssd_latency.unwrap_or(ssd.read_latency);
        let mut log = Log::new(config);
        log.assume_discarded();
        Self {
            log,
            throttle: Throttle::default(),
            model: if config.rotational {
                Model::HardDisk(HardDisk::default())
            } else {
                Model::Ssd(Box::new(Ssd::new(ssd)))
            },
            report: DiskReport::default(),
            writes_end: Time(0),
        }
    }

    pub fn state(&self, id: DiskId, kind: Tier) -> TierState {
        let least_latency = match self.model {
            Model::Ssd(_) => Duration::ZERO,
            Model::HardDisk(_) => ASSUMED_HDD_LATENCY,
        };
        TierState {
            read_latency: Some(self.throttle.read_latency().max(least_latency)),
            write_cost: Some(self.throttle.write_cost()),
            ..TierState::new(TierId::Disk(id), kind).with_log(&self.log)
        }
    }

    /// Reads `extents`, which are in offset order, and gives the time at which each is there.
    pub fn read(&mut self, extents: &[Extent], class: Class, now: Time) -> Vec<Time> {
        let mut ends = Vec::with_capacity(extents.len());
        while let Some(first) = extents.get(ends.len()) {
            let (mut range, mut count) = (first.bytes(), 1);
            while let Some(next) = extents.get(ends.len() + count)
                && next.offset.saturating_sub(range.end) <= MAX_GAP_BYTES
                && next.offset - range.start < MAX_READ_BYTES
            {
                (range.end, count) = (next.bytes().end, count + 1);
            }
            self.report.read_bytes += range.end - range.start;
            let end = match &mut self.model {
                Model::Ssd(ssd) => ssd.read(range, now),
                Model::HardDisk(disk) => disk.read(range, now),
            };
            if ends.is_empty() {
                self.throttle.handle_read(end - now, class, now);
            }
            ends.resize(ends.len() + count, end);
        }
        ends
    }

    /// Writes as much of `records` as fits in one segment, and gives their extents.
    pub fn append(
        &mut self,
        owner: VmId,
        purpose: Purpose,
        records: &[(Page, u16)],
        now: Time,
    ) -> Vec<Extent> {
        let mut extents = Vec::new();
        if let Some(range) =
            append_to_log(&mut self.log, owner, purpose, records, now, &mut extents)
        {
            match purpose {
                Purpose::Store | Purpose::Merge => {
                    self.report.stored_bytes += range.end - range.start
                }
                Purpose::Compact => self.report.cleaned_bytes += range.end - range.start,
            }
            self.write(range, now);
        }
        extents
    }

    pub fn discard_what_is_due(&mut self, now: Time) {
        while let Some(range) = self.log.poll_discard(now) {
            if let Model::Ssd(ssd) = &mut self.model {
                ssd.discard(range.clone(), now);
            }
            self.log.handle_discarded(range);
        }
    }

    /// How long the writes already asked for will take.
    pub fn backlog(&self, now: Time) -> Duration {
        self.writes_end - now
    }

    pub fn report(&self) -> DiskReport {
        DiskReport {
            used_bytes: self.log.used_bytes(),
            flash: match &self.model {
                Model::Ssd(ssd) => Some(ssd.counts()),
                Model::HardDisk(_) => None,
            },
            ..self.report
        }
    }

    fn write(&mut self, range: Range<u64>, now: Time) {
        let bytes = range.end - range.start;
        let start = self.writes_end.max(now);
        self.writes_end = match &mut self.model {
            Model::Ssd(ssd) => ssd.write(range, now),
            Model::HardDisk(disk) => disk.write(range, now),
        };
        self.throttle
            .handle_write(bytes, self.writes_end - start, now);
    }
}
