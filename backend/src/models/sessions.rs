//! Both orders in which a reconnection can meet the end of its VM.

use std::fs::File;
use std::os::fd::AsFd;
use std::process;
use std::sync::Arc;

use ebb_protocol::plugin::Channel;

use super::{Host, admit, attach};
use crate::sys::userfault::Userfault;
use crate::vm::Vm;
use crate::vm::memory::GuestMemory;
use crate::vm::session::Session;

/// One that has looked its VM up, and not claimed it yet.
fn session_for(vm: &Arc<Vm>) -> Arc<Session> {
    let made = ebb_protocol::userfault::Userfault::new().unwrap();
    let userfault = Userfault::adopt(made.as_fd().try_clone_to_owned().unwrap()).unwrap();
    let memory = GuestMemory::new(userfault, File::open("/proc/self/pagemap").unwrap()).unwrap();
    let (channel, _) = Channel::pair().unwrap();
    Arc::new(Session::new(Arc::clone(vm), memory.into(), channel.into(), &attach(0)).unwrap())
}

#[test]
fn a_vm_that_was_let_go_cannot_be_claimed() {
    let host = Host::new();
    let daemon = host.open();
    let vm = admit(&daemon, process::id());
    let session = session_for(&vm);
    assert!(daemon.let_go(&vm, None));
    assert!(!vm.claim(&session));
}

#[test]
fn a_claimed_vm_is_let_go_only_by_its_own_session() {
    let host = Host::new();
    let daemon = host.open();
    let vm = admit(&daemon, process::id());
    let (session, rival) = (session_for(&vm), session_for(&vm));
    assert!(vm.claim(&session));
    assert!(!vm.claim(&rival));
    assert!(!daemon.let_go(&vm, None));
    assert!(!daemon.let_go(&vm, Some(&rival)));
    assert!(daemon.let_go(&vm, Some(&session)));
    assert!(daemon.vms().is_empty());
}
