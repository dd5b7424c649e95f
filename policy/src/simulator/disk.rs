//! A log on a modelled device.

use std::ops::Range;
use std::time::Duration;

use super::DiskReport;
use crate::flash::Throttle;
use crate::log::{Config, Extent, Log, Stream};
use crate::models::{HardDisk, Ssd, SsdConfig};
use crate::{Class, Page, Time, VmId};

/// Reads are merged across gaps up to this long, into requests up to this long.
const MAX_GAP_BYTES: u64 = 16 << 10;
const MAX_READ_BYTES: u64 = 256 << 10;

#[derive(Debug)]
enum Model {
    Ssd(Box<Ssd>),
    HardDisk(HardDisk),
}

#[derive(Debug)]
pub struct Disk {
    pub log: Log,
    pub throttle: Throttle,
    /// Whether the last write found no room.
    pub is_full: bool,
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
            is_full: false,
            model: if config.rotational {
                Model::HardDisk(HardDisk::default())
            } else {
                Model::Ssd(Box::new(Ssd::new(ssd)))
            },
            report: DiskReport::default(),
            writes_end: Time(0),
        }
    }

    /// Reads `extents`, which are in offset order, and gives the time at which each is there.
    pub fn read(&mut self, extents: &[Extent], class: Class, now: Time) -> Vec<Time> {
        let mut ends = Vec::with_capacity(extents.len());
        while let Some(first) = extents.get(ends.len()) {
            let (mut range, mut count) = (first.bytes(), 1);
            while let Some(next) = extents.get(ends.len() + count)
                && next.offset - range.end <= MAX_GAP_BYTES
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
        stream: Stream,
        records: &[(Page, u16)],
        now: Time,
    ) -> Option<Vec<Extent>> {
        let mut extents = Vec::new();
        let range = self.log.append(owner, stream, records, now, &mut extents);
        self.is_full = range.is_none();
        let range = range?;
        let bytes = range.end - range.start;
        match stream {
            Stream::Fresh => self.report.stored_bytes += bytes,
            Stream::Survivor => self.report.cleaned_bytes += bytes,
        }
        self.write(range, now);
        Some(extents)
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
