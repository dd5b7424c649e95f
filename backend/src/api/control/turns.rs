//! A VM's pager follows one reclaim or warming at a time, so the commands that ask for them take turns.

use std::collections::BTreeSet;

use ebb_policy::VmId;
use parking_lot::Mutex;

/// The VMs for which a command is at work. Their numbers are not reused.
static BUSY: Mutex<BTreeSet<VmId>> = Mutex::new(BTreeSet::new());

/// The right to work on one VM, until it is dropped.
pub struct Turn(VmId);

impl Turn {
    /// `None` while another command has it.
    pub fn take(vm: VmId) -> Option<Self> {
        BUSY.lock().insert(vm).then(|| Self(vm))
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        BUSY.lock().remove(&self.0);
    }
}
