//! Notices faults that get no answer, says what their pages' states are, and enforces the read deadline.
//!
//! It runs outside the fault threads, and asks the kernel who waits, so it also sees a fault thread
//! that is stuck and a fault that the daemon has lost.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ebb_policy::{Page, PageRange, Time, VmId};

use super::session::Session;
use super::vm::Vm;
use super::{Error, describe};
use crate::format::map_file::MAX_PAGES;
use crate::problems::{Finding, NOTICE};
use crate::sys::clock::now;

/// If two looks are further apart than this, the daemon was stopped, and no device is to blame.
pub const LONGEST_GAP: Duration = Duration::from_secs(5);

/// A fault that has waited this long is a problem.
const OVERDUE: Duration = Duration::from_secs(3);

const RESTART: &str = "restart the daemon, and report this with its log";

#[derive(Default)]
pub struct Watchdog {
    last_look: Time,
    /// Since when the daemon has been running without a break.
    awake_since: Time,
    /// The VMs in which threads wait that the daemon knows nothing of: their count of faults, and since
    /// when that has stood still.
    unexplained: HashMap<VmId, (u64, Time)>,
}

impl Watchdog {
    pub fn look_at(&mut self, vms: &[Arc<Vm>], deadline: Option<Duration>) {
        if now() - std::mem::replace(&mut self.last_look, now()) > LONGEST_GAP {
            self.awake_since = now();
        }
        let before = std::mem::take(&mut self.unexplained);
        for session in vms
            .iter()
            .filter_map(|vm| vm.session())
            .filter(|it| it.is_running())
        {
            let earlier = before.get(&session.vm.id()).copied();
            if let Some(finding) = self.look_at_session(&session, earlier, deadline) {
                finding.of_vm(&session.vm.record()).raise();
            }
        }
    }

    fn look_at_session(
        &mut self,
        session: &Session,
        earlier: Option<(u64, Time)>,
        deadline: Option<Duration>,
    ) -> Option<Finding> {
        let (vm, waiters) = (&session.vm, session.memory.userfault.waiters());
        let awake_since = self.awake_since.max(session.pause.serving_since());
        let may_wait = waiters > 0 || !session.memory.mirrors().is_empty();
        let Some(pager) = vm.pager_within(OVERDUE) else {
            let cause = "a thread of the daemon keeps its lock";
            return Some(Finding::error("fault_overdue", cause, RESTART));
        };
        let monitor = vm.monitor();
        let fault = monitor.oldest_wait().filter(|_| may_wait);
        let wait = fault.map(|fault| (Some(fault.page), fault.read_at));
        let wait = wait.or(monitor.vmm_waits_since().map(|since| (None, since)));
        let error = monitor.read_error();
        drop(monitor);
        if let Some((page, since)) = wait {
            let waited = Some(now() - since.max(awake_since)).filter(|it| *it >= OVERDUE)?;
            let what = page.map(|page| describe(&pager, page));
            drop(pager);
            let what = what
                .as_deref()
                .unwrap_or("its pages, to share them or pin them");
            return overdue(session, what, waited, error, deadline);
        }
        if waiters == 0 || pager.wants_room() {
            return None;
        }
        let faults = pager.counts().faults;
        drop(pager);
        let since = earlier
            .filter(|(count, _)| *count == faults)
            .map_or(now(), |(_, since)| since);
        if now() - since.max(awake_since) < OVERDUE {
            self.unexplained.insert(session.vm.id(), (faults, since));
            return None;
        }
        // Each waiter faults again, which names its page.
        vm.monitor().log_next_fault();
        let _ = session.memory.wake(PageRange::new(Page(0), MAX_PAGES));
        let cause = format!(
            "{waiters} of its threads waited for faults that the daemon was not serving, and have been woken"
        );
        let remedy = "report this with the daemon's log, which names the page; if it still waits, restart the daemon";
        Some(Finding::error("fault_lost", cause, remedy).lasting(NOTICE))
    }
}

/// A page that fails to load has a problem of its own, so only one with no answer at all gets one here.
fn overdue(
    session: &Session,
    what: &str,
    waited: Duration,
    error: Option<Error>,
    deadline: Option<Duration>,
) -> Option<Finding> {
    let fact = format!("it has waited for {} s for {what}", waited.as_secs());
    if deadline.is_some_and(|deadline| waited >= deadline) {
        let cause = error.map_or("the read has had no answer".into(), |it| it.to_string());
        // A VMM that reads no orders gets this one at a later look.
        if session.channel.has_room() {
            let _ = session.stop_vm(&format!("{fact}: {cause}"));
        }
        return None;
    }
    let remedy = "look for that device in the kernel's log; the VM is stopped at the read deadline";
    error
        .is_none()
        .then(|| Finding::error("fault_overdue", fact, remedy))
}
