//! A small client for QEMU's machine protocol.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use super::{TIMEOUT, wait_for};

/// A connection to QEMU's monitor.
pub struct Qmp {
    stream: BufReader<UnixStream>,
    /// The events that have come before an answer.
    pub events: Vec<Value>,
}

impl Qmp {
    /// The arguments that have QEMU listen on `socket`.
    pub fn args(socket: &Path) -> [String; 2] {
        let server = format!("unix:{},server=on,wait=off", socket.display());
        ["-qmp".to_owned(), server]
    }

    /// Connects to a QEMU whose guest has booted.
    pub fn connect(socket: &Path) -> Result<Self> {
        let stream = UnixStream::connect(socket)
            .with_context(|| format!("cannot reach QEMU at {}", socket.display()))?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        let mut qmp = Self {
            stream: BufReader::new(stream),
            events: Vec::new(),
        };
        qmp.execute("qmp_capabilities", json!({}))?;
        Ok(qmp)
    }

    /// The same for one that may still be starting.
    pub fn connect_when_ready(socket: &Path) -> Result<Self> {
        wait_for("QEMU listens", || Ok(Self::connect(socket).ok()))
    }

    /// Runs a command and returns its result.
    pub fn execute(&mut self, command: &str, arguments: Value) -> Result<Value> {
        let request = json!({"execute": command, "arguments": arguments});
        let stream = self.stream.get_mut();
        stream.write_all(format!("{request}\n").as_bytes())?;
        loop {
            let mut line = String::new();
            let read = self.stream.read_line(&mut line);
            let len = read.with_context(|| format!("QEMU did not answer {command}"))?;
            ensure!(len > 0, "QEMU ended during {command}");
            let mut message: Value = serde_json::from_str(&line)?;
            if let Some(result) = message.get_mut("return") {
                return Ok(result.take());
            }
            if let Some(error) = message.get("error") {
                bail!("QEMU refused {command}: {}", error["desc"]);
            }
            self.events.push(message);
        }
    }
}
