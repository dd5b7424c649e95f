//! Runs shell commands in the guest, through its console. `init.sh` is the other end.

use std::process::{Command, ExitStatus};
use std::time::Instant;
use std::{iter, mem};

use crate::console::{Console, Error};

const READY: &str = "@ebb ready";
const STATUS: &str = "@ebb status ";

/// What a command in the guest left behind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Output {
    /// Its exit status.
    pub status: u8,
    /// Its stdout and stderr, and any error that the kernel logged meanwhile.
    pub text: String,
}

/// A booted Linux guest. Each command gets a fresh `sh`; files and background processes last.
pub struct Shell {
    console: Console,
    lines: Vec<String>,
}

impl Shell {
    /// Starts `command`, which runs the VMM, and waits until the guest takes commands.
    pub fn boot(command: Command, deadline: Instant) -> Result<Self, Error> {
        let mut console = Console::spawn(command)?;
        while console.read_line(deadline)? != READY {}
        Ok(Self {
            console,
            lines: Vec::new(),
        })
    }

    /// Whether the guest comes up in time. Either way its VMM is killed, which makes no noise.
    pub fn boots_by(command: Command, deadline: Instant) -> bool {
        Console::spawn(command).is_ok_and(|mut console| {
            let is_up = iter::from_fn(|| console.read_line(deadline).ok()).any(|l| l == READY);
            console.kill();
            is_up
        })
    }

    /// Runs a script, which may have several lines, to its end.
    pub fn run(&mut self, script: &str, deadline: Instant) -> Result<Output, Error> {
        self.start(script)?;
        self.finish(deadline)
    }

    /// Starts a script without waiting for it.
    pub fn start(&mut self, script: &str) -> Result<(), Error> {
        let escaped = script.replace('\\', r"\\").replace('\n', r"\n");
        self.console.send(&escaped)
    }

    /// Waits for the oldest unfinished script. After [`Error::TimedOut`] it can be called again.
    pub fn finish(&mut self, deadline: Instant) -> Result<Output, Error> {
        loop {
            let line = self.console.read_line(deadline)?;
            if let Some(Ok(status)) = line.strip_prefix(STATUS).map(str::parse) {
                let text = mem::take(&mut self.lines).join("\n");
                return Ok(Output { status, text });
            }
            self.lines.push(line);
        }
    }

    /// Turns the guest off, and returns the status of the process that was started.
    pub fn power_off(mut self, deadline: Instant) -> Result<ExitStatus, Error> {
        self.start("poweroff -f")?;
        self.console.wait(deadline)
    }

    /// The process that was started, and its output.
    pub fn console(&self) -> &Console {
        &self.console
    }
}
