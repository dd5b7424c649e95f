//! The process that does an agent's work.

use std::process;
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result, ensure};
use ebb_frontend::GuestRam;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;

use crate::adopt::adopt;
use crate::calls::CallHandler;
use crate::listener::{self, Listeners, Verdict};
use crate::paging::ManagedVm;
use crate::record::AgentRecord;
use crate::supervisor::{Job, Task, report};
use crate::target::Target;

/// How a worker starts on a VMM.
enum Start {
    Adopted(Arc<GuestRam>),
    FromRecord,
    /// The VM was not adopted, but it has a filter and no other worker.
    Refused(anyhow::Error),
}

/// Fails if another worker should try.
pub fn work(job: &Job) -> Result<()> {
    let (vm, start) = match take_charge(job) {
        Ok(charge) => charge,
        Err(error) => return report(Err(error)),
    };
    end_with(&vm.target)?;
    let (ram, outcome) = match start {
        Start::Adopted(ram) => (Some(ram), Ok(())),
        Start::Refused(error) => (None, Err(error)),
        Start::FromRecord => match vm.resume() {
            Ok(ram) => (ram, Ok(())),
            Err(error) => {
                vm.target.warn(&format!("the guest waits: {error:#}"));
                return report(Err(error));
            }
        },
    };
    let mut listeners = Listeners::of(&vm.target, &vm.record)?;
    report(outcome)?;
    let mut handler = CallHandler::new(vm, ram);
    if let Some(call) = listeners.unanswered() {
        handler.handle(&call);
    }
    while let Some(call) = listeners.next()? {
        handler.handle(&call);
    }
    Ok(())
}

fn take_charge(job: &Job) -> Result<(ManagedVm, Start)> {
    let target = Arc::new(Target::open(job.pid)?);
    let adopt = |record| adopt(&target, record, job).map(|(vm, ram)| (vm, Start::Adopted(ram)));
    let record = match AgentRecord::find(&target)? {
        None if job.task == Task::Adopt => return adopt(None),
        found => Arc::new(found.context("the VMM has no record")?),
    };
    let is_in_charge = record.try_claim()?;
    let vm = ManagedVm {
        target: Arc::clone(&target),
        record: Arc::clone(&record),
        options: job.options.clone(),
        terms: job.terms,
    };
    if job.task == Task::TakeOver || !record.is_released() {
        ensure!(is_in_charge, "Ebb pages it already");
        return Ok((vm, Start::FromRecord));
    }
    if is_in_charge && let Some(call) = Listeners::of(&target, &record)?.unanswered() {
        // Until then its thread cannot be stopped.
        call.answer(Verdict::Proceed);
    }
    match adopt(Some(record)) {
        Err(error) if is_in_charge => Ok((vm, Start::Refused(error))),
        outcome => outcome,
    }
}

/// Ends this process, whatever it waits for, after the VMM and the children that have its filter.
fn end_with(target: &Arc<Target>) -> Result<()> {
    let (target, listeners) = (Arc::clone(target), listener::copies(target)?);
    thread::Builder::new().spawn(move || {
        let hang_ups = listeners.iter().map(|l| PollFd::new(l, PollFlags::HUP));
        for end in hang_ups.chain([PollFd::new(&target, PollFlags::IN)]) {
            while retry_on_intr(|| poll(&mut [end.clone()], None)).is_err() {}
        }
        process::exit(0)
    })?;
    Ok(())
}
