//! Which segment to clean, and when.
//!
//! The score adapts the cost-benefit rule of log-structured file systems.

use std::time::Duration;

use super::holding::Holding;
use super::segment::{Segment, State};
use super::{Cleaning, Extent, Log, Stream};
use crate::{Page, Time, VmId};

/// An open segment that took nothing for this long may be sealed, so that it can be cleaned.
const IDLE: Duration = Duration::from_secs(1);
/// A picked segment whose records were not all moved is offered again after this long.
const REST: Duration = Duration::from_secs(1);
/// An owner that does not clean within this long of being asked yields its turn to the others.
const PATIENCE: Duration = Duration::from_millis(250);

impl Log {
    /// Whose segment most needs cleaning, if free space is short and cleaning would gain any.
    pub fn poll_clean(&mut self, now: Time) -> Option<VmId> {
        if self.space.free_bytes() >= self.config.low_water_bytes() {
            return None;
        }
        let owners: Vec<VmId> = self.holdings.keys().copied().collect();
        for owner in owners {
            self.refresh(owner, now);
        }
        let (_, _, owner) = (self.holdings.iter())
            .filter(|(_, holding)| self.can_gain_a_segment(holding))
            .filter_map(|(&owner, holding)| {
                let responsive = holding.asked.is_none_or(|since| now - since < PATIENCE);
                Some((responsive, self.best(holding, now)?.0, owner))
            })
            .max_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)))?;
        self.holdings.get_mut(&owner)?.asked.get_or_insert(now);
        Some(owner)
    }

    /// Pushes the live records of the owner's best segment, in offset order and with lengths rounded
    /// up to sectors. Returns whether there was such a segment.
    ///
    /// Copy each with a [`Stream::Survivor`] append, then free it. Some may be skipped: the segment
    /// is not offered again for a second.
    pub fn pick_cleaning(&mut self, owner: VmId, now: Time, out: &mut Vec<(Page, Extent)>) -> bool {
        let Some(holding) = self.holdings.get_mut(&owner) else {
            return false;
        };
        holding.asked = None;
        self.refresh(owner, now);
        let Some((_, base)) = self.best(&self.holdings[&owner], now) else {
            return false;
        };
        out.extend(self.segments[&base].records());
        self.set_state(base, State::Picked(now));
        true
    }

    /// Makes candidates of the owner's rested segments, and of open ones that strand space.
    fn refresh(&mut self, owner: VmId, now: Time) {
        while let Some((picked, base)) = self.holdings[&owner].first_picked()
            && now - picked >= REST
        {
            self.set_state(base, State::Sealed);
        }
        while let Some(base) = self.stranded(&self.holdings[&owner], now) {
            self.set_state(base, State::Sealed);
        }
    }

    /// An idle open segment of an owner whose records would fit in fewer segments.
    fn stranded(&self, holding: &Holding, now: Time) -> Option<u64> {
        let fresh = self.open_of(holding, Stream::Fresh);
        let survivor = self.open_of(holding, Stream::Survivor);
        let open_slack: u32 = fresh
            .iter()
            .chain(&survivor)
            .map(|it| it.slack_bytes())
            .sum();
        if holding.reclaimable_bytes() + u64::from(open_slack) < self.config.segment_bytes.into() {
            return None;
        }
        // Cleaning fills the survivors' room, so that segment is sealed only for its dead space.
        let survivor = survivor.filter(|it| it.slack_bytes() > 2 * it.room_bytes());
        let idle = fresh
            .into_iter()
            .chain(survivor)
            .find(|it| now - it.written >= IDLE);
        idle.map(|segment| segment.base)
    }

    /// Segments are not shared, so slack is gained only once one owner has a whole segment of it.
    fn can_gain_a_segment(&self, holding: &Holding) -> bool {
        let survivor = self.open_of(holding, Stream::Survivor);
        let room_bytes = survivor.map_or(0, Segment::room_bytes);
        holding.reclaimable_bytes() + u64::from(room_bytes) >= self.config.segment_bytes.into()
    }

    fn open_of(&self, holding: &Holding, stream: Stream) -> Option<&Segment> {
        holding.open(stream).map(|base| &self.segments[&base])
    }

    /// The score and offset of the owner's best segment to clean.
    fn best(&self, holding: &Holding, now: Time) -> Option<(f64, u64)> {
        (holding.candidates())
            .map(|base| {
                (
                    score(self.config.cleaning, &self.segments[&base], now),
                    base,
                )
            })
            .max_by(|a, b| a.0.total_cmp(&b.0))
    }
}

fn score(cleaning: Cleaning, segment: &Segment, now: Time) -> f64 {
    let gain_per_copy = f64::from(segment.slack_bytes()) / f64::from(segment.live_bytes());
    match cleaning {
        Cleaning::Greedy => gain_per_copy,
        Cleaning::CostBenefit => gain_per_copy * (now - segment.written).as_secs_f64().sqrt(),
    }
}
