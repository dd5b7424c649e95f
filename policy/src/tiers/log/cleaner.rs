//! Which segment to clean, and when.
//!
//! The score adapts the cost-benefit rule of log-structured file systems. Survivors are kept in
//! generations, so that cold records end up among their own kind and are seldom copied again.

use std::time::Duration;

use super::owner::OwnedSegments;
use super::segment::{Generation, Segment, State};
use super::{Cleaning, Extent, Log};
use crate::{Page, Time, VmId};

/// An open segment that took nothing for this long may be sealed, so that it can be cleaned.
const IDLE: Duration = Duration::from_secs(1);
/// A picked segment whose records were not all moved is offered again after this long.
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// An owner that does not clean within this long of being asked yields its turn to the others.
const RESPONSE_TIMEOUT: Duration = Duration::from_millis(250);

impl Log {
    /// Whether so little space is free that it wants cleaning.
    pub(crate) fn is_short(&self) -> bool {
        self.space.free_bytes() < self.config.low_water_bytes()
    }

    /// Whether a [`Survivor`](super::Stream::Survivor) append would leave the cleaner half of the reserve.
    pub(crate) fn has_spare_reserve(&self, owner: VmId) -> bool {
        let has_open = |owned: &OwnedSegments| owned.open(owned.survivors).is_some();
        self.space.available_bytes() > self.config.reserve_bytes() / 2
            || self.by_owner.get(&owner).is_some_and(has_open)
    }

    /// The same as [`Self::pick_cleaning`], for the segment of one of the owner's records.
    pub(crate) fn pick_segment_of(
        &mut self,
        owner: VmId,
        extent: Extent,
        now: Time,
    ) -> Vec<(Page, Extent)> {
        let base = self.config.segment_base(extent.offset);
        if self.segments.get(&base).is_none_or(|it| it.owner != owner) {
            return Vec::new();
        }
        self.set_state(base, State::Picked(now));
        self.segments[&base].records().collect()
    }

    /// Whose segment most needs cleaning, if free space is short and cleaning would gain any.
    pub fn poll_clean(&mut self, now: Time) -> Option<VmId> {
        if !self.is_short() {
            return None;
        }
        let owners: Vec<VmId> = self.by_owner.keys().copied().collect();
        for owner in owners {
            self.refresh(owner, now);
        }
        let (_, _, owner) = (self.by_owner.iter())
            .filter(|(_, owned)| self.can_gain_a_segment(owned))
            .filter_map(|(&owner, owned)| {
                let responsive = owned
                    .asked
                    .is_none_or(|since| now - since < RESPONSE_TIMEOUT);
                Some((responsive, self.best(owned, now)?.0, owner))
            })
            .max_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)))?;
        self.by_owner.get_mut(&owner)?.asked.get_or_insert(now);
        Some(owner)
    }

    /// Pushes the live records of the owner's best segment, in offset order and with lengths rounded
    /// up to sectors. Returns whether there was such a segment.
    ///
    /// Copy each with a [`Survivor`](super::Stream::Survivor) append, then free it. Some may be
    /// skipped: the segment is not offered again for a second.
    pub fn pick_cleaning(&mut self, owner: VmId, now: Time, out: &mut Vec<(Page, Extent)>) -> bool {
        let picked = self.pick(owner, now);
        out.extend(picked.iter().flat_map(|base| self.segments[base].records()));
        picked.is_some()
    }

    fn pick(&mut self, owner: VmId, now: Time) -> Option<u64> {
        self.by_owner.get_mut(&owner)?.asked = None;
        self.refresh(owner, now);
        let (_, base) = self.best(&self.by_owner[&owner], now)?;
        let owned = self.by_owner.get_mut(&owner)?;
        let survived_before = self.segments[&base].generation != Generation::Fresh;
        owned.survivors = if survived_before && owned.is_large() {
            Generation::Cold
        } else {
            Generation::Warm
        };
        self.set_state(base, State::Picked(now));
        Some(base)
    }

    /// Makes candidates of the owner's segments that are due for a retry, and of open ones that waste space.
    fn refresh(&mut self, owner: VmId, now: Time) {
        while let Some((picked, base)) = self.by_owner[&owner].first_picked()
            && now - picked >= RETRY_DELAY
        {
            self.set_state(base, State::Sealed);
        }
        while let Some(base) = self.wasteful_open_segment(&self.by_owner[&owner], now) {
            self.set_state(base, State::Sealed);
        }
    }

    /// An idle open segment of a small owner whose records would fit in fewer segments.
    fn wasteful_open_segment(&self, owned: &OwnedSegments, now: Time) -> Option<u64> {
        if owned.is_large() {
            return None;
        }
        let open = [Generation::Fresh, Generation::Warm, Generation::Cold]
            .map(|generation| self.open_of(owned, generation));
        let open_slack: u32 = open.iter().flatten().map(|it| it.slack_bytes()).sum();
        if owned.reclaimable_bytes() + u64::from(open_slack) < self.config.segment_bytes.into() {
            return None;
        }
        // Cleaning fills the warm segment's room, so that one is sealed only for its dead space.
        let [fresh, warm, cold] = open;
        let warm = warm.filter(|it| it.slack_bytes() > 2 * it.room_bytes());
        let mut sealable = [fresh, warm, cold].into_iter().flatten();
        let idle = sealable.find(|it| now - it.written >= IDLE)?;
        Some(idle.base)
    }

    /// Segments are not shared, so slack is gained only once one owner has a whole segment of it.
    fn can_gain_a_segment(&self, owned: &OwnedSegments) -> bool {
        let survivor = self.open_of(owned, Generation::Warm);
        let room_bytes = survivor.map_or(0, Segment::room_bytes);
        owned.reclaimable_bytes() + u64::from(room_bytes) >= self.config.segment_bytes.into()
    }

    fn open_of(&self, owned: &OwnedSegments, generation: Generation) -> Option<&Segment> {
        owned.open(generation).map(|base| &self.segments[&base])
    }

    /// The score and offset of the owner's best segment to clean.
    fn best(&self, owned: &OwnedSegments, now: Time) -> Option<(f64, u64)> {
        (owned.candidates())
            .map(|base| {
                (
                    score(self.config.cleaning, &self.segments[&base], now),
                    base,
                )
            })
            .max_by(|a, b| a.0.total_cmp(&b.0))
    }
}

/// The space gained for each byte read and written, by the root of the segment's age.
///
/// The age itself would copy nearly full cold segments too early.
fn score(cleaning: Cleaning, segment: &Segment, now: Time) -> f64 {
    let moved_bytes = segment.size_bytes + segment.live_bytes();
    let gain = f64::from(segment.slack_bytes()) / f64::from(moved_bytes);
    match cleaning {
        Cleaning::Greedy => gain,
        Cleaning::CostBenefit => gain * (now - segment.written).as_secs_f64().sqrt(),
    }
}
