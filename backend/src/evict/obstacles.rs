//! Finds what stands in the way of eviction: a pinned page, or something that holds the whole VM.

use std::io;
use std::time::Duration;

use ebb_frontend::Pins;
use ebb_policy::{Page, PageRange, Time};
use ebb_protocol::plugin::{MAX_SPANS, Order, Span};

use super::barrier::Barrier;
use crate::pin_check::{self, Lack, PinCheck, Verdict};
use crate::sabotage::is_taken_out;
use crate::sys::clock::now;
use crate::sys::process::Process;
use crate::vm::region::span_of;
use crate::vm::session::Session;

/// How often to look at what a VMM has open, while it is held or being evicted.
const SURVEY_PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Obstacles {
    barrier: Barrier,
    next_survey: Option<Time>,
}

impl Obstacles {
    /// Whether pages may leave now. A VM is looked at first thing, so that one that cannot be paged
    /// says so early, and then again for as long as it is held.
    pub fn allow_eviction(&mut self, session: &Session) -> io::Result<bool> {
        let is_ready = self.barrier.has_passed(session);
        let books = session.vm.books.lock();
        let (is_pinned, is_inherited) = (
            books.holds.pinned.is_some(),
            books.holds.inherited.is_some(),
        );
        drop(books);
        let may_change = !is_ready || is_pinned || is_inherited;
        if may_change && self.is_survey_due() {
            if !is_ready && !self.barrier.is_pending() {
                self.barrier.order(session)?;
            }
            if is_inherited && session.other_user().is_none() {
                // The next session finds the pages that the other process has brought in.
                session.end();
            }
            self.survey(session);
        }
        Ok(is_ready && !session.vm.books.lock().holds.any())
    }

    /// Gives a verdict on each of `victims`, which ascend and have been protected.
    pub fn judge(&mut self, session: &Session, victims: &[Page]) -> io::Result<Vec<Verdict>> {
        let all = |verdict| Ok(vec![verdict; victims.len()]);
        if is_taken_out!("pin-check") {
            return all(Verdict::Free);
        }
        let check = check_for(session).ok();
        let is_locked = || Pins::is_locked(&session.vm.process.folder());
        if (check.is_none() || self.is_survey_due() || is_locked()) && !self.survey(session) {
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
        let counts = &mut session.vm.books.lock().counts;
        counts.pin_checked_pages += victims.len() as u64;
        counts.pin_check_ns += u64::try_from((now() - start).as_nanos()).unwrap_or(0);
        Ok(verdicts)
    }

    /// Returns true once the plug-in has unmapped the victims, and has no more unmapping to do.
    fn unmap(&mut self, session: &Session, victims: &[Page]) -> io::Result<bool> {
        let spans: Vec<Span> = PageRange::runs(victims).map(span_of).collect();
        for part in spans.chunks(MAX_SPANS) {
            session.channel.send(&Order::Unmap(part.into()))?;
        }
        let has_passed = self.barrier.wait(session)?;
        if self.barrier.is_pending() {
            let lack = pin_check::status().lack.unwrap_or_default();
            session.set_store_trouble(Some(format!("its VMM does not answer, and {lack}")));
        }
        Ok(has_passed)
    }

    fn is_survey_due(&self) -> bool {
        self.next_survey.is_none_or(|due| now() >= due)
    }

    /// Holds the VM, or ends its hold, by what the VMM and its helpers have open. Returns whether
    /// there is nothing to hold it for.
    fn survey(&mut self, session: &Session) -> bool {
        self.next_survey = Some(now() + SURVEY_PERIOD);
        let _protecting = session.protecting.lock();
        let is_held = session.vm.books.lock().holds.pinned.is_some();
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
        session.set_hold(|holds| &mut holds.pinned, cause);
        is_clear
    }
}

/// The check that serves this VM, or what is missing and how to get it.
fn check_for(session: &Session) -> Result<&'static PinCheck, String> {
    let check = pin_check::get().map_err(ToString::to_string)?;
    // Neither an agent without privilege nor a helper unmaps pages on request.
    if check.needs_unmapping() && (session.has_agent || !session.memory.mirrors().is_empty()) {
        return Err(pin_check::status().lack.unwrap_or_default());
    }
    Ok(check)
}

/// What in this process holds the VM.
fn cause_in(session: &Session, process: &Process, is_held: bool) -> Option<String> {
    if let Err(lack @ Lack::LosesProtection) = pin_check::get() {
        return Some(lack.to_string());
    }
    if session.is_disk {
        return None;
    }
    let pins = Pins::of(&process.folder());
    match check_for(session) {
        // Not being able to look is no reason to begin a hold, nor to end one.
        Ok(_) if pins.is_unreadable && is_held => pins.lasting,
        Ok(_) => pins.needs_all_pages,
        Err(lack) => {
            (pins.needs_all_pages.clone()).or_else(|| Some(format!("{}, and {lack}", pins.any()?)))
        }
    }
}
