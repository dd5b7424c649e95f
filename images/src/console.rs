//! A VMM whose guest's serial port is on its stdio, driven a line at a time.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::process::{Child, ChildStdin, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};
use std::{fs, thread};

use rustix::process::{Pid, Signal, kill_process};

/// How many lines of output an error quotes.
const TAIL_LINES: usize = 30;
/// How long a process gets to clean up before it is killed.
const GRACE: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(5);

/// Why a console gave no answer.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The VMM could not be run.
    #[error("cannot start {program}")]
    Start {
        /// Its name.
        program: String,
        /// The cause.
        source: io::Error,
    },
    /// The VMM ended while the guest should have been running.
    #[error("the VMM ended ({status}); its last output:\n{tail}")]
    Ended {
        /// How it ended.
        status: ExitStatus,
        /// The last lines of its stdout and stderr.
        tail: String,
    },
    /// The deadline passed.
    #[error("the guest did not answer in time; its last output:\n{tail}")]
    TimedOut {
        /// The last lines of the VMM's stdout and stderr.
        tail: String,
    },
    /// The VMM's status could not be read.
    #[error("cannot wait for the VMM")]
    Wait(#[source] io::Error),
}

/// A running VMM, or a wrapper around one. Dropping it ends the process and its descendants.
pub struct Console {
    child: Child,
    input: ChildStdin,
    lines: Receiver<String>,
    tail: Tail,
}

impl Console {
    /// Starts `command`, taking over its standard streams. Its stderr is passed on to ours.
    pub fn spawn(mut command: Command) -> Result<Self, Error> {
        command.stdin(Stdio::piped());
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().map_err(|source| Error::Start {
            program: command.get_program().display().to_string(),
            source,
        })?;
        let tail = Tail::default();
        let (sender, lines) = mpsc::channel();
        let stdout = child.stdout.take().expect("stdout is piped");
        tail.follow(stdout, move |line| drop(sender.send(line)));
        let stderr = child.stderr.take().expect("stderr is piped");
        tail.follow(stderr, |line| eprintln!("{line}"));
        Ok(Self {
            input: child.stdin.take().expect("stdin is piped"),
            child,
            lines,
            tail,
        })
    }

    /// The process that was started.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// That process and all its descendants, parents first.
    pub fn family(&self) -> Vec<u32> {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let links: Vec<(u32, u32)> = pids.filter_map(|pid| Some((parent(pid)?, pid))).collect();
        let mut family = vec![self.pid()];
        let mut visited = 0;
        while let Some(&pid) = family.get(visited) {
            family.extend(links.iter().filter(|l| l.0 == pid).map(|l| l.1));
            visited += 1;
        }
        family
    }

    /// The last lines of stdout and stderr.
    pub fn tail(&self) -> String {
        self.tail.text()
    }

    /// Types a line.
    pub fn send(&mut self, line: &str) -> Result<(), Error> {
        let sent = self.input.write_all(format!("{line}\n").as_bytes());
        sent.map_err(|_| self.ended())
    }

    /// The next line of output, without its ending.
    pub fn read_line(&mut self, deadline: Instant) -> Result<String, Error> {
        let left = deadline.saturating_duration_since(Instant::now());
        self.lines.recv_timeout(left).map_err(|error| match error {
            RecvTimeoutError::Timeout => Error::TimedOut { tail: self.tail() },
            RecvTimeoutError::Disconnected => self.ended(),
        })
    }

    /// Waits for the process to end.
    pub fn wait(&mut self, deadline: Instant) -> Result<ExitStatus, Error> {
        loop {
            if let Some(status) = self.child.try_wait().map_err(Error::Wait)? {
                return Ok(status);
            }
            if Instant::now() >= deadline {
                return Err(Error::TimedOut { tail: self.tail() });
            }
            thread::sleep(POLL);
        }
    }

    /// Ends the process that was started, and gives it no time to clean up.
    pub fn kill(mut self) {
        // It may have ended already.
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }

    fn ended(&mut self) -> Error {
        let deadline = Instant::now() + GRACE;
        // The reason is usually the last thing on stderr.
        while self.tail.is_growing() && Instant::now() < deadline {
            thread::sleep(POLL);
        }
        let tail = self.tail();
        let status = self.wait(deadline);
        status.map_or_else(|error| error, |status| Error::Ended { status, tail })
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        // Once the child is reaped, its id may belong to someone else.
        if !matches!(self.child.try_wait(), Ok(None)) {
            return;
        }
        signal(self.pid(), Signal::TERM);
        if self.wait(Instant::now() + GRACE).is_err() {
            for pid in self.family() {
                signal(pid, Signal::KILL);
            }
            let _ = self.wait(Instant::now() + GRACE);
        }
    }
}

fn signal(pid: u32, signal: Signal) {
    if let Some(pid) = Pid::from_raw(pid.cast_signed()) {
        // It may have ended meanwhile.
        let _ = kill_process(pid, signal);
    }
}

fn parent(pid: u32) -> Option<u32> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let field = status.lines().find_map(|line| line.strip_prefix("PPid:"))?;
    field.trim().parse().ok()
}

/// The last lines of several streams.
#[derive(Clone, Default)]
struct Tail(Arc<Mutex<VecDeque<String>>>);

impl Tail {
    /// Reads `stream` to its end on a new thread, and hands on each line.
    fn follow(&self, stream: impl Read + Send + 'static, sink: impl Fn(String) + Send + 'static) {
        let tail = self.clone();
        thread::spawn(move || {
            for bytes in BufReader::new(stream).split(b'\n').map_while(Result::ok) {
                let line = String::from_utf8_lossy(&bytes).replace('\r', "");
                tail.push(line.clone());
                sink(line);
            }
        });
    }

    fn is_growing(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    fn push(&self, line: String) {
        let mut lines = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if lines.len() == TAIL_LINES {
            lines.pop_front();
        }
        lines.push_back(line);
    }

    fn text(&self) -> String {
        let mut lines = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        lines.make_contiguous().join("\n")
    }
}
