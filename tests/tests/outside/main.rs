//! VMMs that an agent pages from outside: under `ebb run`, and after `ebb attach`.

mod adoption;
mod agent;
mod calls;
mod cloud_hypervisor;
mod cloud_hypervisor_memory;
mod cloud_hypervisor_techniques;

use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};
use ebb_images::kvm::{Content, Job, Workload};
use ebb_protocol::control::VmState;
use ebb_tests::MIB;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::{KvmGuest, wait_until};
use ebb_tests::paged::evict;
use rustix::process::{Pid, Signal, kill_process};

const NAME: &str = "vm";
const NOBODY: u32 = 65534;
const GUEST_MIB: u64 = 32;
const FILL: Job = Job::fill(Content::Random);
const SWEEP: Job = Job::new(Workload::Sweep);

fn daemon() -> Result<Daemon> {
    Daemon::with_ssd(&["--pool", "0"])
}

fn run_outside(daemon: &Daemon, qos: &[&str]) -> Command {
    let flags = [&["--outside", "--name", NAME], qos].concat();
    daemon.run(&flags, &KvmGuest::test_vmm(GUEST_MIB, 2))
}

/// The test VMM under an agent, with its guest filled and evicted.
fn evicted(daemon: &Daemon) -> Result<KvmGuest> {
    let mut guest = KvmGuest::boot(run_outside(daemon, &[]))?;
    guest.run(FILL)?;
    evict(daemon, NAME, &guest)?;
    Ok(guest)
}

fn attach(daemon: &Daemon, guest: &KvmGuest, flags: &[&str]) -> Result<Command> {
    let pid = guest.vmm_pid()?.to_string();
    Ok(daemon.command(&[&["attach"], flags, &[&pid]].concat()))
}

/// Waits until the VM is held, and returns why.
fn hold_reason(daemon: &Daemon) -> Result<String> {
    daemon.wait_for_state(NAME, VmState::Held)?;
    Ok(daemon.vm(NAME)?.reason.unwrap_or_default())
}

/// The two processes of an agent.
#[derive(Clone, Copy)]
enum Role {
    Supervisor,
    Worker,
}

/// The living processes in that role for the VMM `vmm`, by their arguments.
fn agents(vmm: u32, role: Role) -> Result<Vec<Pid>> {
    let is_worker = matches!(role, Role::Worker);
    let marks = [
        format!("agent\0{{\"pid\":{vmm},"),
        format!("\"is_for_worker\":{is_worker}"),
    ];
    let is_agent = |entry: &fs::DirEntry| {
        let line = fs::read_to_string(entry.path().join("cmdline")).unwrap_or_default();
        marks.iter().all(|mark| line.contains(mark))
    };
    let found = fs::read_dir("/proc")?.flatten().filter(is_agent);
    let pids = found.filter_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?));
    Ok(pids.collect())
}

/// Kills the one process in that role for this guest's VMM, and waits for its end.
fn kill_agent(guest: &KvmGuest, role: Role) -> Result<()> {
    let vmm = guest.vmm_pid()?;
    let found = agents(vmm, role)?;
    ensure!(found.len() == 1, "there are {} agents", found.len());
    kill_process(found[0], Signal::KILL)?;
    wait_until("it has ended", || {
        Ok(!agents(vmm, role)?.contains(&found[0]))
    })
}
