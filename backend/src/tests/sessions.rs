//! Both orders in which a reconnection can meet the end of its VM.

use std::fs::File;
use std::os::fd::AsFd;
use std::process;
use std::sync::Arc;

use ebb_protocol::plugin::Channel;

use super::{Host, admit, attach};
use crate::engine::session::Session;
use crate::engine::vm::Vm;
use crate::guest::GuestMemory;
use crate::sys::userfault::Userfault;

/// One that has looked its VM up, and not claimed it yet.
fn session_for(vm: &Arc<Vm>) -> Arc<Session> {
    let made = ebb_protocol::userfault::Userfault::new().unwrap();
    let userfault = Userfault::adopt(made.as_fd().try_clone_to_owned().unwrap()).unwrap();
    let memory = GuestMemory::new(userfault, File::open("/proc/self/pagemap").unwrap()).unwrap();
    let (channel, _) = Channel::pair().unwrap();
    Arc::new(Session::new(Arc::clone(vm), memory.into(), channel.into(), &attach(0), 0).unwrap())
}

#[test]
fn a_vm_that_was_let_go_cannot_be_claimed() {
    let host = Host::new();
    let daemon = host.open();
    let vm = admit(&daemon, process::id());
    let session = session_for(&vm);
    assert!(daemon.remove_vm(&vm, None));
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
    assert!(!daemon.remove_vm(&vm, None));
    assert!(!daemon.remove_vm(&vm, Some(&rival)));
    assert!(daemon.remove_vm(&vm, Some(&session)));
    assert!(daemon.vms().is_empty());
}
