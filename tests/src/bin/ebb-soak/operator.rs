//! Does to the daemon and its VMs, at random, what operators and bad luck do.

use std::process::{Child, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use ebb_tests::daemon::Daemon;
use ebb_tests::kill;
use fastrand::Rng;
use rustix::process::Signal;

use crate::failures::{Failure, FailureInjector};
use crate::guests::{GROUP, Vm};
use crate::tally::Tally;
use crate::{TIMEOUT, reattach};

const REATTACH_PERIOD: Duration = Duration::from_secs(60);

pub struct Operator<'a> {
    pub daemon: &'a mut Daemon,
    pub vms: Vec<Vm>,
    failures: &'a mut FailureInjector,
    /// The one that is under way, and for how many more acts.
    failure: Option<(Failure, u8)>,
    rng: Rng,
    /// Leaves out what the present daemon has counted.
    tally: Tally,
    /// Commands that are under way, so that kills meet them too, and when each began.
    commands: Vec<(Child, Instant)>,
    held: Option<&'static str>,
    next_reattach: Instant,
}

impl<'a> Operator<'a> {
    pub fn new(
        daemon: &'a mut Daemon,
        failures: &'a mut FailureInjector,
        vms: Vec<Vm>,
        rng: Rng,
    ) -> Self {
        Self {
            daemon,
            vms,
            failures,
            failure: None,
            rng,
            tally: Tally::default(),
            commands: Vec::new(),
            held: None,
            next_reattach: Instant::now() + REATTACH_PERIOD,
        }
    }

    /// Waits a little, and then does one thing. Only while it `is_rough` does the daemon end, or its host fail.
    pub fn act(&mut self, is_rough: bool) -> Result<()> {
        self.pause(500);
        self.check_up()?;
        if self.rng.bool() {
            self.release()?;
        }
        if is_rough && self.failure.is_none() && Instant::now() >= self.next_reattach {
            reattach::run(self.daemon)?;
            self.next_reattach = Instant::now() + REATTACH_PERIOD;
        }
        self.advance_failure(is_rough)?;
        // A daemon cannot end while its disk holds a request back, and loses a file that it has not put back.
        let may_kill = is_rough
            && self
                .failure
                .is_none_or(|(failure, _)| failure.allows_a_kill());
        let vm = self.vms[self.rng.usize(..self.vms.len())];
        match self.rng.u8(..16) {
            0..4 if may_kill => self.kill(),
            4 => self.stall(self.daemon.pid()?),
            5 => self.stall(vm.pid),
            6 => {
                self.release()?;
                self.held = Some(vm.name);
                self.begin(&["hold", vm.name])
            }
            7 | 8 => self.begin(&["reclaim", vm.name]),
            9 => {
                let group = [GROUP, GROUP, GROUP, "none"][self.rng.usize(..4)];
                self.order(&["set", vm.name, "--dedup", group])
            }
            _ => {
                let limit = format!("{}M", self.rng.u64(vm.least_mib..=vm.least_mib * 4));
                self.order(&["set", vm.name, "--limit", &limit])
            }
        }
    }

    fn advance_failure(&mut self, is_rough: bool) -> Result<()> {
        match &mut self.failure {
            Some((_, acts @ 1..)) if is_rough => *acts -= 1,
            Some(_) => self.end_failure()?,
            None if is_rough && self.rng.u8(..4) == 0 => {
                let failure = self.failures.begin(self.daemon, &self.vms, &mut self.rng)?;
                self.tally.count(failure);
                self.failure = Some((failure, self.rng.u8(..6)));
            }
            None => {}
        }
        Ok(())
    }

    pub fn end_failure(&mut self) -> Result<()> {
        let failure = self.failure.take();
        failure.map_or(Ok(()), |(failure, _)| {
            self.failures.end(failure, self.daemon)
        })
    }

    pub fn has_commands(&self) -> bool {
        !self.commands.is_empty()
    }

    pub fn tally(&self) -> Result<Tally> {
        Ok(self.tally.clone().with(&self.daemon.status()?))
    }

    /// Waits for the commands that are under way.
    pub fn finish(&mut self) -> Result<Tally> {
        while !self.commands.is_empty() {
            self.pause(20);
            self.check_up()?;
        }
        self.tally()
    }

    fn pause(&mut self, most_ms: u64) {
        thread::sleep(Duration::from_micros(self.rng.u64(..most_ms * 1000)));
    }

    /// A command may fail, as when the tiers are full, but it must end.
    fn check_up(&mut self) -> Result<()> {
        if let Some(status) = self.daemon.try_wait()? {
            bail!("the daemon ended by itself, with {status}");
        }
        self.commands
            .retain_mut(|(command, _)| matches!(command.try_wait(), Ok(None)));
        let has_hung = self
            .commands
            .iter()
            .any(|(_, began)| began.elapsed() > TIMEOUT);
        ensure!(!has_hung, "a command hangs: {:#?}", self.daemon.status()?);
        Ok(())
    }

    /// Some successors are killed too, while they take the VMs over.
    fn kill(&mut self) -> Result<()> {
        self.tally = self.tally()?;
        self.failures.choose_flags(self.daemon, &mut self.rng);
        self.pause(5);
        loop {
            self.daemon.stop(Signal::KILL)?;
            self.tally.kills += 1;
            if self.rng.u8(..4) > 0 {
                return self.daemon.start();
            }
            self.daemon.spawn()?;
            self.pause(60);
            self.check_up()?;
        }
    }

    fn stall(&mut self, pid: u32) -> Result<()> {
        kill(pid, Signal::STOP)?;
        self.pause(300);
        self.tally.stalls += 1;
        kill(pid, Signal::CONT)
    }

    fn begin(&mut self, words: &[&str]) -> Result<()> {
        let command = self.daemon.command(words).stderr(Stdio::null()).spawn()?;
        self.commands.push((command, Instant::now()));
        self.tally.commands += 1;
        Ok(())
    }

    fn release(&mut self) -> Result<()> {
        let held = self.held.take();
        held.map_or(Ok(()), |name| self.order(&["release", name]))
    }

    /// A change cannot be saved until a state folder that was deleted is back.
    fn order(&mut self, words: &[&str]) -> Result<()> {
        self.tally.commands += 1;
        let is_repairing = matches!(self.failure, Some((Failure::DeletedState, _)));
        let outcome = self.daemon.ebb(words);
        if outcome.is_err() && is_repairing {
            self.end_failure()?;
            return self.daemon.ebb(words).map(drop);
        }
        outcome.map(drop)
    }
}
