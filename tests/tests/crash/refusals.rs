//! A daemon that lacks a running guest's pages refuses, so that the operator can put things right.

use std::fs::{self, File};

use anyhow::Result;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::{KvmGuest, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};
use rustix::process::Signal;

use crate::{SWEEP, assert_says, paged_guest, refusal};

/// A dead daemon, and a guest that waits for pages in its swap file `ssd`.
fn orphan() -> Result<(Daemon, KvmGuest)> {
    let mut daemon = Daemon::new(&[])?;
    daemon.add_disk("--ssd", "ssd", "64M");
    daemon.start()?;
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
fn a_missing_swap_file_is_refused_untouched() -> Result<()> {
    require!(Need::Kvm);
    let (mut daemon, guest) = orphan()?;
    let remedy = format!("give {:?} again", daemon.path("ssd"));
    fs::rename(daemon.path("ssd"), daemon.path("aside"))?;
    assert_says(&refusal(&mut daemon)?, &remedy);
    fs::rename(daemon.path("aside"), daemon.path("ssd"))?;
    daemon.flags.clear();
    assert_says(&refusal(&mut daemon)?, &remedy);
    recover(daemon, guest)
}

#[test]
fn a_shrunk_swap_file_is_refused_untouched() -> Result<()> {
    require!(Need::Kvm);
    let (mut daemon, guest) = orphan()?;
    fs::copy(daemon.path("ssd"), daemon.path("whole"))?;
    File::options()
        .write(true)
        .open(daemon.path("ssd"))?
        .set_len(MIB)?;
    assert_says(&refusal(&mut daemon)?, "beyond the end");
    fs::rename(daemon.path("whole"), daemon.path("ssd"))?;
    daemon.flags.clear();
    daemon.add_disk("--ssd", "ssd", "4M");
    assert_says(&refusal(&mut daemon)?, "beyond the end");
    recover(daemon, guest)
}

#[test]
fn a_lost_page_map_is_refused_untouched() -> Result<()> {
    require!(Need::Kvm);
    let (mut daemon, guest) = orphan()?;
    let map = daemon.state_dir().join("vm-0/map");
    fs::rename(&map, map.with_extension("aside"))?;
    assert_says(&refusal(&mut daemon)?, "vm-0/map");
    File::create(&map)?;
    assert_says(&refusal(&mut daemon)?, "wrong length");
    fs::rename(map.with_extension("aside"), &map)?;
    recover(daemon, guest)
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
    wait_until("the VMM says why it waits", || {
        Ok(guest.console().tail().contains("its pages are not in"))
    })?;
    assert!(daemon.status()?.vms.is_empty());
    daemon.stop(Signal::TERM)?;
    fs::rename(aside, daemon.state_dir())?;
    recover(daemon, guest)
}
