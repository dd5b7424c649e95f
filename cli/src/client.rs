//! Sends an operator's requests to the daemon.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use ebb_backend::HostMemory;
use ebb_frontend::await_daemon;
use ebb_protocol::control::{
    Action, Heat, OtherRequest, Request, Response, Status, TierAction, VmStatus,
};
use ebb_protocol::{
    Advice, BalloonMode, Doubt, HostDetails, Percent, Qos, VmDetails, VmName, quote,
};
use indicatif::{ProgressBar, ProgressStyle};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{args, dependents, paths};

/// A daemon that says nothing for this long is stopped, or stuck. Long work reports its progress.
const STATUS_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Deserialize)]
pub struct EarlyHints {
    /// Why there are none, with the remedy after a semicolon.
    pub lack: Option<String>,
}

/// All that daemons answer to a request for their status.
#[derive(Clone, Default)]
pub struct Report {
    pub status: Status,
    /// In the order of the status's VMs.
    pub details: Vec<VmDetails>,
    pub host: HostDetails,
    /// A daemon that is older, or has them off, says nothing.
    pub early_hints: Option<EarlyHints>,
}

/// The daemons that a command is meant for. There is at least one.
pub struct Daemons(Vec<PathBuf>);

impl Daemons {
    /// The one at `socket`. Without that, the shared daemon and every private one of this user.
    pub fn find(socket: Option<&Path>) -> Self {
        if let Some(socket) = socket {
            return Self(vec![socket.to_owned()]);
        }
        let private = paths::private_folders()
            .into_iter()
            .map(|folder| paths::private_socket(&folder));
        let private = private.filter(|socket| paths::is_listening(socket));
        let found: Vec<PathBuf> = paths::shared_socket().into_iter().chain(private).collect();
        Self(if found.is_empty() {
            vec![paths::own_socket()]
        } else {
            found
        })
    }

    pub fn status(&self) -> Result<Status> {
        self.report().map(|report| report.status)
    }

    pub fn report(&self) -> Result<Report> {
        let mut joined = Report::default();
        for socket in &self.0 {
            let report = report_of(socket)?;
            joined.details.extend(report.details);
            joined.host.daemon_bytes += report.host.daemon_bytes;
            joined.host.total_bytes += report.host.total_bytes;
            joined.early_hints = joined.early_hints.or(report.early_hints);
            let (all, status) = (&mut joined.status, report.status);
            all.vms.extend(status.vms);
            all.pin_check = all.pin_check.take().or(status.pin_check);
            all.problems.extend(status.problems);
            all.reserve_bytes = all.reserve_bytes.max(status.reserve_bytes);
            all.swap_spaces.extend(status.swap_spaces);
            all.budget_bytes = status.budget_bytes.filter(|_| self.0.len() == 1);
            for (name, tier) in status.tiers {
                *all.tiers.entry(name).or_default() += tier;
            }
        }
        joined.status = joined.status.with_totals();
        Ok(joined)
    }

    /// The shared daemon comes first.
    pub fn change_tiers(&self, action: TierAction) -> Result<()> {
        ask(&self.0[0], &Request::Tier { action }).map(drop)
    }

    pub fn act(&self, name: VmName, action: Action) -> Result<()> {
        ask(self.owner_of(&name)?, &Request::Vm { name, action }).map(drop)
    }

    pub fn set_balloon(&self, name: VmName, mode: BalloonMode) -> Result<()> {
        let socket = self.owner_of(&name)?;
        ask_for_json(socket, &OtherRequest::SetBalloon { name, mode }, None).map(drop)
    }

    /// Private daemons add their VMs and their changes to what the first says of the host.
    pub fn advice(&self, name: Option<VmName>, max_stall: Option<Percent>) -> Result<Advice> {
        let owner = name.as_ref().map(|name| self.owner_of(name)).transpose()?;
        let request = OtherRequest::Advise { name, max_stall };
        let ask = |socket: &Path| {
            let answer = ask_for_json(socket, &request, Some(STATUS_TIMEOUT))?;
            anyhow::Ok(Advice::deserialize(&answer["advice"])?)
        };
        let mut advice = ask(owner.unwrap_or(&self.0[0]))?;
        for socket in self.0.iter().skip(1).filter(|_| owner.is_none()) {
            let more = ask(socket)?;
            advice.vms.extend(more.vms);
            advice.changes.extend(more.changes);
        }
        Ok(advice)
    }

    /// Warns if a VM has been `given` a minimum that does not fit beside the others' that this user sees.
    pub fn check_minimum(&self, name: &VmName, given: Qos) {
        let doubt = given.min.and_then(|min| {
            let status = report_of(self.owner_of(name).ok()?).ok()?.status;
            let asked = |vm: &VmStatus| match vm.name == *name {
                true => min.bytes_of(vm.size_bytes),
                false => vm.min_bytes,
            };
            let sum = status.vms.iter().map(asked).fold(0, u64::saturating_add);
            Doubt::of_minimums(
                sum,
                status.budget_bytes,
                HostMemory::read().ok()?.total_bytes,
            )
        });
        doubt.into_iter().for_each(args::warn);
    }

