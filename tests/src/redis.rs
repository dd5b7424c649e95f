//! Redis servers on loopback, as remote RAM.

use std::net::{Ipv4Addr, TcpListener};
use std::process::{Child, Command, Stdio};

use anyhow::{Result, bail};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::daemon::succeed;
use crate::guest::wait_until;

/// How often to look for ports anew, since another test may take one between the look and the start.
const TRIES: usize = 5;

/// One `redis-server` that saves nothing. Dropping it ends it.
pub struct Redis {
    /// Its plain port.
    pub port: u16,
    /// A second port, which `{port}` in its options stands for.
    pub other_port: u16,
    command: Command,
    child: Child,
    folder: TempDir,
}

impl Redis {
    /// Starts one with these extra options.
    pub fn start(options: &[&str]) -> Result<Self> {
        for _ in 0..TRIES {
            let mut redis = Self::spawn(options)?;
            let mut has_ended = false;
            wait_until("Redis answers", || {
                has_ended = redis.child.try_wait()?.is_some();
                Ok(has_ended || redis.cli(&["ping"]).is_ok())
            })?;
            if !has_ended {
                return Ok(redis);
            }
        }
        bail!("Redis does not start with {options:?}")
    }

    fn spawn(options: &[&str]) -> Result<Self> {
        let listen = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
        let (first, second) = (listen()?, listen()?);
        let (port, other_port) = (first.local_addr()?.port(), second.local_addr()?.port());
        drop((first, second));
        let folder = tempfile::tempdir()?;
        let mut command = Command::new("redis-server");
        let child = command
            .args([
                "--bind",
                "127.0.0.1",
                "--save",
                "",
                "--port",
                &port.to_string(),
            ])
            .args(["--unixsocket", "socket"])
            .args(
                options
                    .iter()
                    .map(|option| option.replace("{port}", &other_port.to_string())),
            )
            .current_dir(folder.path())
            .stdout(Stdio::null())
            .spawn()?;
        Ok(Self {
            port,
            other_port,
            command,
            child,
            folder,
        })
    }

    /// Starts one that was killed again, on the same ports and with the files that it wrote.
    pub fn restart(&mut self) -> Result<()> {
        self.child.wait()?;
        self.child = self.command.spawn()?;
        wait_until("Redis answers", || Ok(self.cli(&["ping"]).is_ok()))
    }

    /// What to give `--remote`.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Runs one command, through a socket that can only be this server's.
    pub fn cli(&self, words: &[&str]) -> Result<String> {
        let mut command = Command::new("redis-cli");
        command
            .arg("-s")
            .arg(self.folder.path().join("socket"))
            .args(words);
        Ok(succeed(&mut command)?.trim().into())
    }

    /// How many keys it has.
    pub fn keys(&self) -> Result<u64> {
        Ok(self.cli(&["dbsize"])?.parse()?)
    }

    /// How many values its hashes have.
    pub fn values(&self) -> Result<u64> {
        let script = "local sum = 0
            for _, key in ipairs(redis.call('keys', '*')) do sum = sum + redis.call('hlen', key) end
            return sum";
        Ok(self.cli(&["eval", script, "0"])?.parse()?)
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
