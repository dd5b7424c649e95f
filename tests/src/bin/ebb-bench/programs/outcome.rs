//! The figures of one cell, from its timeline.

use std::fmt;
use std::time::Duration;

use ebb_tests::MIB;

use super::case::Pattern;
use super::timeline::{Reading, Stretch, Timeline};
use crate::row::Rounded;

/// Settling and waves are judged over windows of this length.
pub const WINDOW: Duration = Duration::from_secs(2);
/// A run has settled once a window is within this factor of its timed batches.
pub const SETTLED: f64 = 1.15;
/// A program is at full speed once this many batches in a row are, together, within [`FULL_SPEED`].
pub const RECOVERY_BATCHES: usize = 20;
/// A multiple of the program's time alone.
pub const FULL_SPEED: f64 = 1.25;

/// Figures are means over the timed batches, unless they say otherwise.
#[derive(Clone, Copy)]
pub struct Outcome {
    pub batch: Duration,
    pub waits_a_batch: f64,
    pub read_pages_a_batch: f64,
    /// With the pool.
    pub ram_mib: f64,
    pub pool_mib: f64,
    pub reported_stall_percent: Option<f64>,
    /// The share of its time that the program would not have needed alone.
    pub lost_percent: f64,
    /// From the first batch.
    pub settling_secs: f64,
    /// The mean batch of the slowest window after settling.
    pub wave_millis: f64,
    /// That of the slowest window among the timed batches.
    pub timed_wave_millis: f64,
    /// From a move until it is at full speed, which is infinite if it never is.
    pub recovery_secs: Option<f64>,
    /// What an exact LRU would have read, where there is a trace.
    pub lru_misses_a_batch: Option<f64>,
    /// How many batches were timed, if the side was too slow to finish them.
    pub cut_short_at: Option<f64>,
}

impl Outcome {
    /// `alone` is the time of a batch of the program alone, unless this is that run.
    pub(super) fn of(timeline: &Timeline, pattern: Pattern, alone: Option<Duration>) -> Self {
        let timed = &timeline.stretches[timeline.timed.clone()];
        let (times, all_times) = (Timeline::times(timed), Timeline::times(&timeline.stretches));
        let batch = mean(&times);
        let alone = alone.unwrap_or(batch);
        let a_batch = |count: fn(&Reading) -> u64| {
            timed.iter().map(|it| it.growth(count)).sum::<f64>() / times.len() as f64
        };
        let mib = |bytes: fn(&Reading) -> u64| {
            over_time(timed, |it| Some(bytes(&it.after) as f64 / MIB as f64)).unwrap_or_default()
        };
        let settled = windows(&all_times).position(|it| it <= batch.mul_f64(SETTLED));
        let (unsettled, settled) = all_times.split_at(settled.unwrap_or_default());
        let since_move = Timeline::times(&timeline.stretches[timeline.timed.start..]);
        Self {
            batch,
            waits_a_batch: a_batch(|it| it.waits),
            read_pages_a_batch: a_batch(|it| it.read_pages),
            ram_mib: mib(|it| it.resident_bytes + it.pool_bytes),
            pool_mib: mib(|it| it.pool_bytes),
            reported_stall_percent: over_time(timed, |it| Some(100.0 * it.reported_stall()?)),
            lost_percent: 100.0 * (1.0 - alone.div_duration_f64(batch)),
            settling_secs: secs(unsettled),
            wave_millis: worst_millis(settled),
            timed_wave_millis: worst_millis(&times),
            recovery_secs: (pattern == Pattern::Moving).then(|| recovery_secs(&since_move, alone)),
            lru_misses_a_batch: None,
            cut_short_at: None,
        }
    }

    pub fn millis(&self) -> f64 {
        1e3 * self.batch.as_secs_f64()
    }

