//! Runs the guest's routines on a thread of their own, and reads their reports.

use std::io;
use std::num::NonZeroU64;
use std::ops::Range;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, Scope};
use std::time::{Duration, Instant};

use kvm_bindings::kvm_regs;
use kvm_ioctls::Kvm;

use super::ram::{self, Ram};
use crate::sys::kvm::Machine;

const NANOS_PER_MILLISECOND: u64 = 1_000_000;

/// Dropping it ends the routine that runs, and then the thread.
pub struct Guest<'ram> {
    _machine: Machine<'ram>,
    ram: &'ram Ram,
    routines: Sender<kvm_regs>,
    outcomes: Receiver<io::Result<()>>,
    cycles_per_millisecond: NonZeroU64,
    deadline: Instant,
}

impl<'ram> Guest<'ram> {
    pub fn new(
        kvm: &Kvm,
        ram: &'ram Ram,
        scope: &'ram Scope<'ram, '_>,
        deadline: Instant,
    ) -> io::Result<Self> {
        let (machine, mut vcpu) = Machine::new(kvm, ram.mapping())?;
        let cycles_per_millisecond = NonZeroU64::new(vcpu.cycles_per_millisecond()?.into())
            .ok_or_else(|| io::Error::other("KVM does not know the rate of its clock"))?;
        let ((routines, to_run), (ended, outcomes)) = (mpsc::channel(), mpsc::channel());
        let thread = thread::Builder::new().name("calibration".to_owned());
        thread.spawn_scoped(scope, move || {
            for registers in to_run {
                // Nobody waits for the last routine.
                let _ = ended.send(vcpu.run(registers));
            }
        })?;
        Ok(Self {
            _machine: machine,
            ram,
            routines,
            outcomes,
            cycles_per_millisecond,
            deadline,
        })
    }

    /// Has the guest read each target after a pause, while this thread does `meanwhile`. Returns how
    /// long each read took.
    pub fn time_reads<T>(
        &self,
        targets: Range<usize>,
        pause: Duration,
        meanwhile: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<(Vec<Duration>, T)> {
        self.start(ram::TIME_READS, &targets, ram::STRIDE, pause)?;
        let result = meanwhile().map_err(|error| self.crash().unwrap_or(error))?;
        let outcome = self.outcomes.recv_timeout(time_left(self.deadline)?);
        outcome.map_err(|_| too_slow())??;
        let cycles = self.ram.report(0..targets.len())?.into_iter();
        Ok((cycles.map(|it| self.duration(it)).collect(), result))
    }

    /// Has the guest read these resident targets over and over from now on.
    pub fn keep_busy(&self, targets: Range<usize>) -> io::Result<()> {
        /// Words at the same offset in their pages would compete for one set of the cache.
        const CACHE_LINE: u64 = 64;
        let (stride, time) = (ram::STRIDE + CACHE_LINE, time_left(self.deadline)?);
        self.start(ram::COUNT_DELAYS, &targets, stride, time)
    }

    /// How long the busy guest has been held up so far.
    pub fn delays(&self) -> io::Result<Duration> {
        let passes = || self.ram.report(0..1).map(|words| words[0]);
        // A delay that is under way is counted when its pass ends.
        let enough = passes()? + 2;
        while passes()? < enough {
            time_left(self.deadline).map_err(|error| self.crash().unwrap_or(error))?;
            // The guest may be waiting for this core.
            thread::sleep(Duration::from_micros(10));
        }
        Ok(self.duration(self.ram.report(1..2)?[0]))
    }

    fn start(
        &self,
        routine: u64,
        targets: &Range<usize>,
        stride: u64,
        time: Duration,
    ) -> io::Result<()> {
        let nanos = u64::try_from(time.as_nanos()).map_err(io::Error::other)?;
        let registers = kvm_regs {
            rip: routine,
            rsi: ram::address_of(targets.start),
            rcx: targets.len() as u64,
            r8: stride,
            r9: nanos.saturating_mul(self.cycles_per_millisecond.get()) / NANOS_PER_MILLISECOND,
            rdi: ram::REPORT,
            rbx: ram::END,
            ..kvm_regs::default()
        };
        self.ram.clear_report()?;
        self.routines.send(registers).map_err(io::Error::other)
    }

    fn crash(&self) -> Option<io::Error> {
        self.outcomes.try_recv().ok()?.err()
    }

    fn duration(&self, cycles: u64) -> Duration {
        let scaled = cycles.saturating_mul(NANOS_PER_MILLISECOND);
        Duration::from_nanos(scaled / self.cycles_per_millisecond)
    }
}

/// Fails once the deadline has passed.
pub fn time_left(deadline: Instant) -> io::Result<Duration> {
    (deadline.checked_duration_since(Instant::now())).ok_or_else(too_slow)
}

fn too_slow() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "it did not finish in time")
}
