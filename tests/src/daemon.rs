//! Drives `ebb` as an operator would: a daemon with a socket, state and swap files of its own.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::{io, thread};

use crate::guest::{wait_for, wait_until, wrap};
use anyhow::{Context, Result, bail, ensure};
use ebb_protocol::control::{Status, TierStatus, VmState, VmStatus};
use ebb_protocol::{Advice, HostDetails, Problem, VmDetails};
use rustix::process::Signal;
use rustix::thread::{CapabilitySet, remove_capability_from_bounding_set};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter, TargetArch};
use tempfile::TempDir;

use crate::{built_program, kill};

const NOT_RUNNING: &str = "the daemon is not running";

/// `ebb`, with none of the caller's settings.
pub fn ebb() -> Command {
    ebb_at(&built_program("ebb"))
}

fn ebb_at(program: &Path) -> Command {
    let mut command = Command::new(program);
    command.env_remove("EBB_SOCKET").stdin(Stdio::null());
    command
}

/// A folder on a real disk, for swap files. `/tmp` may be RAM.
pub fn disk_folder() -> Result<TempDir> {
    Ok(tempfile::Builder::new()
        .prefix("ebb-test-")
        .tempdir_in("/var/tmp")?)
}

/// Runs a command that must succeed, and returns what it printed.
pub fn succeed(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    let said = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "{command:?} ended with {}: {said}",
        output.status
    );
    Ok(String::from_utf8(output.stdout)?)
}

/// Runs a command that must fail, and returns its complaint.
pub fn complaint(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    ensure!(!output.status.success(), "{command:?} succeeded");
    Ok(String::from_utf8(output.stderr)?)
}

/// What a daemon may ask of the kernel, which decides its pin check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rights {
    /// All that the test has.
    Full,
    /// Without `CAP_SYS_NICE`, as an ordinary user's.
    Unprivileged,
    /// With `mbind` filtered out, as in some containers.
    NoMbind,
}

impl Rights {
    /// Has `command` run with them.
    pub fn impose(self, command: &mut Command) {
        let refuse = SeccompAction::Errno(libc::EPERM.cast_unsigned());
        let rules = [(libc::SYS_mbind, Vec::new())].into();
        let filter = SeccompFilter::new(rules, SeccompAction::Allow, refuse, TargetArch::x86_64);
        let filter: BpfProgram = filter
            .and_then(TryInto::try_into)
            .expect("the filter is sound");
        let impose = move || match self {
            Self::Full => Ok(()),
            Self::Unprivileged => Ok(remove_capability_from_bounding_set(
                CapabilitySet::SYS_NICE,
            )?),
            Self::NoMbind => {
                seccompiler::apply_filter(&filter).map_err(|_| io::Error::last_os_error())
            }
        };
        if self != Self::Full {
            // SAFETY: it only makes system calls.
            unsafe { command.pre_exec(impose) };
        }
    }
}

/// `ebb serve`. Dropping it ends the daemon and removes its files; a failed test shows its log.
pub struct Daemon {
    /// The `ebb` that is run.
    pub program: PathBuf,
    /// Its flags beside the socket and the state folder, from the next start on.
    pub flags: Vec<OsString>,
    /// Variables for it, from the next start on.
    pub environment: Vec<(String, String)>,
    /// Its rights, from the next start on.
    pub rights: Rights,
    /// Its state folder from the next start on, if that is not the usual one.
    pub state_dir: Option<PathBuf>,
    child: Option<Child>,
    disk: TempDir,
    memory: TempDir,
}

impl Daemon {
    /// A running daemon with a 1 GiB swap file `ssd`, and `flags`.
    pub fn with_ssd(flags: &[&str]) -> Result<Self> {
        Self::with_ssd_of("1G", flags)
    }

    /// The same, with a swap file of this size.
    pub fn with_ssd_of(size: &str, flags: &[&str]) -> Result<Self> {
        let mut daemon = Self::new(flags)?;
        daemon.add_disk("--ssd", "ssd", size);
        daemon.started()
    }

    /// Such a daemon with no pool, with these rights, and without the named guard if there is one.
    pub fn weakened(rights: Rights, guard: Option<&str>) -> Result<Self> {
        let mut daemon = Self::new(&["--pool", "0"])?;
        daemon.add_disk("--ssd", "ssd", "1G");
        daemon.rights = rights;
        let setting = guard.map(|guard| ("EBB_TEST_WITHOUT".into(), guard.into()));
        daemon.environment.extend(setting);
        daemon.started()
    }

    /// A daemon that is not running yet, with no swap file.
    pub fn new(flags: &[&str]) -> Result<Self> {
        Ok(Self {
            program: built_program("ebb"),
            flags: flags.iter().map(OsString::from).collect(),
            environment: Vec::new(),
            rights: Rights::Full,
            state_dir: None,
            child: None,
            disk: disk_folder()?,
            memory: tempfile::Builder::new()
                .prefix("ebb-test-")
                .tempdir_in("/dev/shm")?,
        })
    }

    /// Writes `text` to the file `ebb.toml` of [`Self::path`], and gives `--config` that file.
    pub fn add_config(&mut self, text: &str) -> Result<()> {
        let file = self.path("ebb.toml");
        self.flags.extend(["--config".into(), file.clone().into()]);
        Ok(fs::write(file, text)?)
    }

    /// Gives `flag` the file `name` of [`Self::path`].
    pub fn add_disk(&mut self, flag: &str, name: &str, size: &str) {
        let space = format!("{}:{size}", self.path(name).display());
        self.flags.extend([flag.into(), space.into()]);
    }

    /// A path in its folder on disk.
    pub fn path(&self, name: &str) -> PathBuf {
        self.disk.path().join(name)
    }

