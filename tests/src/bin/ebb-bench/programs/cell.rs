//! Runs one case on one side, and checks that the side kept to its RAM.

use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ebb_images::kvm::PAGE_BYTES;
use ebb_programs::HEAP_ADDRESS;
use ebb_tests::guest::Action;
use ebb_tests::guest::program::{ProgramGuest, Setup};
use ebb_tests::page_trace::PageTrace;
use ebb_tests::procfs::vmstat;
use ebb_tests::{MIB, core_speed};

use super::case::Case;
use super::lru_misses;
use super::outcome::Outcome;
use super::side::{Class, Side};
use super::timeline::{Length, Reading, Recorder, Timeline};
use crate::bench::Bench;
use crate::fixture::{Shape, VM};
use crate::kernel_settings::PageSize;
use crate::kernel_swap::SwapFile;

/// A side whose mean RAM is further than this above the case's voids the trial.
pub const EXCESS_PERCENT: f64 = 5.0;
/// In a quick run, what one batch brings in is a large part of the RAM.
const QUICK_EXCESS_PERCENT: f64 = 25.0;
/// A kernel that reads less than this share of what an exact LRU misses voids it too.
pub const LEAST_READ_PERCENT: f64 = 95.0;

/// A VMM whose guest waits between batches, untimed, while its core is slow.
pub fn timed_vmm(bench: &Bench, setup: Setup) -> Command {
    static FULL_SPEED: LazyLock<Duration> = LazyLock::new(core_speed::full_speed);
    let mut vmm = setup.vmm();
    if !bench.is_quick {
        vmm.arg(format!("--full-speed={}", FULL_SPEED.as_nanos()));
    }
    vmm
}

#[derive(Clone, Copy)]
pub struct Cell<'a> {
    pub bench: &'a Bench,
    pub case: Case,
    pub side: Side,
    /// The time of a batch of the program alone, unless this is that cell.
    pub alone: Option<Duration>,
}

