//! A QMP monitor of the plug-in's own, on a socket pair.
//!
//! QEMU never waits for a monitor's client: what it cannot write at once, it keeps for later.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, ErrorKind};
use std::os::fd::{AsRawFd, IntoRawFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use rustix::io::retry_on_intr;
use rustix::net::{SendFlags, send};
use serde_json::{Value, json};

use super::config::keep_in_memory;

pub struct Monitor {
    stream: BufReader<UnixStream>,
    /// What has come of a message so far.
    line: Vec<u8>,
}

impl Monitor {
    /// Returns it with the arguments that give QEMU its other end.
    pub fn new() -> io::Result<(Self, [OsString; 2])> {
        let (ours, qemus) = UnixStream::pair()?;
        // Unlike `-mon`, a file leaves QEMU its default monitor.
        let path = keep_in_memory(
            format!(
                "[chardev \"ebb-monitor\"]\nbackend = \"socket\"\nfd = \"{}\"\n\
                 [mon \"ebb-monitor\"]\nchardev = \"ebb-monitor\"\nmode = \"control\"\n",
                qemus.as_raw_fd()
            )
            .as_bytes(),
        )?;
        // From here on it is QEMU's to close.
        let _ = qemus.into_raw_fd();
        let monitor = Self {
            stream: BufReader::new(ours),
            line: Vec::new(),
        };
        Ok((monitor, ["-readconfig".into(), path]))
    }

    /// Returns the command's result, or `None` if QEMU refuses it. Events that come first are dropped.
    pub fn execute(&mut self, command: &str) -> io::Result<Option<Value>> {
        let request = json!({"execute": command}).to_string();
        retry_on_intr(|| {
            send(
                self.stream.get_ref(),
                request.as_bytes(),
                SendFlags::NOSIGNAL,
            )
        })?;
        loop {
            let mut message = self.receive(None)?;
            if message.get("return").or(message.get("error")).is_some() {
                return Ok(message.get_mut("return").map(Value::take));
            }
        }
    }

    /// Waits for one of these events, for at most `time`.
    pub fn await_event(&mut self, names: &[&str], time: Duration) -> io::Result<()> {
        let deadline = Instant::now() + time;
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            if left.is_zero() {
                return Ok(());
            }
            match self.receive(Some(left)) {
                Ok(message) if names.iter().any(|name| message["event"] == *name) => return Ok(()),
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                _ => {}
            }
        }
    }

    fn receive(&mut self, timeout: Option<Duration>) -> io::Result<Value> {
        self.stream.get_ref().set_read_timeout(timeout)?;
        if self.stream.read_until(b'\n', &mut self.line)? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        // An event may hold text that this parser refuses, and no event is essential.
        let message = serde_json::from_slice(&self.line).unwrap_or_default();
        self.line.clear();
        Ok(message)
    }
}