    /// Each figure beside the time, with its name and unit.
    pub fn notes(&self) -> [(&'static str, Option<f64>, &'static str); 11] {
        let if_paged = |value| (self.ram_mib > 0.0).then_some(value);
        let if_ebb = |value| self.reported_stall_percent.map(|_| value);
        [
            ("cut short at", self.cut_short_at, "batches"),
            ("waits", if_paged(self.waits_a_batch), "a batch"),
            ("read", if_paged(self.read_pages_a_batch), "pages a batch"),
            ("exact LRU", self.lru_misses_a_batch, "pages a batch"),
            ("RAM", if_paged(self.ram_mib), "MiB"),
            ("pool", if_ebb(self.pool_mib), "MiB"),
            ("lost", if_paged(self.lost_percent), "%"),
            ("stall reported", self.reported_stall_percent, "%"),
            ("settled after", if_paged(self.settling_secs), "s"),
            ("worst wave", Some(self.wave_millis), "ms"),
            (
                "full speed after",
                self.recovery_secs.and_then(if_paged),
                "s",
            ),
        ]
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} ms a batch", Rounded(self.millis()))?;
        self.notes()
            .into_iter()
            .try_for_each(|(name, value, unit)| {
                value.map_or(Ok(()), |it| write!(f, ", {name} {} {unit}", Rounded(it)))
            })
    }
}

fn secs(times: &[Duration]) -> f64 {
    times.iter().sum::<Duration>().as_secs_f64()
}

fn mean(times: &[Duration]) -> Duration {
    Duration::from_secs_f64(secs(times) / times.len() as f64)
}

/// The mean of a figure of each stretch, weighted by its time.
fn over_time(stretches: &[Stretch], value: impl Fn(&Stretch) -> Option<f64>) -> Option<f64> {
    let weighted = stretches
        .iter()
        .map(|it| Some(value(it)? * secs(&it.times)));
    Some(weighted.sum::<Option<f64>>()? / secs(&Timeline::times(stretches)))
}

/// The mean batch of the window that begins at each batch, for as long as a whole window follows.
fn windows(times: &[Duration]) -> impl Iterator<Item = Duration> {
    let (mut end, mut sum) = (0, Duration::ZERO);
    times.iter().enumerate().map_while(move |(start, &first)| {
        while sum < WINDOW {
            sum += *times.get(end)?;
            end += 1;
        }
        let mean = sum.div_f64((end - start) as f64);
        sum -= first;
        Some(mean)
    })
}

fn worst_millis(times: &[Duration]) -> f64 {
    1e3 * windows(times)
        .max()
        .unwrap_or_else(|| mean(times))
        .as_secs_f64()
}

fn recovery_secs(times: &[Duration], alone: Duration) -> f64 {
    let is_fast = |batches: &[Duration]| mean(batches) <= alone.mul_f64(FULL_SPEED);
    let first = times.windows(RECOVERY_BATCHES).position(is_fast);
    first.map_or(f64::INFINITY, |first| secs(&times[..first]))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each stretch is given as a number of batches and their milliseconds. The last two are timed.
    fn outcome(pattern: Pattern, stretches: &[(usize, u64)]) -> Outcome {
        let stretch = |&(batches, millis)| Stretch {
            times: vec![Duration::from_millis(millis); batches],
            before: Reading::default(),
            after: Reading::default(),
        };
        let timeline = Timeline {
            stretches: stretches.iter().map(stretch).collect(),
            timed: stretches.len() - 2..stretches.len(),
        };
        Outcome::of(&timeline, pattern, Some(Duration::from_millis(5)))
    }

    #[test]
    fn a_slow_start_is_settling_and_a_later_slow_spell_is_a_wave() {
        let stretches = [(3, 1000), (400, 10), (50, 40), (200, 10), (200, 10)];
        let outcome = outcome(Pattern::Hot, &stretches);
        assert_eq!(outcome.settling_secs, 3.0);
        let millis = [
            outcome.wave_millis,
            outcome.timed_wave_millis,
            outcome.millis(),
        ];
        assert_eq!(millis.map(f64::round), [40.0, 10.0, 10.0]);
        assert_eq!(outcome.lost_percent.round(), 50.0);
    }

    #[test]
    fn recovery_runs_from_the_move_to_the_speed_of_the_program_alone() {
        let recovery = |last| outcome(Pattern::Moving, &[(99, 5), (4, 500), last]).recovery_secs;
        assert_eq!(recovery((50, 6)), Some(2.0));
        assert_eq!(recovery((50, 7)), Some(f64::INFINITY));
    }
}
