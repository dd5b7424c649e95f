//! Puts a running VMM under the daemon.
//!
//! Its threads stand still from the last look at it until the filter is on, so nothing slips in
//! between. A filter can never be taken off, so it comes after all that can be refused.

use std::io;
use std::os::fd::RawFd;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use ebb_frontend::GuestRam;

use crate::filter;
use crate::inject::Injector;
use crate::inspect::{PageableRam, inspect};
use crate::paging::ManagedVm;
use crate::record::{AgentRecord, Phase, State};
use crate::supervisor::Job;
use crate::target::Target;
use crate::tracee::{self, Tracee};

/// `record` is the VMM's, if it has been detached before. A refusal leaves the VMM as it was.
pub fn adopt(
    target: &Arc<Target>,
    record: Option<Arc<AgentRecord>>,
    job: &Job,
) -> Result<(ManagedVm, Arc<GuestRam>)> {
    ensure!(
        rustix::process::geteuid().is_root(),
        "only root can see all that shares a running VM's memory; use sudo, or `ebb run`"
    );
    inspect(target)?;
    let before = record.as_ref().map(|old| old.state());
    let adviser = before.as_ref().and_then(|state| Some(state.adviser?.tid));
    let threads = tracee::stop_all_but(target, adviser);
    let threads = threads.context("cannot trace it; is a debugger attached?")?;
    let pageable = inspect(target)?;
    let has_filter = before.is_some_and(|state| state.has_filter);
    check_filters(target, &threads, has_filter)?;

    let injector = Injector::new(target, &threads[0])?;
    let (record, new_record_fd) = match record {
        Some(record) => (record, None),
        None => {
            let fd = injector.record()?;
            let record = AgentRecord::format(target.copy(fd)?)?;
            (Arc::new(record), Some(fd))
        }
    };
    let vm = ManagedVm {
        target: Arc::clone(target),
        record,
        options: job.options.clone(),
        terms: job.terms,
    };
    let attached = vm
        .provide_userfault(&injector)
        .and_then(|()| vm.attach(pageable.regions.clone(), None))
        .inspect_err(|_| undo(&vm, &injector, new_record_fd))?;
    vm.record.force_claim()?;
    match guard(&injector, &threads, &pageable, has_filter) {
        Ok(()) if has_filter => {}
        Ok(()) => vm.record.edit(State::note_filter)?,
        // Some threads may have the filter, so the agent stays.
        Err(error) => attached
            .ram
            .share(&format!("its calls cannot be watched: {error}"))?,
    }
    // After the filter, since threads whose filters differ cannot be given one together.
    vm.provide_adviser(&injector)?;
    vm.record.edit(|state| state.phase = Phase::Starting)?;
    let ram = vm.begin(attached)?;
    Ok((vm, ram))
}

/// A filter of the VMM's own may kill it for a call that the agent has it make.
fn check_filters(target: &Target, threads: &[Tracee], has_filter: bool) -> Result<()> {
    for thread in threads {
        ensure!(
            target.filters_on(thread.tid)? <= has_filter.into() || thread.can_suspend_filters(),
            "it has seccomp filters, and working beside them takes CAP_SYS_ADMIN, a kernel with \
             CONFIG_CHECKPOINT_RESTORE, and no filter on `ebb` itself"
        );
    }
    Ok(())
}

fn undo(vm: &ManagedVm, injector: &Injector<'_>, new_record_fd: Option<RawFd>) {
    // It fails only if the VMM has ended.
    let _ = vm.unregister();
    if let Some(record_fd) = new_record_fd {
        let made = vm.record.state().userfault_fd.into_iter();
        made.chain([record_fd]).for_each(|fd| injector.close(fd));
    }
}

/// Makes sure that from now on nothing happens to guest RAM unseen.
fn guard<'a>(
    injector: &Injector<'a>,
    threads: &'a [Tracee],
    pageable: &PageableRam,
    has_filter: bool,
) -> io::Result<()> {
    for region in &pageable.regions {
        injector.forbid_thp_and_fork(region.address, region.span.len)?;
    }
    if has_filter {
        return Ok(());
    }
    let program = filter::program(&pageable.memfds);
    let on_all = libc::SECCOMP_FILTER_FLAG_TSYNC | libc::SECCOMP_FILTER_FLAG_TSYNC_ESRCH;
    match injector.filter(&program, on_all) {
        // Threads with different filters of their own, as cloud-hypervisor's are, cannot share one.
        Err(error) if error.raw_os_error() == Some(libc::ESRCH) => threads
            .iter()
            .try_for_each(|thread| injector.through(thread).filter(&program, 0)),
        outcome => outcome,
    }
}
