//! A daemon with the wrong state folder leaves a running guest's pages alone.

use std::fs;

use anyhow::Result;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::KvmGuest;
use ebb_tests::needs::Need;
use ebb_tests::require;
use rustix::process::Signal;

use crate::{SWEEP, assert_says, paged_guest, refusal};

/// A dead daemon, and a guest that waits for pages in its swap file `ssd`.
fn orphan() -> Result<(Daemon, KvmGuest)> {
    let mut daemon = Daemon::with_ssd_of("64M", &[])?;
    let mut guest = paged_guest(&daemon, "be")?;
    daemon.stop(Signal::KILL)?;
    guest.start(SWEEP)?;
    Ok((daemon, guest))
}

fn recover(mut daemon: Daemon, mut guest: KvmGuest) -> Result<()> {
    daemon.flags.clear();
    daemon.add_disk("--ssd", "ssd", "64M");
    daemon.start()?;
    guest.finish().map(drop)
}

#[test]
fn another_state_folder_cannot_take_the_swap_file() -> Result<()> {
    require!(Need::Kvm);
    let (daemon, guest) = orphan()?;
    let mut other = Daemon::new(&["--ssd", &format!("{}:64M", daemon.path("ssd").display())])?;
    let remedy = format!("--state-dir {:?}", daemon.state_dir().canonicalize()?);
    assert_says(&refusal(&mut other)?, &remedy);
    recover(daemon, guest)
}

#[test]
fn under_a_wrong_state_folder_a_guest_waits_and_gets_no_zeros() -> Result<()> {
    require!(Need::Kvm);
    let (mut daemon, mut guest) = orphan()?;
    let aside = daemon.state_dir().with_extension("aside");
    fs::rename(daemon.state_dir(), &aside)?;
    daemon.flags.clear();
    daemon.start()?;
    guest.wait_for_output("its pages are not in")?;
    assert!(daemon.status()?.vms.is_empty());
    assert_says(&daemon.problem("vm_not_served")?.fact(), "be: process");
    daemon.stop(Signal::TERM)?;
    fs::rename(aside, daemon.state_dir())?;
    recover(daemon, guest)
}
