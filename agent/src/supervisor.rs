//! The process that keeps a worker alive for as long as the VMM needs one.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use ebb_protocol::plugin::Terms;
use rustix::process::Pid;
use serde::{Deserialize, Serialize};

use crate::target::Target;
use crate::{Options, sys, worker};

/// The command by which this program must pass its one argument to [`main`].
pub const COMMAND: &str = "agent";

const RESTART_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Task {
    /// Go on from what the VMM's record says.
    TakeOver,
    /// Page a VMM that may never have had an agent.
    Adopt,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub pid: u32,
    #[serde(rename = "wishes")]
    pub options: Options,
    #[serde(default)]
    pub terms: Terms,
    pub task: Task,
    is_for_worker: bool,
}

impl Job {
    pub fn new(pid: u32, options: Options, terms: Terms, task: Task) -> Self {
        Self {
            pid,
            options,
            terms,
            task,
            is_for_worker: false,
        }
    }

    fn command(&self) -> Result<Command> {
        // This very image, which an upgrade may have unlinked.
        let mut command = Command::new("/proc/self/exe");
        command.arg0("ebb").arg(COMMAND);
        command.arg(serde_json::to_string(self)?).current_dir("/");
        command.stdin(Stdio::null()).stderr(Stdio::null());
        Ok(command)
    }
}

/// A supervisor that waits to be told to begin.
pub struct Supervisor(Child);

impl Supervisor {
    pub fn start(job: &Job) -> Result<Self> {
        let mut command = job.command()?;
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        Ok(Self(child.context("cannot start an agent")?))
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.0)
    }

    /// Returns what the first worker [`report`]s.
    pub fn begin(mut self) -> Result<()> {
        drop(self.0.stdin.take());
        let said = self.0.stdout.take().context("the agent has no output")?;
        let outcome: Result<(), String> =
            serde_json::from_reader(said).context("the agent ended without a word")?;
        outcome.map_err(anyhow::Error::msg)
    }
}

/// Tells whoever started the agent how that went.
pub fn report(outcome: Result<()>) -> Result<()> {
    let outcome = outcome.map_err(|error| format!("{error:#}"));
    // The VMM needs its agent even if nobody listens any more.
    let _ = serde_json::to_writer(io::stdout(), &outcome);
    let _ = io::stdout().flush();
    close_stdout()
}

fn close_stdout() -> Result<()> {
    Ok(rustix::stdio::dup2_stdout(File::create("/dev/null")?)?)
}

/// The whole life of an agent's process, which must not have opened anything yet.
pub fn main(job: &str) -> Result<()> {
    let job: Job = serde_json::from_str(job)?;
    // Only the name in `ps` depends on it.
    let _ = rustix::thread::set_name(c"ebb-agent");
    if job.is_for_worker {
        worker::work(&job)
    } else {
        supervise(job)
    }
}

fn supervise(mut job: Job) -> Result<()> {
    // SAFETY: the process has opened nothing yet.
    unsafe { sys::close_inherited() }?;
    rustix::process::setsid()?;
    sys::ignore_termination_signals();
    io::stdin().read_to_end(&mut Vec::new())?;
    let target = match Target::open(job.pid) {
        Ok(target) => target,
        Err(error) => return report(Err(error)),
    };
    job.is_for_worker = true;
    loop {
        let mut worker = job.command()?.spawn()?;
        close_stdout()?;
        // A worker that was not killed has found that there is nothing for it to do.
        if worker.wait()?.success() {
            return Ok(());
        }
        thread::sleep(RESTART_PAUSE);
        if target.has_ended() {
            return Ok(());
        }
        job.task = Task::TakeOver;
    }
}
