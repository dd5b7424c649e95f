//! Drives cloud-hypervisor, with its seccomp filters on.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use ebb_images::console::Console;

use super::{KvmGuest, wait_until};
use crate::daemon::{Daemon, succeed};
use crate::needs::Need;

/// What [`CloudHypervisor::on_terminal`] needs.
pub const TERMINAL: Need = Need::Program("script", "bsdutils");

/// One cloud-hypervisor, by its API socket.
#[non_exhaustive]
pub struct CloudHypervisor {
    socket: PathBuf,
    log: PathBuf,
    name: String,
    /// The value of its `--seccomp`.
    pub seccomp: &'static str,
    /// How many vCPUs its guest has.
    pub cpus: usize,
}

impl CloudHypervisor {
    /// One with two vCPUs, whose files are beside the daemon's.
    pub fn new(daemon: &Daemon, name: &str) -> Self {
        Self {
            socket: daemon.path(&format!("{name}.sock")),
            log: daemon.path("log"),
            name: name.into(),
            seccomp: "true",
            cpus: 2,
        }
    }

    /// Its command, with no VM.
    pub fn empty(&self) -> Command {
        let mut command = Command::new("cloud-hypervisor");
        command.args(["--seccomp", self.seccomp, "--api-socket"]);
        command.arg(&self.socket);
        command
    }

    /// The same with the KVM guest, and with `memory`, which is its options separated by spaces.
    pub fn with_guest(&self, memory: &str) -> Command {
        self.with_image(KvmGuest::elf(), memory)
    }

    /// The same with another guest.
    pub fn with_image(&self, image: &Path, memory: &str) -> Command {
        let mut command = self.empty();
        command.args(["--cpus", &format!("boot={}", self.cpus)]);
        command.args("--serial tty --console off".split(' '));
        command.args(memory.split(' ')).arg("--kernel").arg(image);
        command
    }

    /// cloud-hypervisor takes serial input only from a terminal, so this runs `command` on one.
    pub fn on_terminal(&self, command: &Command) -> Command {
        let words = [command.get_program()]
            .into_iter()
            .chain(command.get_args());
        let words: Vec<_> = words.map(|word| format!("'{}'", word.display())).collect();
        let (words, log) = (words.join(" "), self.log.display());
        let mut script = Command::new("script");
        script
            .arg("-qec")
            .arg(format!("stty raw -echo; exec {words} 2>>'{log}'"));
        script.arg("/dev/null").env("SHELL", "/bin/sh");
        script
    }

    /// `vmm` under `ebb run`, with its name and these flags, on a terminal.
    pub fn paged(&self, daemon: &Daemon, qos: &[&str], vmm: &Command) -> Command {
        self.on_terminal(&daemon.run(&[&["--name", &self.name], qos].concat(), vmm))
    }

    /// Boots the KVM guest that way.
    pub fn boot(&self, daemon: &Daemon, qos: &[&str], memory: &str) -> Result<KvmGuest> {
        KvmGuest::boot(self.paged(daemon, qos, &self.with_guest(memory)))
    }

    /// Starts it that way with no VM, to take over a guest with an arena of `pages`.
    pub fn await_guest(&self, daemon: &Daemon, qos: &[&str], pages: u64) -> Result<KvmGuest> {
        let console = Console::spawn(self.paged(daemon, qos, &self.empty()))?;
        wait_until("its API answers", || Ok(self.remote(&["ping"]).is_ok()))?;
        Ok(KvmGuest::on(console, pages))
    }

    /// `ch-remote` with these words.
    pub fn remote_command(&self, words: &[&str]) -> Command {
        let mut remote = Command::new("ch-remote");
        remote.arg("--api-socket").arg(&self.socket).args(words);
        remote
    }

    /// Runs that, which must succeed.
    pub fn remote(&self, words: &[&str]) -> Result<String> {
        succeed(&mut self.remote_command(words))
    }
}
