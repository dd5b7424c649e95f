//! A short-lived guest that is detached on huge pages, and paged again once those are in pieces.

use std::process::Stdio;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use ebb_images::kvm::Content;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::wait_until;
use ebb_tests::paged::PagedVm;
use ebb_tests::pieces::{detach_cut_and_attach, pin_pieces, unpin};

use crate::TIMEOUT;

const NAME: &str = "reattached";
const GUEST_MIB: u64 = 16;

pub fn run(daemon: &Daemon) -> Result<()> {
    live(daemon).with_context(|| format!("in the guest {NAME}"))
}

fn live(daemon: &Daemon) -> Result<()> {
    let mut vm = PagedVm::boot(daemon, NAME, GUEST_MIB, &[])?;
    vm.guest.set_timeout(TIMEOUT);
    vm.fill(Content::Text)?;
    let blocks = detach_cut_and_attach(daemon, &mut vm)?;
    let (mut command, start) = (daemon.command(&["reclaim", NAME]), Instant::now());
    // It may fail, as when the tiers are full, but it must end.
    let mut reclaim = command.stderr(Stdio::null()).spawn()?;
    while reclaim.try_wait()?.is_none() {
        ensure!(start.elapsed() < TIMEOUT, "a reclaim hangs");
        pin_pieces(&mut vm, blocks)?;
        unpin(&mut vm)?;
    }
    vm.check()?;
    let status = vm.guest.exit()?;
    ensure!(status.success(), "its VMM ended with {status}");
    wait_until("the daemon has let it go", || {
        let vms = daemon.status()?.vms;
        Ok(vms.iter().all(|vm| vm.name.as_str() != NAME))
    })
}