    /// Its socket.
    pub fn socket(&self) -> PathBuf {
        self.memory.path().join("ebb.sock")
    }

    /// Its state folder.
    pub fn state_dir(&self) -> PathBuf {
        self.state_dir
            .clone()
            .unwrap_or(self.memory.path().join("state"))
    }

    /// The command that [`Self::start`] runs.
    pub fn serve(&self) -> Command {
        let mut command = self.command(&["serve"]);
        command
            .arg("--state-dir")
            .arg(self.state_dir())
            .args(&self.flags);
        self.rights.impose(&mut command);
        command.envs(self.environment.iter().cloned());
        command
    }

    /// Starts it and waits until it listens.
    pub fn start(&mut self) -> Result<()> {
        self.spawn()?;
        wait_until("the daemon listens", || match self.try_wait()? {
            Some(status) => bail!("the daemon ended with {status}:\n{}", self.log()),
            None => Ok(UnixStream::connect(self.socket()).is_ok()),
        })
    }

    /// The same, and returns it.
    pub fn started(mut self) -> Result<Self> {
        self.start().map(|()| self)
    }

    /// Starts it and does not wait.
    pub fn spawn(&mut self) -> Result<()> {
        ensure!(self.child.is_none(), "the daemon is running already");
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.path("log"))?;
        self.child = Some(self.serve().stderr(log).spawn()?);
        Ok(())
    }

    /// How it ended, if it just has.
    pub fn try_wait(&mut self) -> Result<Option<ExitStatus>> {
        let status = self.child.as_mut().context(NOT_RUNNING)?.try_wait()?;
        self.child.take_if(|_| status.is_some());
        Ok(status)
    }

    /// Its process id.
    pub fn pid(&self) -> Result<u32> {
        Ok(self.child.as_ref().context(NOT_RUNNING)?.id())
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        kill(self.pid()?, signal)
    }

    /// Sends it a signal and waits for its end.
    pub fn stop(&mut self, signal: Signal) -> Result<ExitStatus> {
        self.signal(signal)?;
        Ok(self.child.take().context(NOT_RUNNING)?.wait()?)
    }

    /// `kill -9`, and a new start.
    pub fn restart(&mut self) -> Result<()> {
        self.stop(Signal::KILL)?;
        self.start()
    }

    /// What all its runs have logged.
    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    /// `ebb` with these words, the first being the command, aimed at this daemon.
    pub fn command(&self, words: &[impl AsRef<OsStr>]) -> Command {
        let mut command = ebb_at(&self.program);
        command
            .args(&words[..1])
            .arg("--socket")
            .arg(self.socket())
            .args(&words[1..]);
        command
    }

    /// Runs [`Self::command`], which must succeed.
    pub fn ebb(&self, words: &[&str]) -> Result<String> {
        succeed(&mut self.command(words))
    }

    /// `ebb run` with `flags`, in front of `vmm`.
    pub fn run(&self, flags: &[&str], vmm: &Command) -> Command {
        wrap(self.command(&[&["run"], flags, &["--"]].concat()), vmm)
    }

    /// `ebb status --json`.
    pub fn status(&self) -> Result<Status> {
        Ok(serde_json::from_str(&self.ebb(&["status", "--json"])?)?)
    }

    /// The status of one VM.
    pub fn vm(&self, name: &str) -> Result<VmStatus> {
        let found = self
            .status()?
            .vms
            .into_iter()
            .find(|vm| vm.name.as_str() == name);
        found.with_context(|| format!("there is no VM {name:?}"))
    }

    /// The keys of one VM's status, and of the host's, that [`Status`] has no fields for.
    pub fn details(&self, name: &str) -> Result<(VmDetails, HostDetails)> {
        let status: serde_json::Value = serde_json::from_str(&self.ebb(&["status", "--json"])?)?;
        let mut vms = status["vms"].as_array().into_iter().flatten();
        let vm = vms
            .find(|vm| vm["name"] == name)
            .with_context(|| format!("there is no VM {name:?}"))?;
        Ok((
            serde_json::from_value(vm.clone())?,
            serde_json::from_value(status)?,
        ))
    }

    /// `ebb advise --json`, with more words.
    pub fn advice(&self, words: &[&str]) -> Result<Advice> {
        Ok(serde_json::from_str(
            &self.ebb(&[&["advise", "--json"], words].concat())?,
        )?)
    }

    /// Waits until a VM is in this state.
    pub fn wait_for_state(&self, name: &str, state: VmState) -> Result<()> {
        let what = format!("{name} is {state:?}");
        wait_until(&what, || Ok(self.vm(name)?.state == state))
    }

    /// Waits until it has a problem of this kind.
    pub fn problem(&self, kind: &str) -> Result<Problem> {
        wait_for(&format!("there is a problem {kind}"), || {
            Ok(self
                .status()?
                .problems
                .into_iter()
                .find(|it| it.kind == kind))
        })
    }

    /// Waits until it has no problem of this kind.
    pub fn wait_for_end_of(&self, kind: &str) -> Result<()> {
        wait_until(&format!("the problem {kind} is over"), || {
            Ok(self.status()?.problems.iter().all(|it| it.kind != kind))
        })
    }

    /// The status of one tier.
    pub fn tier(&self, name: &str) -> Result<TierStatus> {
        self.status()?
            .tiers
            .remove(name)
            .with_context(|| format!("there is no tier {name:?}"))
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.stop(Signal::KILL);
        // The test harness shows this only if the test fails.
        if thread::current().name() != Some("main") || thread::panicking() {
            println!("the daemon's log:\n{}", self.log());
        }
    }
}