    pub fn heat_map(&self, name: VmName, cells: u32) -> Result<Vec<Heat>> {
        match ask(self.owner_of(&name)?, &Request::HeatMap { name, cells })? {
            Response::HeatMap(cells) => Ok(cells),
            other => bail!("the daemon answered {other:?} to a request for a heat map"),
        }
    }

    fn owner_of(&self, name: &VmName) -> Result<&Path> {
        let has_it = |socket: &&PathBuf| {
            report_of(socket).is_ok_and(|it| it.status.vms.iter().any(|vm| vm.name == *name))
        };
        let owners: Vec<&PathBuf> = self
            .0
            .iter()
            .filter(|socket| self.0.len() > 1 && has_it(socket))
            .collect();
        if owners.len() > 1 {
            bail!(
                "several daemons have a VM named {}; choose with --socket: {owners:?}",
                quote(name.as_str())
            );
        }
        Ok(owners.first().copied().unwrap_or(&self.0[0]))
    }
}

/// The `given` socket, or else the shared daemon's if there is one. It waits out a restart, since a VM
/// that started under a private daemon meanwhile would stay outside the host's budget for good.
pub fn socket_for_new_vm(given: Option<PathBuf>) -> Option<PathBuf> {
    if let Some(socket) = given {
        await_daemon(&socket);
        return Some(socket);
    }
    paths::shared_socket().or_else(|| {
        let is_missed = |socket: &PathBuf| socket.exists() || !dependents::of(socket).is_empty();
        await_daemon(&paths::shared_sockets().into_iter().find(is_missed)?);
        paths::shared_socket()
    })
}

pub fn connect(socket: &Path) -> Result<UnixStream> {
    UnixStream::connect(socket)
        .map_err(|error| no_answer(socket, &error, "start one with `ebb serve`"))
}

fn no_answer(socket: &Path, cause: &dyn std::fmt::Display, remedy: &str) -> anyhow::Error {
    let waiting = dependents::describe(&dependents::of(socket)).map(|fact| format!(", and {fact}"));
    anyhow!(
        "no daemon answers at {}: {cause}{}; {remedy}",
        socket.display(),
        waiting.unwrap_or_default()
    )
}

fn report_of(socket: &Path) -> Result<Report> {
    let answer = ask_for_json(socket, &Request::Status, Some(STATUS_TIMEOUT))?;
    match Response::deserialize(&answer)? {
        Response::Status(status) => Ok(Report {
            status,
            details: VmDetails::of_all(&answer["status"])?,
            host: HostDetails::deserialize(&answer["status"])?,
            early_hints: EarlyHints::deserialize(&answer["status"]["early_hints"]).ok(),
        }),
        other => bail!("the daemon answered {other:?} to a request for its status"),
    }
}

fn ask(socket: &Path, request: &Request) -> Result<Response> {
    Ok(Response::deserialize(ask_for_json(socket, request, None)?)?)
}

/// Returns the last response. Progress shows meanwhile, if standard error is a terminal.
fn ask_for_json(
    socket: &Path,
    request: &impl Serialize,
    timeout: Option<Duration>,
) -> Result<Value> {
    let lost =
        |cause: &dyn std::fmt::Display| anyhow!("lost the daemon at {}: {cause}", socket.display());
    let mut stream = connect(socket)?;
    stream.set_read_timeout(timeout)?;
    let unanswered = |error: io::Error| match error.kind() {
        io::ErrorKind::WouldBlock => no_answer(socket, &"it is stopped or stuck", "restart it"),
        _ => lost(&error),
    };
    let line = serde_json::to_string(request)? + "\n";
    stream
        .write_all(line.as_bytes())
        .map_err(|error| lost(&error))?;
    let mut bar = None;
    for line in BufReader::new(stream).lines() {
        let answer: Value = serde_json::from_str(&line.map_err(unanswered)?)?;
        if answer.get("advice").is_some() {
            return Ok(answer);
        }
        match Response::deserialize(&answer)? {
            Response::Progress {
                done_bytes,
                total_bytes,
            } => {
                let bar = bar.get_or_insert_with(progress_bar);
                bar.set_length(total_bytes);
                bar.set_position(done_bytes);
            }
            Response::Trace(lines) => io::stdout().write_all(lines.as_bytes())?,
            Response::Failed(reason) => bail!(reason),
            _ => return Ok(answer),
        }
    }
    Err(lost(&"it ended before the work did"))
}

fn progress_bar() -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {binary_bytes} of {binary_total_bytes}");
    ProgressBar::no_length().with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}
