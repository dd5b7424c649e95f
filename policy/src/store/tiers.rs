//! The choice among the tiers that all owners share.

use std::time::Duration;

use super::TierId;
use crate::Tier;
use crate::log::Log;

/// Deltas take more room than whole pages, so a disk that is fuller than this gets none.
const MAX_DELTA_FILL_PERCENT: u64 = 87;

/// Flash that is fuller than this keeps its room for new victims.
const MAX_PROMOTION_FILL_PERCENT: u64 = 60;

#[derive(Clone, Copy, Debug)]
pub struct TierState {
    pub id: TierId,
    pub kind: Tier,
    pub takes_writes: bool,
    pub is_draining: bool,
    /// Whether so few of its segments are free that it wants cleaning.
    pub is_short: bool,
    pub is_full: bool,
    pub used_bytes: u64,
    pub capacity_bytes: u64,
    /// Zero if it is not known yet, and `None` while the tier is down.
    pub read_latency: Option<Duration>,
    /// The time to write a page over the time to read one, for a disk.
    pub write_cost: Option<f64>,
}

impl TierState {
    /// A tier that takes writes, and whose space has no known bound.
    pub fn new(id: TierId, kind: Tier) -> Self {
        Self {
            id,
            kind,
            takes_writes: true,
            is_draining: false,
            is_short: false,
            is_full: false,
            used_bytes: 0,
            capacity_bytes: u64::MAX / 128,
            read_latency: Some(Duration::ZERO),
            write_cost: None,
        }
    }

    pub fn with_log(self, log: &Log) -> Self {
        Self {
            is_short: log.is_short(),
            is_full: log.is_full(),
            used_bytes: log.used_bytes(),
            capacity_bytes: log.capacity_bytes(),
            ..self
        }
    }

    fn is_disk(&self) -> bool {
        matches!(self.kind, Tier::Ssd | Tier::Hdd)
    }
}

#[derive(Clone, Debug)]
pub struct TierStates(pub Vec<TierState>);

impl TierStates {
    pub fn has(&self, kind: Tier) -> bool {
        self.0.iter().any(|it| it.kind == kind)
    }

    /// The fastest tier that would serve a record from the pool, if any has room for it, with the time
    /// of one read there.
    pub fn next_tier(&self, is_remote_only: bool) -> Option<(Tier, Duration)> {
        let open = || self.writable().filter(|it| !it.is_full);
        let has_home = is_remote_only || open().any(TierState::is_disk);
        let speeds = open().map(|it| (it.kind, it.read_latency.unwrap_or_default()));
        speeds.min().filter(|_| has_home)
    }

    /// The slowest hard disk's time for a read, if placement has a choice between SSD and hard disk.
    pub fn hdd_latency(&self) -> Option<Duration> {
        let hdds = self.0.iter().filter(|it| it.kind == Tier::Hdd);
        let slowest = hdds.filter_map(|it| it.read_latency).max();
        slowest.filter(|_| self.has(Tier::Ssd))
    }

    /// That of the disk where it is least.
    pub fn write_cost(&self) -> f64 {
        let costs = self.0.iter().filter_map(|it| it.write_cost);
        costs.reduce(f64::min).unwrap_or(0.0)
    }

    /// Whether a disk wants cleaning.
    pub fn is_any_disk_short(&self) -> bool {
        self.writable().any(|it| it.is_short)
    }

    pub(super) fn is_every_disk_short(&self) -> bool {
        self.is_any_disk_short() && self.writable().all(|it| it.is_short || !it.is_disk())
    }

    pub(super) fn has_disks(&self) -> bool {
        self.0.iter().any(TierState::is_disk)
    }

    pub(super) fn has_writable_disk(&self) -> bool {
        self.writable().any(TierState::is_disk)
    }

    /// The disks that take writes: those of `kind` first, and among those the emptiest.
    pub(super) fn writable_disks(&self, kind: Tier) -> Vec<&TierState> {
        let mut disks = Vec::from_iter(self.writable().filter(|it| it.is_disk()));
        disks.sort_by_key(|it| (it.kind != kind, it.used_bytes * 16 / it.capacity_bytes));
        disks
    }

    pub(super) fn writable_of(&self, kind: Tier) -> impl Iterator<Item = TierId> {
        self.writable()
            .filter(move |it| it.kind == kind)
            .map(|it| it.id)
    }

    pub(super) fn flash_for_deltas(&self) -> Vec<TierId> {
        self.flash_below(MAX_DELTA_FILL_PERCENT)
    }

    pub(super) fn flash_for_promotion(&self) -> Option<TierId> {
        self.flash_below(MAX_PROMOTION_FILL_PERCENT)
            .first()
            .copied()
    }

    pub(super) fn draining(&self) -> Vec<TierId> {
        let draining = self.0.iter().filter(|it| it.is_draining);
        draining.map(|it| it.id).collect()
    }

    fn flash_below(&self, fill_percent: u64) -> Vec<TierId> {
        let has_room = |it: &&TierState| it.used_bytes * 100 < it.capacity_bytes * fill_percent;
        let disks = self.writable_disks(Tier::Ssd).into_iter();
        let flash = disks.filter(|it| it.kind == Tier::Ssd).filter(has_room);
        flash.map(|it| it.id).collect()
    }

    fn writable(&self) -> impl Iterator<Item = &TierState> {
        self.0.iter().filter(|it| it.takes_writes)
    }
}
