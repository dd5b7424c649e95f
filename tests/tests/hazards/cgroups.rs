//! Checks of cgroup v2's memory controller. Each takes an emulated host with a file system on `/mnt`,
//! and leaves no daemon running.

use anyhow::Result;
use ebb_images::kvm::{Content, Job};
use ebb_tests::MIB;
use ebb_tests::emulated_host::{CGROUPS, EmulatedHost};
use ebb_tests::guest::wait_until;

use crate::fixture::SWEEP;

const SSD: &str = "/mnt/swap:128M";
const RUN: &str = "ebb run --name vm -- ebb-test-vmm --memory-mib 48";
const FILL: Job = Job::fill(Content::Random);

/// Makes a cgroup with one child, as systemd makes a slice with one unit. Returns their folders.
fn make_slice(host: &mut EmulatedHost, parent: &str, name: &str) -> Result<(String, String)> {
    let slice = format!("{parent}/{name}");
    host.run(&format!(
        "mkdir -p {slice}/unit && echo +memory > {slice}/cgroup.subtree_control"
    ))?;
    Ok((format!("{slice}/unit"), slice))
}

fn start_in(host: &mut EmulatedHost, unit: &str) -> Result<u64> {
    host.start_guest(&format!(
        "sh -c 'echo $$ > {unit}/cgroup.procs; exec {RUN}'"
    ))
}

fn number(host: &mut EmulatedHost, folder: &str, file: &str) -> Result<u64> {
    Ok(host.run(&format!("cat {folder}/{file}"))?.parse()?)
}

pub fn a_vm_stays_under_the_marks_of_its_cgroups(host: &mut EmulatedHost) -> Result<()> {
    let (unit, slice) = make_slice(host, CGROUPS, "machines")?;
    host.run(&format!("echo 32M > {slice}/memory.high"))?;
    host.serve_on(SSD, "", "--pool 0")?;
    start_in(host, &unit)?;
    host.run_job(FILL)?;
    let peak_bytes = number(host, &slice, "memory.peak")?;
    assert!(peak_bytes <= 32 * MIB, "{peak_bytes}");
    let resident_bytes = host.allocated_bytes()?;
    assert!(resident_bytes > 16 * MIB, "only {resident_bytes} are used");

    host.run(&format!("echo 20M > {unit}/memory.high"))?;
    wait_until("it is under the lower mark", || {
        Ok(number(host, &unit, "memory.current")? < 18 * MIB)
    })?;
    host.run(&format!(
        "cd {unit}; echo 20M > memory.max; echo max > memory.high"
    ))?;
    // More than the reserve comes back.
    host.run_job(SWEEP.pages(0..2048))?;
    assert_eq!(host.count(&format!("{unit}/memory.events"), "max")?, 0);
    host.end_guest()?;
    host.kill_daemon()?;

    if cfg!(debug_assertions) {
        host.serve_on(SSD, "enclosures", "--pool 0")?;
        start_in(host, &unit)?;
        assert!(host.run_job(FILL).is_err(), "the guest fits by itself");
        assert!(host.count(&format!("{unit}/memory.events"), "oom")? > 0);
        host.kill_daemon()?;
    }
    Ok(())
}

/// The cgroups are those of the package's service and slice.
pub fn the_pool_stays_out_of_the_hosts_swap_after_a_restart(host: &mut EmulatedHost) -> Result<()> {
    let (_, system) = make_slice(host, CGROUPS, "system")?;
    let (unit, slice) = make_slice(host, &system, "ebb")?;
    host.run(&format!(
        "set -e; echo 0 > {slice}/memory.swap.max
         fallocate -l 32M /mnt/own; chmod 600 /mnt/own; mkswap /mnt/own; swapon /mnt/own"
    ))?;
    let serve = |host: &mut EmulatedHost| {
        host.serve_on(SSD, "", "--pool 16M")?;
        host.run(&format!("cat /tmp/daemon > {unit}/cgroup.procs"))
    };
    let swapped_under_pressure = |host: &mut EmulatedHost| {
        host.run(&format!("echo 64M > {system}/memory.reclaim; true"))?;
        number(host, &system, "memory.swap.current")
    };
    serve(host)?;
    host.start_guest("ebb run --name vm --class lc -- ebb-test-vmm --memory-mib 24")?;
    host.run_job(Job::fill(Content::Mix))?;
    host.run("ebb reclaim vm")?;
    assert!(host.allocated_bytes()? < MIB);
    host.kill_daemon()?;
    host.run(&format!(
        "until rmdir {unit}; do sleep 0.1; done; mkdir {unit}"
    ))?;
    serve(host)?;
    assert!(host.count(&format!("{slice}/memory.stat"), "shmem")? > MIB);
    assert_eq!(swapped_under_pressure(host)?, 0);

    host.run(&format!("echo max > {slice}/memory.swap.max"))?;
    assert!(
        swapped_under_pressure(host)? > MIB,
        "nothing is swapped anyway"
    );
    host.run_job(SWEEP)?;
    host.end_guest()?;
    host.kill_daemon()?;
    host.run("swapoff /mnt/own").map(drop)
}

/// As in a container. The pool is charged there too.
pub fn a_cgroup_around_the_daemon_and_its_vms_is_their_budget(
    host: &mut EmulatedHost,
) -> Result<()> {
    let events = format!("{}/memory.events", host.confine("40M")?);
    host.serve_on(SSD, "", "")?;
    host.start_guest("ebb run --class lc -- ebb-test-vmm --memory-mib 64")?;
    host.run_job(Job::fill(Content::Mix))?;
    host.run_job(SWEEP)?;
    assert!(host.allocated_bytes()? < 40 * MIB);
    assert_eq!(host.count(&events, "oom")?, 0);
    host.end_guest()?;
    host.kill_daemon()
}
