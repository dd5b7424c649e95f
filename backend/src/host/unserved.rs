//! Running VMs that the daemon cannot serve, because their page maps or their records are lost.
//!
//! Each is named as a problem. The operator has until the read deadline to put things right, and
//! meanwhile the space that may hold their pages is set aside.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ebb_policy::Time;
use ebb_protocol::VmName;
use ebb_protocol::plugin::{Attach, Order};

use super::{Daemon, MAX_VMS, Registry};
use crate::config::Peer;
use crate::engine::watchdog::LONGEST_GAP;
use crate::error::Error;
use crate::format::{VmDir, VmRecord};
use crate::problems::{Finding, report_stop};
use crate::store;
use crate::sys::clock::now;
use crate::sys::process::{Process, ProcessId};

pub struct Unserved {
    /// `None` for a folder whose record cannot be read.
    owner: Option<Owner>,
    /// `None` for a VM that no folder is known to belong to.
    dir: Option<VmDir>,
    serial: Option<u64>,
    cause: String,
    remedy: &'static str,
    /// How long its guest has been seen to wait, and when that was last.
    waited: Duration,
    last_seen: Time,
}

struct Owner {
    name: VmName,
    uid: u32,
    process: ProcessId,
}

impl Unserved {
    pub fn without_record(dir: VmDir, error: &Error) -> Self {
        let remedy = "put the file back and restart the daemon, or remove its folder";
        Self::new(
            None,
            Some(dir),
            format!("a VM's record is lost: {error}"),
            remedy,
        )
    }

    pub fn without_map(dir: VmDir, record: &VmRecord, cause: &store::Error) -> Self {
        let owner = Owner {
            name: record.name.clone(),
            uid: record.uid,
            process: record.process.clone(),
        };
        let remedy = "put that right and restart the daemon, or end the VM";
        Self {
            serial: Some(record.serial),
            ..Self::new(Some(owner), Some(dir), cause.to_string(), remedy)
        }
    }

    pub fn unknown(attach: &Attach, peer: Peer, process: &Process, state_dir: &Path) -> Self {
        let owner = Owner {
            name: attach.name.clone(),
            uid: peer.uid,
            process: process.id.clone(),
        };
        let remedy = "start the daemon with the --state-dir that it had before, or end the VM";
        Self::new(
            Some(owner),
            None,
            format!("its pages are not in {state_dir:?}"),
            remedy,
        )
    }

    fn new(owner: Option<Owner>, dir: Option<VmDir>, cause: String, remedy: &'static str) -> Self {
        Self {
            owner,
            dir,
            serial: None,
            cause,
            remedy,
            waited: Duration::ZERO,
            last_seen: now(),
        }
    }

    pub fn is(&self, process: &Process) -> bool {
        self.owner
            .as_ref()
            .is_some_and(|owner| owner.process == process.id)
    }

    pub fn has_folder(&self) -> bool {
        self.dir.is_some()
    }

    pub fn has_ended(&self) -> bool {
        match &self.owner {
            Some(owner) => !owner.process.may_be_alive(),
            None => self.dir.as_ref().is_none_or(|dir| !dir.path.exists()),
        }
    }

    pub fn report(&self) {
        let error = |cause: &str| Finding::error("vm_not_served", cause, self.remedy);
        match &self.owner {
            Some(Owner { name, uid, process }) => {
                let cause = format!("process {} cannot be served: {}", process.pid, self.cause);
                error(&cause).of_process(name, *uid, process.pid)
            }
            None => error(&self.cause).about(&self.cause),
        }
        .raise();
    }

    fn answer(&mut self, is_waiting: bool, deadline: Option<Duration>) -> Order {
        let gap = (now() - std::mem::replace(&mut self.last_seen, now())).min(LONGEST_GAP);
        self.waited = if is_waiting {
            self.waited + gap
        } else {
            Duration::ZERO
        };
        match (&self.owner, deadline) {
            (Some(Owner { name, uid, process }), Some(deadline)) if self.waited >= deadline => {
                let cause = format!(
                    "it has waited for {} s, and {}",
                    deadline.as_secs(),
                    self.cause
                );
                Order::Stop(report_stop(name, *uid, process.pid, &cause))
            }
            _ => Order::Refused(format!("{}; {}", self.cause, self.remedy)),
        }
    }
}

impl Registry {
    /// What to tell a front end whose VM cannot be served. One that is not yet listed is `unknown`.
    pub(super) fn answer_unserved(
        &mut self,
        process: &Process,
        unknown: impl FnOnce() -> Unserved,
        is_waiting: bool,
        deadline: Option<Duration>,
    ) -> Order {
        if let Some(vm) = self.unserved.iter_mut().find(|vm| vm.is(process)) {
            return vm.answer(is_waiting, deadline);
        }
        let mut vm = unknown();
        let answer = vm.answer(is_waiting, deadline);
        if self.unserved.len() < MAX_VMS {
            self.unserved.push(vm);
        }
        answer
    }
}

impl Daemon {
    pub(super) fn remove_unserved(&self, is_over: impl Fn(&Unserved) -> bool) {
        let over = Vec::from_iter(self.vms.lock().unserved.extract_if(.., |vm| is_over(vm)));
        for vm in over {
            vm.dir.inspect(|dir| _ = self.ended.add(dir, vm.serial));
        }
    }

    /// Every page map must have been read, and no disk written to. A map that came back after its space was
    /// reused would claim other VMs' segments, so it is barred if that space cannot be set aside.
    pub(super) fn protect_unserved(&self) {
        let is_needed = self.vms.lock().unserved.iter().any(Unserved::has_folder);
        if is_needed && !self.tiers.set_aside_unknown_space() {
            for vm in self
                .vms
                .lock()
                .unserved
                .iter_mut()
                .filter(|vm| vm.has_folder())
            {
                vm.remedy = "end the VM, since its swap space has been given to others";
                if let Some(Err(error)) = vm.dir.as_ref().map(VmDir::mark_lost) {
                    tracing::error!(%error, "cannot mark a VM as lost");
                }
            }
        }
    }

    /// Every page map must have been read. An unserved VM's folder may refer to any space, and to any
    /// shared record.
    pub(super) fn drop_unneeded(&self) {
        if self.vms.lock().unserved.iter().any(Unserved::has_folder) {
            self.ended.sweep();
            return;
        }
        self.dedup.end_restoring(&self.ended);
        self.dedup.remove_unused(&self.ended);
        let (tiers, ended) = (&self.tiers, self.ended.sweep());
        for path in tiers.drop_unneeded(&self.state, &ended, || self.serials()) {
            tiers.make_anew(&path, self.config(), Arc::clone(&self.state));
        }
    }
}
