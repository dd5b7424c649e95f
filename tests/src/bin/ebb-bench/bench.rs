//! The scale of a run, and the order of its trials.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ebb_images::kvm::Report;
use vmm_sys_util::signal::register_signal_handler;

use crate::kernel_settings::PageSize;
use crate::programs::options::Options;
use crate::subject::Subject;

static IS_INTERRUPTED: AtomicBool = AtomicBool::new(false);

extern "C" fn note_interrupt(_: libc::c_int, _: *mut libc::siginfo_t, _: *mut libc::c_void) {
    IS_INTERRUPTED.store(true, Relaxed);
}

/// From here on a signal ends the run between trials, so that their files are removed.
pub fn catch_signals() -> Result<()> {
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        register_signal_handler(signal, note_interrupt)?;
    }
    Ok(())
}

/// What every measure is given.
#[derive(Clone, Default)]
pub struct Bench {
    pub repetitions: u64,
    /// Those of real programs, whose trials are long.
    pub long_repetitions: u64,
    pub is_quick: bool,
    /// The one setting to give the kernel, if its best is not to be looked for.
    pub kernel_pages: Option<PageSize>,
    pub subject: Subject,
    /// Another build's `ebb`.
    pub against: Option<PathBuf>,
    pub programs: Options,
}

impl Bench {
    pub fn check_interrupt(&self) -> Result<()> {
        ensure!(!IS_INTERRUPTED.load(Relaxed), "interrupted");
        Ok(())
    }

    /// For a measure that is too long to repeat.
    pub fn once(&self) -> Self {
        Self {
            repetitions: 1,
            ..self.clone()
        }
    }

    /// The size for a real run, or that for a quick one.
    pub fn scale<T>(&self, full: T, quick: T) -> T {
        if self.is_quick { quick } else { full }
    }

    /// Runs `trial` on each side in turn, once for each repetition, and returns each side's results.
    ///
    /// All sides of a repetition get the same seed. They take turns to go first, so that neither
    /// drift nor what a trial leaves behind favours one.
    pub fn interleave<Side: Copy, T, const N: usize>(
        &self,
        sides: [Side; N],
        mut trial: impl FnMut(Side, u64) -> Result<T>,
    ) -> Result<[Vec<T>; N]> {
        let mut results = sides.map(|_| Vec::new());
        for (first, seed) in (1..=self.repetitions).enumerate() {
            for index in (first..first + N).map(|turn| turn % N) {
                self.check_interrupt()?;
                results[index].push(trial(sides[index], seed)?);
            }
        }
        Ok(results)
    }
}

/// How long `work` takes.
pub fn time<T>(work: impl FnOnce() -> Result<T>) -> Result<Duration> {
    let start = Instant::now();
    work()?;
    Ok(start.elapsed())
}

pub fn micros(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}

pub fn micros_a_visit(report: &Report) -> f64 {
    micros(report.elapsed) / report.ops as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sides_alternate_and_take_turns_to_go_first() -> Result<()> {
        let bench = Bench {
            repetitions: 3,
            is_quick: true,
            ..Bench::default()
        };
        let mut order = String::new();
        let [a, b] = bench.interleave(['a', 'b'], |side, seed| {
            order.push(side);
            Ok(format!("{side}{seed}"))
        })?;
        assert_eq!(order, "abbaab");
        assert_eq!([a.concat(), b.concat()], ["a1a2a3", "b1b2b3"]);
        Ok(())
    }
}
