//! A shell on what looks like a host with the package installed. `host.sh` sets that up.
//!
//! It has mount, network and PID namespaces of its own. The manual's paths and ports therefore lead
//! to nothing of this machine's, and every process ends with the shell.

use std::collections::btree_map::{BTreeMap, Entry};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ebb_images::console::{self, Console};
use ebb_images::kvm::{Content, Job, Workload};
use ebb_images::{QEMU, find_program};
use ebb_protocol::control::Status;
use ebb_tests::built_program;
use ebb_tests::daemon::disk_folder;
use ebb_tests::guest::{KvmGuest, TIMEOUT};
use tempfile::TempDir;

use crate::page::repository;

/// How much of its memory each guest fills and checks.
const GUEST_PAGES: u64 = 2048;

/// The pause between the guests' checks, while a command runs.
const CHECK_PERIOD: Duration = Duration::from_millis(200);

/// `ebb` exits with 2 if it cannot parse its arguments, and with this if it then fails.
const FAILURE: u8 = 1;

pub struct Host {
    shell: Console,
    /// By the path of their serial port.
    guests: BTreeMap<PathBuf, KvmGuest>,
    directory: TempDir,
}

impl Host {
    /// Starts the shell and the service.
    pub fn boot() -> Result<Self> {
        let directory = disk_folder()?;
        let mut shell = Command::new(find_program("unshare").context("there is no unshare")?);
        shell
            .args(["--mount", "--net", "--pid", "--mount-proc", "--kill-child"])
            .args(["bash", "--norc"])
            .current_dir(directory.path())
            .env_clear()
            .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
            .env("HOME", directory.path())
            .env("BUILT_EBB", built_program("ebb"))
            .env("CONFIG", repository("packaging/ebb.toml"))
            .env("GUEST", KvmGuest::elf())
            .env("QEMU", find_program(QEMU).context("there is no QEMU")?);
        fs::create_dir(directory.path().join("serial"))?;
        let mut host = Self {
            shell: Console::spawn(shell)?,
            guests: BTreeMap::new(),
            directory,
        };
        host.run(include_str!("host.sh"))?;
        host.run("systemctl start ebb")?;
        Ok(host)
    }

    /// Runs a command that must succeed, and returns what it printed.
    pub fn run(&mut self, command: &str) -> Result<String> {
        self.expect(0, command)
    }

    /// Runs an `ebb` command with no terminal and no other programs, so that it gets no further than
    /// its arguments.
    pub fn parse(&mut self, command: &str) -> Result<()> {
        let alone = format!("(PATH=$HOME/package\n{command}\n)");
        self.expect(FAILURE, &alone).map(drop)
    }

    /// Replaces the service's configuration file.
    pub fn configure(&mut self, text: &str) -> Result<()> {
        let command = format!("cat > /etc/ebb/ebb.toml <<'EOF'\n{text}EOF");
        self.run(&command).map(drop)
    }

    pub fn status(&mut self) -> Result<Status> {
        Ok(serde_json::from_str(&self.run("ebb status --json")?)?)
    }

    /// The guests check their memory while the command runs, and again afterwards.
    fn expect(&mut self, expected: u8, command: &str) -> Result<String> {
        // A command that stays in the background keeps its file, so each gets a new one.
        let output = tempfile::NamedTempFile::new_in(&self.directory)?;
        let path = output.path().display();
        let typed = format!("{{ {command}\n}} </dev/null >'{path}' 2>&1; echo $?");
        self.shell.send(&typed)?;
        let status = self.wait_for_status();
        let said = fs::read_to_string(&output)?;
        let log = fs::read_to_string(self.directory.path().join("log")).unwrap_or_default();
        let context = || format!("`{command}` printed:\n{said}\nThe daemon's log:\n{log}");
        let status = status.with_context(context)?;
        ensure!(status == expected, "status {status}: {}", context());
        self.adopt_new_guests()
            .and_then(|()| self.check_guests())
            .with_context(context)?;
        Ok(said)
    }

    fn wait_for_status(&mut self) -> Result<u8> {
        let deadline = Instant::now() + TIMEOUT;
        loop {
            match self.shell.read_line(Instant::now() + CHECK_PERIOD) {
                Err(console::Error::TimedOut { .. }) if Instant::now() < deadline => {
                    self.check_guests()?;
                }
                line => return Ok(line?.parse()?),
            }
        }
    }

    fn adopt_new_guests(&mut self) -> Result<()> {
        for entry in fs::read_dir(self.directory.path().join("serial"))? {
            let port = entry?.path().with_extension("");
            if let Entry::Vacant(new) = self.guests.entry(port) {
                let mut guest = KvmGuest::boot(connect_to(new.key()))?;
                guest.run(Job::fill(Content::Mix).pages(0..GUEST_PAGES))?;
                new.insert(guest);
            }
        }
        Ok(())
    }

    fn check_guests(&mut self) -> Result<()> {
        let sweep = || Job::new(Workload::Sweep).pages(0..GUEST_PAGES);
        let mut guests = self.guests.values_mut();
        guests.try_for_each(|guest| guest.run(sweep()).map(drop))
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        // `unshare` ignores the signal with which a console is first asked to end.
        let _ = self.shell.send("exit");
    }
}

/// Joins its standard streams to the pipes of QEMU's `-serial pipe:PORT`.
fn connect_to(port: &Path) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", r#"cat "$0.out" & exec cat > "$0.in""#]);
    command.arg(port);
    command
}
