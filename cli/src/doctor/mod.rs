//! `ebb doctor`: what on this host keeps Ebb from working well, and the remedy. It changes nothing.

mod hints;
mod host;
mod libvirt;
mod limits;
mod storage;
mod vmms;
mod vms;

use std::ffi::OsString;
use std::fmt::{self, Display};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::Args;
use ebb_backend::{Settings, probe};
use ebb_protocol::control::{PinCheckRoute, Status, VmStatus};
use ebb_protocol::{Problem, Severity};

pub use self::storage::is_in_ram;
use crate::client::Daemons;
use crate::config::text::printable;
use crate::serve::read_settings;
use crate::{dependents, paths, status};

/// Where the package puts its configuration.
const SYSTEM_CONFIG: &str = "/etc/ebb/ebb.toml";

#[derive(Debug, Args)]
pub struct DoctorArgs {
    /// The configuration to check [default: /etc/ebb/ebb.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// A swap file or block device on flash to check; may be repeated
    #[arg(long, value_name = "PATH:SIZE")]
    ssd: Vec<OsString>,
    /// One on a hard disk; may be repeated
    #[arg(long, value_name = "PATH:SIZE")]
    hdd: Vec<OsString>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verdict {
    Ok,
    /// Ebb works, but not as well as it could.
    Warn,
    Fail,
}

#[derive(Debug)]
struct Finding {
    verdict: Verdict,
    fact: String,
    remedy: Option<String>,
}

impl Finding {
    fn ok(fact: impl Display) -> Self {
        Self {
            verdict: Verdict::Ok,
            fact: fact.to_string(),
            remedy: None,
        }
    }

    fn warn(fact: impl Display, remedy: impl Display) -> Self {
        Self {
            verdict: Verdict::Warn,
            fact: fact.to_string(),
            remedy: Some(remedy.to_string()),
        }
    }

    fn fail(fact: impl Display, remedy: impl Display) -> Self {
        Self {
            verdict: Verdict::Fail,
            ..Self::warn(fact, remedy)
        }
    }

    /// Ebb's errors give their remedy after their last semicolon.
    fn of_error(error: impl Display) -> Self {
        let text = format!("{error:#}");
        let parts = text.rsplit_once("; ");
        let (fact, remedy) = parts.unwrap_or((&text, "correct that, and run `ebb doctor` again"));
        Self::fail(fact, remedy)
    }
}

impl Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = match self.verdict {
            Verdict::Ok => "ok",
            Verdict::Warn => "warn",
            Verdict::Fail => "FAIL",
        };
        write!(f, "  {verdict:<4}  {}", self.fact)?;
        let remedy = self.remedy.as_ref();
        remedy.map_or(Ok(()), |remedy| write!(f, "\n        remedy: {remedy}"))
    }
}

pub fn doctor(socket: Option<&Path>, args: DoctorArgs) -> Result<()> {
    let root = Path::new("/");
    let mut failures = 0;
    let mut report = |topic: &dyn Display, findings: Vec<Finding>| {
        failures += (findings.iter().filter(|f| f.verdict == Verdict::Fail)).count();
        let print = |line: &dyn Display| writeln!(io::stdout(), "{}", printable(&line.to_string()));
        print(topic)?;
        findings.iter().try_for_each(|finding| print(finding))
    };
    report(&"Kernel", host::kernel())?;
    report(&"Permissions", host::permissions(root))?;
    let memory = host::memory(root).into_iter().chain(limits::memory(root));
    report(&"Memory", memory.collect())?;
    report(&"VMMs", vmms::check())?;

    let settings = read_settings(args.into_serve_command(socket));
    let config = settings.as_ref().map(|settings| &settings.config);
    let socket = socket.or(config.ok().map(|config| config.socket.as_path()));
    let daemon = Daemons::find(socket).report().ok();
    let status = daemon.as_ref().map(|daemon| &daemon.status);
    report(&"Pin check", vec![pin_check(status)])?;
    let hints = match &daemon {
        Some(daemon) => daemon.early_hints.as_ref().map(hints::of_daemon),
        None => (config.ok().is_none_or(|config| config.tuning.early_hints))
            .then(|| hints::of_host(root)),
    };
    if let Some(finding) = hints {
        report(&"Early hints", vec![finding])?;
    }
    if let Some(findings) = libvirt::check(root, status.is_some()) {
        report(&"libvirt", findings)?;
    }
    let of_vms = (daemon.as_ref()).map(|daemon| vms::check(&daemon.status, &daemon.details));
    if let Some(findings) = of_vms.filter(|findings| !findings.is_empty()) {
        report(&"VMs", findings)?;
    }
    let (mut findings, mut disks) = match status {
        Some(status) => (running_daemon(status), status.swap_spaces.clone()),
        None => (vec![absent_daemon(socket)], Vec::new()),
    };
    match &settings {
        Ok(Settings {
            config, safeguards, ..
        }) => {
            findings.push(storage::state_folder(config));
            findings.extend(probe::tiers(config).err().map(Finding::of_error));
            disks.extend(config.swap_spaces());
            let mut doubts = config.all_doubts(safeguards);
            doubts.retain(|doubt| findings.iter().all(|finding| finding.fact != doubt.cause));
            findings.extend(
                doubts
                    .iter()
                    .map(|doubt| Finding::warn(&doubt.cause, doubt.remedy)),
            );
        }
        Err(error) => findings.push(Finding::of_error(error)),
    }
    disks.sort_by(|a, b| a.path.cmp(&b.path));
    disks.dedup_by(|a, b| a.path == b.path);
    if disks.is_empty() {
        let remedy = "add one with --ssd or --hdd, or with those keys in the configuration";
        findings.push(Finding::warn("there is no swap file or device", remedy));
    }
    report(&"Daemon", findings)?;
    for disk in &disks {
        report(&disk.path.display(), storage::swap_space(disk))?;
    }
    ensure!(failures == 0, "{failures} of the checks failed");
    Ok(())
}