impl Cell<'_> {
    /// Also prints the outcome, since a whole measure takes minutes.
    pub fn run(self) -> Result<Outcome> {
        let name = format!("{}; {}", self.case, self.side);
        if self.bench.programs.verbose {
            eprintln!("{name}");
        }
        let outcome = match self.side {
            Side::Alone => self.by_itself(),
            Side::Kernel(page_size) => self.under_kernel(page_size),
            Side::Ebb(class) => self.under_ebb(class, &[]),
            Side::FixedPool(class, mib) => self.under_ebb(class, &["--pool", &format!("{mib}M")]),
        };
        let outcome = outcome.with_context(|| name.clone())?;
        eprintln!("{name}: {outcome}");
        self.check(&outcome).context(name)?;
        Ok(outcome)
    }

    fn check(self, outcome: &Outcome) -> Result<()> {
        let (given, taken) = (self.case.ram_mib as f64, outcome.ram_mib);
        let excess_percent = self.bench.scale(EXCESS_PERCENT, QUICK_EXCESS_PERCENT);
        ensure!(
            taken <= given * (1.0 + excess_percent / 100.0),
            "the trial is void: the guest had {taken:.1} MiB of RAM, not {given}"
        );
        let (read, misses) = (
            outcome.read_pages_a_batch,
            outcome.lru_misses_a_batch.unwrap_or(0.0),
        );
        ensure!(
            read >= misses * LEAST_READ_PERCENT / 100.0,
            "the trial is void: victims stayed in RAM, for the kernel read {read:.1} pages a batch \
             where an exact LRU misses {misses:.1}"
        );
        Ok(())
    }

    fn vmm(self) -> Command {
        timed_vmm(self.bench, self.case.setup)
    }

    fn by_itself(self) -> Result<Outcome> {
        let mut vmm = self.vmm();
        vmm.arg("--private");
        let mut guest = ProgramGuest::boot(vmm, self.case.setup)?;
        let length = Length::Time(self.case.time_alone());
        let timeline = self.record(&mut guest, length, |_| Ok(Reading::default()))?;
        Ok(self.outcome(&timeline))
    }

    fn under_ebb(self, class: Class, flags: &[&str]) -> Result<Outcome> {
        let (setup, subject) = (self.case.setup, &self.bench.subject);
        let ram = format!("{}M", self.case.ram_mib);
        let (disk_mib, flags) = (4 * setup.ram_mib(), [&["--ram", &ram], flags].concat());
        let daemon = if self.case.has_hard_disk {
            subject.serve_on_hard_disk(disk_mib, &flags)?
        } else {
            subject.serve(disk_mib, &flags)?
        };
        let vmm = daemon.run(&["--name", VM, "--class", class.name()], &self.vmm());
        let mut guest = ProgramGuest::boot(vmm, setup)?;
        let memfd = guest.ram()?;
        let time = self
            .bench
            .programs
            .time()
            .unwrap_or(self.case.time_under_ebb());
        let timeline = self.record(&mut guest, Length::Time(time), |_| {
            let (resident_bytes, vm) = (memfd.allocated_bytes()?, daemon.vm(VM)?);
            Ok(Reading {
                faults: vm.counts.faults,
                waits: vm.counts.major_faults,
                read_pages: vm.counts.loaded_pages,
                resident_bytes,
                pool_bytes: vm.pool_bytes,
                stalled: Some(Duration::from_nanos(vm.counts.stalled_ns)),
            })
        })?;
        Ok(self.outcome(&timeline))
    }

    fn under_kernel(self, page_size: PageSize) -> Result<Outcome> {
        let (setup, trace_file) = (self.case.setup, self.case.trace_file()?);
        let trace = PageTrace::read(&trace_file)?;
        // Made first, it is dropped last, when it has no pages to bring back.
        let _swap = SwapFile::for_guest(Shape::of_mib(setup.ram_mib()))?;
        let mut vmm = self.vmm();
        vmm.args([
            "--private",
            &format!("--page-size={page_size:?}").to_lowercase(),
        ]);
        vmm.arg(format!("--keep-mib={}", self.case.ram_mib));
        vmm.args(["--read-ahead", self.case.read_ahead()]);
        vmm.arg("--reclaim-by").arg(&trace_file);
        let mut guest = ProgramGuest::boot(vmm, setup)?;
        let mut has_run = false;
        let timeline = self.record(&mut guest, Length::Traced, |guest| {
            let mean_bytes = has_run.then(|| guest.act(Action::TakeMeanResident));
            has_run = true;
            let waits = vmstat("pgmajfault")?;
            Ok(Reading {
                faults: waits,
                waits,
                read_pages: vmstat("pswpin")?,
                resident_bytes: mean_bytes.transpose()?.unwrap_or_default(),
                ..Reading::default()
            })
        })?;
        ensure!(
            guest.digest() == trace.digest(),
            "the trial is void: the guest did not visit and allocate as its trace did"
        );
        Ok(Outcome {
            lru_misses_a_batch: Some(self.lru_misses_a_batch(&trace, &timeline)?),
            ..self.outcome(&timeline)
        })
    }

    fn lru_misses_a_batch(self, trace: &PageTrace, timeline: &Timeline) -> Result<f64> {
        let capacity_pages = usize::try_from(self.case.ram_mib * MIB / PAGE_BYTES)?;
        let batches_before = |end| Timeline::times(&timeline.stretches[..end]).len();
        let timed = batches_before(timeline.timed.start)..batches_before(timeline.timed.end);
        let page = |bytes| u32::try_from((HEAP_ADDRESS + bytes) / PAGE_BYTES);
        let loaded = page(0)?..page(self.case.setup.mib * MIB)?;
        let misses = &lru_misses::of_each_batch(trace, loaded, capacity_pages)[timed];
        Ok(misses.iter().sum::<u64>() as f64 / misses.len() as f64)
    }

    fn record(
        self,
        guest: &mut ProgramGuest,
        length: Length,
        read: impl FnMut(&mut ProgramGuest) -> Result<Reading>,
    ) -> Result<Timeline> {
        let Self {
            bench, case, alone, ..
        } = self;
        Recorder {
            bench,
            case,
            guest,
            alone,
            read,
        }
        .record(length)
    }

    fn outcome(self, timeline: &Timeline) -> Outcome {
        let batches = Timeline::times(&timeline.stretches[timeline.timed.clone()]).len() as u64;
        Outcome {
            cut_short_at: (!self.case.is_whole(batches)).then_some(batches as f64),
            ..Outcome::of(timeline, self.case.pattern, self.alone)
        }
    }
}
