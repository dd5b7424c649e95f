//! Drives the guest that runs real programs.
//!
//! ```no_run
//! # use ebb_tests::daemon::Daemon;
//! # use ebb_tests::guest::program::{Program, ProgramGuest, Setup, Workload};
//! let daemon = Daemon::with_ssd(&["--ram", "16M"])?;
//! let setup = Setup::new(Program::Sqlite, 32);
//! let mut guest = ProgramGuest::boot(daemon.run(&["--name", "db"], &setup.vmm()), setup)?;
//! let times = guest.run(Workload::Hot, 100)?;
//! # anyhow::Ok(())
//! ```

use std::path::Path;
use std::process;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ebb_images::console::Console;
use ebb_programs::{HEAP_ADDRESS, Reply, TICK};

use super::{Action, KvmGuest, Ram};
use crate::{MIB, built_program};

pub use ebb_programs::{Command, Program, Workload};

/// What begins the line on which the VMM gives the times of batches, in ticks.
pub const TIMES_MARK: &str = "times";

/// The guest's image, for QEMU or cloud-hypervisor. Only `ebb-test-vmm` reports the times of batches.
pub fn elf() -> &'static Path {
    Path::new(ebb_programs::BUILT_ELF)
}

/// A program with its records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Setup {
    /// The program.
    pub program: Program,
    /// The size of its heap once the records are loaded.
    pub mib: u64,
    /// It decides the records' content and the order of visits.
    pub seed: u64,
}

impl Setup {
    /// This program at this size, with the seed 1.
    pub fn new(program: Program, mib: u64) -> Self {
        let seed = 1;
        Self { program, mib, seed }
    }

    /// The same with another seed.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// The guest's RAM, which leaves the heap room to grow.
    pub fn ram_mib(self) -> u64 {
        (HEAP_ADDRESS / MIB + self.mib + self.mib / 8 + 8)
            .next_multiple_of(2)
            .max(16)
    }

    /// `ebb-test-vmm` with a guest that has room for it.
    pub fn vmm(self) -> process::Command {
        let mut command = process::Command::new(built_program("ebb-test-vmm"));
        command.arg("--programs");
        command.arg(format!("--memory-mib={}", self.ram_mib()));
        command
    }

    /// The command that loads it.
    pub fn load(self) -> Command {
        let Self { program, mib, seed } = self;
        Command::Load { program, mib, seed }
    }
}

/// A guest whose program has loaded its records. Every method fails if the program saw a wrong result.
pub struct ProgramGuest {
    vmm: KvmGuest,
    digest: u64,
}

impl ProgramGuest {
    /// Starts `command`, which must end up running [`Setup::vmm`], and waits until the records are loaded.
    pub fn boot(command: process::Command, setup: Setup) -> Result<Self> {
        let mut guest = Self::spawn(command)?;
        guest.obey(setup.load()).map(|_| guest)
    }

    /// The same for a VMM that boots [`elf`] with [`Setup::load`] as its kernel's command line. Such a VMM
    /// may drop what is typed before the guest listens.
    pub fn boot_scripted(command: process::Command) -> Result<Self> {
        let mut guest = Self::spawn(command)?;
        guest.finish().map(|_| guest)
    }

    fn spawn(command: process::Command) -> Result<Self> {
        let vmm = KvmGuest::on(Console::spawn(command)?, 0);
        Ok(Self { vmm, digest: 0 })
    }

    /// Runs this many batches, and returns the time of each by the guest's clock.
    pub fn run(&mut self, workload: Workload, batches: u64) -> Result<Vec<Duration>> {
        self.obey(Command::Run {
            workload,
            batches,
            time: Duration::MAX,
        })
    }

    /// Runs batches until they have taken `time`, and returns the time of each.
    pub fn run_for(&mut self, workload: Workload, time: Duration) -> Result<Vec<Duration>> {
        self.obey(Command::Run {
            workload,
            batches: u64::MAX,
            time,
        })
    }

    /// Makes the next third of the records the hot one.
    pub fn move_hot_set(&mut self) -> Result<()> {
        self.obey(Command::Move).map(drop)
    }

    /// Has the program read and check every record.
    pub fn check(&mut self) -> Result<()> {
        self.obey(Command::Check).map(drop)
    }

    /// Carries out any command, and returns the times of the batches that it ran.
    pub fn obey(&mut self, command: Command) -> Result<Vec<Duration>> {
        self.start(command)?;
        self.finish()
            .with_context(|| format!("running `{command}`"))
    }

    /// Sends a command without waiting for its reply.
    pub fn start(&mut self, command: Command) -> Result<()> {
        Ok(self.vmm.console().send(&command.to_string())?)
    }

    /// Waits for the oldest unfinished command, and returns the times of the batches that it ran.
    pub fn finish(&mut self) -> Result<Vec<Duration>> {
        let (mut line, mut times) = (self.vmm.read_line()?, Vec::new());
        if let Some(ticks) = line.strip_prefix(TIMES_MARK) {
            for ticks in ticks.split_whitespace() {
                times.push(TICK * ticks.parse()?);
            }
            line = self.vmm.read_line()?;
        }
        let Ok(Reply::Done { errors, digest }) = line.parse() else {
            bail!("the guest said `{line}`:\n{}", self.vmm.console().tail());
        };
        ensure!(errors == 0, "the program saw {errors} wrong results");
        self.digest = digest;
        Ok(times)
    }

    /// A hash of every visit and allocation up to the last finished command.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// Has `ebb-test-vmm` carry out an action, and returns its answer.
    pub fn act(&mut self, action: Action) -> Result<u64> {
        self.vmm.act(action)
    }

    /// The guest's RAM.
    pub fn ram(&self) -> Result<Ram> {
        self.vmm.ram()
    }
}