impl DoctorArgs {
    fn into_serve_command(self, socket: Option<&Path>) -> Vec<OsString> {
        let system = || Some(PathBuf::from(SYSTEM_CONFIG)).filter(|path| path.exists());
        let config = self.config.or_else(system).map(PathBuf::into_os_string);
        let flags = [
            ("--socket=", Vec::from_iter(socket.map(OsString::from))),
            ("--config=", Vec::from_iter(config)),
            ("--ssd=", self.ssd),
            ("--hdd=", self.hdd),
        ];
        let flags = flags.into_iter().flat_map(|(flag, values)| {
            let with_flag = move |value| OsString::from_iter([OsString::from(flag), value]);
            values.into_iter().map(with_flag)
        });
        let command = ["ebb", "serve"].map(OsString::from);
        command.into_iter().chain(flags).collect()
    }
}

/// The running daemon's, or else what a daemon with this command's rights would have.
fn pin_check(status: Option<&Status>) -> Finding {
    let Some(check) = status.map_or_else(
        || Some(probe::pin_check()),
        |status| status.pin_check.clone(),
    ) else {
        return Finding::fail(
            "the daemon is an older one, with no pin check",
            "restart it",
        );
    };
    let Some(lack) = check.lack else {
        return Finding::ok("the kernel tells a page that was pinned on purpose from a free one");
    };
    Finding {
        verdict: match check.route {
            PinCheckRoute::None => Verdict::Fail,
            _ => Verdict::Warn,
        },
        ..Finding::of_error(lack)
    }
}

/// A hold for want of the pin check is the fault of the host's set-up. Any other follows from the VM's own.
fn hold(status: &Status, vm: &VmStatus) -> Option<Finding> {
    let reason = vm.reason.as_ref()?;
    let fact = format!(
        "{} is held: {}",
        vm.name,
        reason.replace(char::is_control, " ")
    );
    let lack = status.pin_check.as_ref().and_then(|it| it.lack.as_ref());
    Some(match lack.is_some_and(|lack| reason.ends_with(lack)) {
        true => Finding::of_error(fact),
        false => Finding::warn(fact, "leave room for all of its memory"),
    })
}

fn absent_daemon(socket: Option<&Path>) -> Finding {
    let start = "start one with `systemctl start ebb` or `ebb serve`";
    let waiting = dependents::of(&socket.map_or_else(paths::own_socket, Path::to_owned));
    match dependents::describe(&waiting) {
        Some(fact) => Finding::fail(format!("no daemon answers, and {fact}"), start),
        None => Finding::warn(
            "no daemon is running",
            format!("{start}; without one, each `ebb run` starts its own"),
        ),
    }
}

fn running_daemon(status: &Status) -> Vec<Finding> {
    let running = Finding::ok(format!("it is running: {}", status::summary(status, &[])));
    let problems = status
        .problems
        .iter()
        .map(|problem: &Problem| match problem.severity {
            Severity::Error => Finding::fail(problem.fact(), &problem.remedy),
            Severity::Warning => Finding::warn(problem.fact(), &problem.remedy),
        });
    let troubles = status.vms.iter().filter_map(|vm| {
        let fact = format!("{}: {}", vm.name, status::unlisted_trouble(status, vm)?);
        Some(Finding::warn(
            fact,
            "see the daemon's log; a full tier needs more swap space",
        ))
    });
    let holds = status.vms.iter().filter_map(|vm| hold(status, vm));
    [running]
        .into_iter()
        .chain(holds)
        .chain(problems)
        .chain(troubles)
        .collect()
}
