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
