//! Finds what stands in the way of eviction: a pinned page, or something that holds the whole VM.

use std::io;
use std::time::Duration;

use ebb_frontend::Pins;
use ebb_policy::pager::{Eviction, Verdict, Victims};
use ebb_policy::{Page, PageRange, Time};
use ebb_protocol::plugin::{MAX_SPANS, Span};

use super::barrier::Barrier;
use crate::engine::Error;
use crate::engine::holds::Hold;
use crate::engine::session::Session;
use crate::guest::pin_check::{self, PinCheck, Unsupported};
use crate::guest::region::span_of;
use crate::sabotage::{crash_point, is_taken_out};
use crate::sys::clock::now;
use crate::sys::process::Process;

/// How often to look at what a VMM has open, while it is held or being evicted.
const SCAN_PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct PinChecker {
    barrier: Barrier,
    next_scan: Option<Time>,
}

impl PinChecker {
    /// Whether pages may leave now. A VM is looked at first thing, so that one that cannot be paged
    /// says so early, and then again for as long as it is held.
    pub fn allow_eviction(&mut self, session: &Session) -> io::Result<bool> {
        let is_ready = self.barrier.has_passed(session);
        let is_inherited = session.vm.has_hold(Hold::Inherited);
        let may_change = !is_ready || is_inherited || session.vm.has_hold(Hold::Pinned);
        if may_change && self.is_scan_due() {
            if !is_ready && !self.barrier.is_pending() {
                self.barrier.order(session)?;
            }
            if is_inherited && session.other_user().is_none() {
                // The next session finds the pages that the other process has brought in.
                session.start_over();
            }
            self.scan_processes(session);
        }
        Ok(is_ready && !session.vm.pager().is_held())
    }

    /// Gives the protected victims that are not pinned: those that have stored copies, and the others.
    pub fn free_among(
        &mut self,
        session: &Session,
        victims: Victims,
    ) -> io::Result<(Vec<Page>, Vec<Page>)> {
        let (verdicts, vm) = (self.check(session, &victims.ascending())?, &session.vm);
        let disks = vm.disks();
        let step = vm.pager().handle_verdicts(victims, &verdicts, disks, now());
        let Eviction::Store { clean, dirty } = step else {
            unreachable!("storing follows the pin check");
        };
        if !verdicts.is_empty() {
            crash_point!("evict-checked");
        }
        Ok((clean, dirty))
    }

    /// Gives a verdict on each of `victims`, which ascend.
    fn check(&mut self, session: &Session, victims: &[Page]) -> io::Result<Vec<Verdict>> {
        let all = |verdict| Ok(vec![verdict; victims.len()]);
        if victims.is_empty() || is_taken_out!("pin-check") {
            return all(Verdict::Free);
        }
        let check = check_for(session);
        let is_locked = || Pins::is_locked(&session.vm.process.folder());
        if (check.is_none() || self.is_scan_due() || is_locked()) && !self.scan_processes(session) {
            return all(Verdict::Unknown);
        }
        // Only the CPU writes to a swap disk's content.
        let Some(check) = check.filter(|_| !session.is_disk) else {
            return all(Verdict::Free);
        };
        if check.needs_unmapping() && !self.unmap(session, victims)? {
            return all(Verdict::Unknown);
        }
        let start = now();
        let verdicts = session.memory.check_pins(check, victims, session.nodes())?;
        session
            .vm
            .pager()
            .count_pin_check(victims.len(), now() - start);
        Ok(verdicts)
    }

    /// Returns true once the plug-in has unmapped the victims, and has no more unmapping to do.
    fn unmap(&mut self, session: &Session, victims: &[Page]) -> io::Result<bool> {
        if !self.barrier.has_passed(session) {
            return Ok(false);
        }
        let spans: Vec<Span> = PageRange::runs(victims).map(span_of).collect();
        for part in spans.chunks(MAX_SPANS) {
            session.order_unmap(part.into())?;
        }
        let has_passed = self.barrier.wait(session)?;
        if self.barrier.is_pending() {
            session.set_write_error(Some(Error::VmmSilent));
        }
        Ok(has_passed)
    }

    fn is_scan_due(&self) -> bool {
        self.next_scan.is_none_or(|due| now() >= due)
    }

    /// Holds the VM, or ends its hold, by what the VMM and its helpers have open. Returns whether
    /// there is nothing to hold it for.
    fn scan_processes(&mut self, session: &Session) -> bool {
        self.next_scan = Some(now() + SCAN_PERIOD);
        let _protecting = session.protecting.lock();
        let is_held = session.vm.has_hold(Hold::Pinned);
        let mirrors = session.memory.mirrors();
        let helpers = mirrors.iter().map(|mirror| &mirror.process);
        let cause = [&session.vm.process]
            .into_iter()
            .chain(helpers)
            .find_map(|process| {
                let pid = process.id.pid;
                let cause = cause_in(session, process, is_held).filter(|_| process.is_alive())?;
                Some(match pid == session.vm.process.id.pid {
                    true => cause,
                    false => format!("its helper, process {pid}: {cause}"),
                })
            });
        let is_clear = cause.is_none();
        session.set_hold(Hold::Pinned, cause);
        is_clear
    }
}

/// The check that serves this VM. Without one, [`pin_check::status`] says what is missing.
fn check_for(session: &Session) -> Option<&'static PinCheck> {
    pin_check::get().ok().filter(|_| session.has_pin_check())
}

/// What in this process holds the VM.
fn cause_in(session: &Session, process: &Process, is_held: bool) -> Option<String> {
    if let Err(lack @ Unsupported::LosesProtection) = pin_check::get() {
        return Some(lack.to_string());
    }
    if session.is_disk {
        return None;
    }
    let pins = Pins::of(&process.folder());
    match check_for(session) {
        // Not being able to look is no reason to begin a hold, nor to end one.
        Some(_) if pins.is_unreadable && is_held => pins.lasting,
        Some(_) => pins.needs_all_pages,
        None => {
            let lack = pin_check::status().lack.unwrap_or_default();
            pins.needs_all_pages
                .clone()
                .or_else(|| Some(format!("{}, and {lack}", pins.any()?)))
        }
    }
}
