//! The daemon that `ebb run` starts when there is none.

use std::fs;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use ebb_images::kvm::{Content, Job, Workload};
use ebb_protocol::control::Status;
use ebb_tests::daemon::{complaint, disk_folder, ebb, succeed};
use ebb_tests::guest::{KvmGuest, wait_until, wrap};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};
use rustix::net::sockopt::socket_peercred;
use rustix::process::{Pid, Signal, kill_process, test_kill_process};

use crate::{PRIVATE_FOLDERS, is_empty, with_no_other_daemon};

fn run(name: &str, swap_folder: &Path, vmm: &Command) -> Command {
    let mut run = ebb();
    run.args(["run", "--name", name, "--limit", "8M", "--"]);
    run.env("EBB_SWAP_DIR", swap_folder);
    wrap(run, vmm)
}

fn filled(name: &str, swap_folder: &Path) -> Result<KvmGuest> {
    let guest =
        KvmGuest::boot(run(name, swap_folder, &KvmGuest::test_vmm(32, 1)))?.filled(Content::Mix)?;
    assert!(guest.ram()?.allocated_bytes()? < 9 * MIB);
    Ok(guest)
}

fn only_daemon() -> Result<Pid> {
    let folder = fs::read_dir(PRIVATE_FOLDERS)?.next();
    let socket = folder
        .context("no private daemon")??
        .path()
        .join("ebb.sock");
    Ok(socket_peercred(UnixStream::connect(socket)?)?.pid)
}

fn wait_until_gone(daemon: Pid) -> Result<()> {
    wait_until("the daemon and its files are gone", || {
        Ok(is_empty(PRIVATE_FOLDERS)? && test_kill_process(daemon).is_err())
    })
}

#[test]
fn commands_with_no_socket_find_each_private_daemon() -> Result<()> {
    require!(Need::Kvm, Need::Mounts);
    with_no_other_daemon(|| {
        assert!(complaint(ebb().arg("status"))?.contains("no daemon"));
        let swap = disk_folder()?;
        let (one, two) = (filled("one", swap.path())?, filled("two", swap.path())?);
        let status: Status = serde_json::from_str(&succeed(ebb().args(["status", "--json"]))?)?;
        let mut names: Vec<&str> = status.vms.iter().map(|vm| vm.name.as_str()).collect();
        names.sort_unstable();
        assert_eq!(names, ["one", "two"]);

        succeed(ebb().args(["reclaim", "two"]))?;
        assert!(one.ram()?.allocated_bytes()? > 4 * MIB && two.ram()?.allocated_bytes()? < MIB);
        Ok(())
    })
}

#[test]
fn a_killed_private_daemon_comes_back_and_ends_with_its_vm() -> Result<()> {
    require!(Need::Kvm, Need::Mounts);
    with_no_other_daemon(|| {
        let swap = disk_folder()?;
        let mut guest = filled("vm", swap.path())?;
        let first = only_daemon()?;
        kill_process(first, Signal::KILL)?;
        guest.run(Job::new(Workload::Sweep))?;
        let second = only_daemon()?;
        assert_ne!(first, second);

        assert!(guest.exit()?.success());
        wait_until_gone(second)?;
        assert!(is_empty(&swap)?);
        Ok(())
    })
}

#[test]
fn a_killed_vmm_leaves_nothing_behind() -> Result<()> {
    require!(Need::Kvm, Need::Mounts);
    with_no_other_daemon(|| {
        let swap = disk_folder()?;
        let guest = filled("vm", swap.path())?;
        let daemon = only_daemon()?;
        ebb_tests::kill(guest.vmm_pid()?, Signal::KILL)?;
        wait_until_gone(daemon)?;
        assert!(is_empty(&swap)?);
        Ok(())
    })
}

#[test]
fn a_swap_folder_that_cannot_be_written_is_named_with_the_remedy() -> Result<()> {
    require!(Need::Mounts);
    with_no_other_daemon(|| {
        let swap = disk_folder()?;
        let absent = swap.path().join("absent");
        let said = complaint(&mut run("vm", &absent, &Command::new("true")))?;
        assert!(
            said.contains("absent") && said.contains("EBB_SWAP_DIR"),
            "{said}"
        );
        assert_eq!(said.lines().count(), 1);
        assert!(is_empty(PRIVATE_FOLDERS)?);
        Ok(())
    })
}
