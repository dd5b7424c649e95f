//! How long ago each slab last took a record.
//!
//! A slab knows only the number of that allocation, so a few of those numbers are kept with their times.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Packer, Slot};
use crate::{Page, Time};

/// Above this many marks, every other one of the older half goes.
const MAX_MARKS: usize = 128;
const MIN_SPACING: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub(super) struct Ages {
    /// By each time, this many allocations had been made.
    marks: VecDeque<(Time, u64)>,
    /// The stamp and the offset of the first slab that has not been offered as cold.
    cold_from: (u64, u64),
}

impl Ages {
    /// The slabs with stamps up to this have taken no record for `age`.
    fn last_stamp(&self, age: Duration, now: Time) -> Option<u64> {
        let mark = self.marks.iter().rfind(|(time, _)| now - *time >= age);
        mark.map(|(_, allocations)| *allocations)
    }
}

impl Packer {
    /// Ages are as exact as the calls of this are frequent.
    pub fn handle_time(&mut self, now: Time) {
        let marks = &mut self.ages.marks;
        let is_news =
            |(time, count): &(Time, u64)| *count != self.allocations && now - *time >= MIN_SPACING;
        if marks.back().is_none_or(is_news) {
            marks.push_back((now, self.allocations));
        }
        if marks.len() > MAX_MARKS {
            let mut places = 0..;
            marks.retain(|_| {
                places
                    .next()
                    .is_some_and(|at| at % 2 == 0 || at > MAX_MARKS / 2)
            });
        }
    }

    /// How long the oldest slab has taken no record.
    pub fn oldest_age(&self, now: Time) -> Duration {
        let oldest = self.by_age.first().and_then(|(stamp, _)| {
            let mut marks = self.ages.marks.iter();
            marks.find(|(_, allocations)| allocations >= stamp)
        });
        oldest.map_or(Duration::ZERO, |(time, _)| now - *time)
    }

    /// Like [`Self::oldest`], but only from slabs that have taken no record for `age`.
    pub fn older_than(&self, age: Duration, count: usize, now: Time, out: &mut Vec<(Page, Slot)>) {
        if let Some(last) = self.ages.last_stamp(age, now) {
            self.records_by_age((0, 0), last, count, out);
        }
    }

    /// The same, but it offers a slab once only, until that takes another record.
    pub fn poll_cold(
        &mut self,
        age: Duration,
        count: usize,
        now: Time,
        out: &mut Vec<(Page, Slot)>,
    ) {
        if let Some(last) = self.ages.last_stamp(age, now) {
            self.ages.cold_from = self.records_by_age(self.ages.cold_from, last, count, out);
        }
    }

    /// Pushes about `count` records of the slabs from `first` up to the stamp `last`. Returns where to go on.
    pub(super) fn records_by_age(
        &self,
        mut first: (u64, u64),
        last: u64,
        count: usize,
        out: &mut Vec<(Page, Slot)>,
    ) -> (u64, u64) {
        let enough = out.len().saturating_add(count);
        for &(stamp, base) in self.by_age.range(first..) {
            if stamp > last || out.len() >= enough {
                break;
            }
            out.extend(self.slabs[&base].records());
            first = (stamp, base + 1);
        }
        first
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packing::Packing;

    #[test]
    fn records_are_old_by_when_they_came_and_are_offered_as_cold_once() {
        let (mut packer, at) = (Packer::new(Packing::Classes), |s| {
            Time(0) + Duration::from_secs(s)
        });
        // Each second fills a slab.
        for second in 0..1000 {
            (0..8).for_each(|index| _ = packer.allocate(Page(second * 8 + index), 4096));
            packer.handle_time(at(second.into()));
        }
        let (now, mut old, mut cold) = (at(1000), Vec::new(), Vec::new());
        assert_eq!(packer.oldest_age(now).as_secs(), 1000);
        packer.older_than(Duration::from_secs(30), usize::MAX, now, &mut old);
        assert_eq!(old.last().map(|(page, _)| page.0 / 8), Some(970));
        for _ in 0..100 {
            packer.poll_cold(Duration::from_secs(30), 100, now, &mut cold);
        }
        assert_eq!(cold, old);
    }
}
