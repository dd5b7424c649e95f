//! However long a VM takes to leave, nothing else waits for it.

use std::process::{self, Command};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use super::{Host, admit};

#[test]
fn a_new_vm_and_the_budget_do_not_wait_for_one_that_has_ended() {
    let host = Host::new();
    let daemon = &host.open();
    let mut vmm = Command::new("sleep").arg("600").spawn().unwrap();
    let ended = admit(daemon, vmm.id());
    vmm.kill().unwrap();
    vmm.wait().unwrap();
    thread::scope(|scope| {
        // Its pages cannot be let go meanwhile, as if there were no end to them.
        let pager = ended.pager_for_test();
        let (done, is_done) = mpsc::channel();
        scope.spawn(move || {
            daemon.rebalance();
            admit(daemon, process::id());
            scope.spawn(|| daemon.reap());
            while daemon.vms().len() > 1 {
                thread::yield_now();
            }
            daemon.rebalance();
            done.send(daemon.fault_latencies()).ok();
        });
        let outcome = is_done.recv_timeout(Duration::from_secs(60));
        drop(pager);
        assert!(outcome.is_ok());
    });
}
