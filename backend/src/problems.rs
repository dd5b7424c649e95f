//! The list of what is wrong, which `status`, `top`, `doctor` and the metrics show.
//!
//! Whoever finds a problem raises it, as often as it is found. It is logged once when it begins, and
//! once when nobody has raised it for its lifetime. Like the log, the list belongs to the process.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

use ebb_policy::Time;
use ebb_protocol::{Problem, Severity, VmName};
use parking_lot::Mutex;

use crate::config::Peer;
use crate::sys::clock::now;

/// Outlasts the time between two checks, so that a problem that comes and goes is one problem.
const USUAL_LIFETIME: Duration = Duration::from_secs(3);

/// For something that has happened, and that the operator should still hear of.
pub const NOTICE: Duration = Duration::from_secs(600);

/// For something that only [`clear`] or a restart ends.
pub const UNTIL_CLEARED: Duration = Duration::MAX;

/// By kind and subject.
static LIST: Mutex<BTreeMap<(&str, String), Listed>> = Mutex::new(BTreeMap::new());

/// A problem that is about to be raised.
#[must_use]
#[derive(Clone, Debug)]
pub struct Finding {
    kind: &'static str,
    severity: Severity,
    cause: String,
    remedy: String,
    /// Tells it from others of its kind.
    subject: String,
    /// The VM, and its user.
    vm: Option<(VmName, u32)>,
    grace: Duration,
    lifetime: Duration,
    /// How much longer it lives once it is listed.
    lingering: Duration,
}

struct Listed {
    latest: Finding,
    /// As it was logged. `None` during its grace.
    logged: Option<Problem>,
    since: Time,
    last_raised: Time,
}

impl Finding {
    /// `docs/how-to/troubleshooting.md` lists each `kind`.
    pub fn warning(kind: &'static str, cause: impl Display, remedy: impl Display) -> Self {
        Self {
            kind,
            severity: Severity::Warning,
            cause: cause.to_string(),
            remedy: remedy.to_string(),
            subject: String::new(),
            vm: None,
            grace: Duration::ZERO,
            lifetime: USUAL_LIFETIME,
            lingering: Duration::ZERO,
        }
    }

    pub fn error(kind: &'static str, cause: impl Display, remedy: impl Display) -> Self {
        Self {
            severity: Severity::Error,
            ..Self::warning(kind, cause, remedy)
        }
    }

    /// Names the path, address or key that has it.
    pub fn about(mut self, subject: impl Display) -> Self {
        self.subject = subject.to_string();
        self
    }

    pub fn of_process(mut self, name: &VmName, uid: u32, pid: u32) -> Self {
        self.vm = Some((name.clone(), uid));
        self.about(pid)
    }

    /// It counts only once it has been raised for this long.
    pub fn after(mut self, grace: Duration) -> Self {
        self.grace = grace;
        self
    }

    pub fn lasting(mut self, lifetime: Duration) -> Self {
        self.lifetime = lifetime;
        self
    }

    /// Once it is listed, it outlives gaps of this length too.
    pub fn lingering(mut self, time: Duration) -> Self {
        self.lingering = time;
        self
    }

    pub fn raise(self) {
        let (mut list, now) = (LIST.lock(), now());
        let key = (self.kind, self.subject.clone());
        let (since, logged) = list
            .remove(&key)
            .map_or((now, None), |it| (it.since, it.logged));
        let news = (logged.is_none() && now - since >= self.grace).then(|| self.problem());
        let listed = Listed {
            latest: self,
            logged: logged.or(news.clone()),
            since,
            last_raised: now,
        };
        list.insert(key, listed);
        drop(list);
        news.inspect(log);
    }

    fn problem(&self) -> Problem {
        Problem {
            kind: self.kind.into(),
            severity: self.severity,
            vm: self.vm.as_ref().map(|(name, _)| name.clone()),
            cause: self.cause.clone(),
            remedy: self.remedy.clone(),
        }
    }
}

fn log(problem: &Problem) {
    let Problem {
        kind,
        cause,
        remedy,
        ..
    } = problem;
    let vm = problem.vm.as_ref().map(VmName::as_str);
    match problem.severity {
        Severity::Error => tracing::error!(vm, cause, remedy, "{kind}"),
        Severity::Warning => tracing::warn!(vm, cause, remedy, "{kind}"),
    }
}

/// Ends every problem of this kind, without a word.
pub fn clear(kind: &str) {
    LIST.lock().retain(|(other, _), _| *other != kind);
}

/// Ends the problems that have outlived their lifetimes.
pub fn expire() {
    let (now, mut ended) = (now(), Vec::new());
    LIST.lock().retain(|_, listed| {
        let lingering =
            (listed.logged.as_ref()).map_or(Duration::ZERO, |_| listed.latest.lingering);
        let goes_on = now - listed.last_raised <= listed.latest.lifetime.max(lingering);
        if !goes_on && listed.latest.lifetime < NOTICE {
            ended.extend(listed.logged.take());
        }
        goes_on
    });
    for Problem {
        kind, vm, cause, ..
    } in ended
    {
        let vm = vm.as_ref().map(VmName::as_str);
        tracing::info!(vm, was = cause, "{kind} is over");
    }
}

/// Those that `peer` may know of, the worst first.
pub fn current(peer: Peer) -> Vec<Problem> {
    let list = LIST.lock();
    let shown = list.values().filter(|listed| listed.logged.is_some());
    let findings = shown.map(|listed| &listed.latest).filter(|finding| {
        peer.is_operator() || finding.vm.as_ref().is_some_and(|(_, uid)| *uid == peer.uid)
    });
    let mut problems = Vec::from_iter(findings.map(Finding::problem));
    problems.sort_by_key(|problem| problem.severity);
    problems
}

/// Each as it was logged. Unlike [`current`], its text stays the same while it lasts.
pub fn as_logged() -> Vec<Problem> {
    LIST.lock()
        .values()
        .filter_map(|listed| listed.logged.clone())
        .collect()
}

/// Tells the operator that a VM is being stopped. Returns what its VMM is to say.
pub fn report_stop(name: &VmName, uid: u32, pid: u32, cause: &str) -> String {
    let finding = Finding::error(
        "vm_stopped",
        format!("it was stopped: {cause}"),
        "fix the cause, and start it again",
    );
    finding.of_process(name, uid, pid).lasting(NOTICE).raise();
    format!("stopping VM {:?}: {cause}", name.as_str())
}
