//! How much of a pool or a log a write may use, and which records each wants moved.
//!
//! Moving a record takes room before it frees any. So both keep a reserve that victims may not use.

use std::ops::Range;
use std::time::Duration;

use super::{Address, DiskId, Place};
use crate::log::{Extent, Log, Stream};
use crate::packing::{Packer, Slot};
use crate::{Page, Time, VmId};

/// How many of a pool's records move at a time.
const MOVE_RECORDS: usize = 256;

/// How many segments are freed under one hold of a log's lock.
const REMOVED_SEGMENTS: usize = 256;

/// A pool spills when it is within this part of its quota, so that new victims still fit.
const SLACK_DIVISOR: u64 = 16;

/// This part of the host's pool is its reserve.
const RESERVE_DIVISOR: u64 = 64;

/// A record may touch two frames.
const MAX_RECORD_FRAMES: u64 = 2;

/// What a write is for, which decides how much of the reserve it may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A record comes to the tier. It uses none.
    Store,
    /// One shared record is about to replace several. It leaves enough for compaction.
    Merge,
    /// A record moves within the tier, which frees more than it takes.
    Compact,
}

/// What a tier needs of an owner.
#[derive(Debug)]
pub enum Move {
    None,
    /// Write these records again, to the same tier.
    Compact(Vec<Address>),
    /// Write these records to a slower tier.
    Spill(Vec<Address>),
    /// It is this other owner's turn.
    Wait(VmId),
}

/// The frames of one pool, or of all of a host's.
#[derive(Clone, Copy, Debug)]
pub struct Fill {
    pub used_frames: u64,
    pub quota_frames: u64,
}

impl Fill {
    /// Whether its oldest records should spill.
    pub fn is_nearly_full(self) -> bool {
        self.used_frames > self.quota_frames - self.quota_frames / SLACK_DIVISOR
    }

    /// Whether the pool takes another record. Quotas overlap while a pool that should spill cannot, so
    /// the `host` has the last word.
    pub fn has_room(self, host: Self, purpose: Purpose) -> bool {
        let reserve_frames = match purpose {
            Purpose::Store => host.quota_frames / RESERVE_DIVISOR,
            Purpose::Merge => 0,
            Purpose::Compact => return true,
        };
        self.used_frames < self.quota_frames
            && host.used_frames + MAX_RECORD_FRAMES + reserve_frames <= host.quota_frames
    }
}

/// Empty frames must have been released.
pub fn next_move_in_pool(packer: &mut Packer, quota_frames: u64, now: Time) -> Move {
    let addresses = |slots: Vec<(Page, Slot)>| {
        let address = |(page, slot)| Address::primary(page, Place::Pool(slot));
        slots.into_iter().map(address).collect()
    };
    let (mut slots, used_frames) = (Vec::new(), packer.used_frames());
    packer.handle_time(now);
    packer.sparsest(MOVE_RECORDS, &mut slots);
    if !slots.is_empty() {
        return Move::Compact(addresses(slots));
    }
    let fill = Fill {
        used_frames,
        quota_frames,
    };
    if fill.is_nearly_full() {
        packer.oldest(MOVE_RECORDS, &mut slots);
    }
    match slots.is_empty() {
        true => Move::None,
        false => Move::Spill(addresses(slots)),
    }
}

/// Some of the pages whose records have been in the pool for `age`.
pub fn cold_pages(packer: &mut Packer, age: Duration, now: Time) -> Vec<Page> {
    let mut slots = Vec::new();
    packer.poll_cold(age, MOVE_RECORDS, now, &mut slots);
    slots.into_iter().map(|(page, _)| page).collect()
}

/// The same as [`Log::append`].
pub fn append_to_log(
    log: &mut Log,
    owner: VmId,
    purpose: Purpose,
    records: &[(Page, u16)],
    now: Time,
    out: &mut Vec<Extent>,
) -> Option<Range<u64>> {
    let stream = match purpose {
        Purpose::Store => Stream::Fresh,
        Purpose::Merge if !log.has_spare_reserve(owner) => return None,
        Purpose::Merge | Purpose::Compact => Stream::Survivor,
    };
    log.append(owner, stream, records, now, out)
}

/// Names the live records of one segment, which becomes free once they have moved.
pub fn next_move_in_log(log: &mut Log, disk: DiskId, owner: VmId, now: Time) -> Move {
    match log.poll_clean(now) {
        None => Move::None,
        Some(other) if other != owner => Move::Wait(other),
        Some(_) => {
            let mut live = Vec::new();
            log.pick_cleaning(owner, now, &mut live);
            Move::Compact(on_disk(disk, live))
        }
    }
}

/// The same for the segment of one of an owner's records, however little of that is dead.
pub fn segment_of(log: &mut Log, owner: VmId, place: Place, now: Time) -> Vec<Address> {
    match place {
        Place::Disk(disk, extent) => on_disk(disk, log.pick_segment_of(owner, extent, now)),
        _ => Vec::new(),
    }
}

/// Frees some of the segments of an owner that has ended. Returns whether that was all.
pub fn remove_some_of(log: &mut Log, owner: VmId) -> bool {
    log.remove_segments(owner, REMOVED_SEGMENTS)
}

fn on_disk(disk: DiskId, records: Vec<(Page, Extent)>) -> Vec<Address> {
    let address = |(page, extent)| Address::primary(page, Place::Disk(disk, extent));
    records.into_iter().map(address).collect()
}
