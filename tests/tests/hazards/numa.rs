//! An emulated host with two NUMA nodes, whose daemon runs on the first.

use anyhow::Result;
use ebb_images::kvm::{Content, Job};
use ebb_images::linux::Series;
use ebb_tests::emulated_host::{CGROUPS, EmulatedHost, QEMU_COMMAND};
use ebb_tests::needs::Need;
use ebb_tests::require;

use crate::fixture::SWEEP;

const HARDWARE: &str = "-smp 2 -object memory-backend-ram,id=a,size=320M -object memory-backend-ram,id=b,size=320M \
    -numa node,memdev=a,cpus=0 -numa node,memdev=b,cpus=1";

const RUN: &str = "ebb run --name vm --";
const TEST_VMM: &str = "ebb-test-vmm --memory-mib 16";

fn serve(host: &mut EmulatedHost, guard: &str) -> Result<()> {
    host.serve_without(guard, "--pool 0")?;
    host.run("for task in /proc/$(cat /tmp/daemon)/task/*; do taskset -p 1 ${task##*/}; done")
        .map(drop)
}

/// Pages a guest out and in, and returns how many of its pages are then on each node.
fn pages_by_node(host: &mut EmulatedHost, command: &str) -> Result<[u64; 2]> {
    host.start_guest(command)?;
    host.run_job(Job::fill(Content::Random))?;
    host.run("ebb reclaim vm")?;
    assert!(host.allocated_bytes()? < 1 << 20);
    host.run_job(SWEEP)?;
    let pid = host.vm()?.pid;
    let line = host.run(&format!(
        "grep -E 'memfd:(guest-ram|memory-backend)' /proc/{pid}/numa_maps"
    ))?;
    host.end_guest()?;
    let count = |key| {
        line.split(' ')
            .find_map(|word| word.strip_prefix(key)?.parse().ok())
    };
    Ok(["N0=", "N1="].map(|key| count(key).unwrap_or(0)))
}

#[test]
fn guest_ram_is_on_the_nodes_that_the_vmm_is_confined_to() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    let files = EmulatedHost::with_qemu(EmulatedHost::files(Series::V6_1)?)?;
    let mut host = EmulatedHost::boot_with(files, 640, HARDWARE, "")?;
    host.run(&format!(
        "cd {CGROUPS}; echo +cpuset > cgroup.subtree_control && mkdir far && echo 1 > far/cpuset.mems"
    ))?;
    let in_cpuset = format!("sh -c 'echo $$ > {CGROUPS}/far/cgroup.procs; exec {RUN} {TEST_VMM}'");
    let bound =
        "-object memory-backend-ram,id=r,size=16M,policy=bind,host-nodes=1 -M memory-backend=r";
    serve(&mut host, "")?;
    for command in [
        &in_cpuset,
        &format!("taskset 2 {RUN} {TEST_VMM}"),
        // The pin check must leave the memfd's own policy as it was.
        &format!("{RUN} {QEMU_COMMAND} -m 16 {bound}"),
    ] {
        let [near, far] = pages_by_node(&mut host, command)?;
        assert!(near == 0 && far > 0, "{command}: {near} and {far}");
    }

    if cfg!(debug_assertions) {
        host.kill_daemon()?;
        serve(&mut host, "nodes")?;
        // The kernel's own balancing moves a few.
        let [near, far] = pages_by_node(&mut host, &in_cpuset)?;
        assert!(near > far, "{near} and {far}");
    }
    Ok(())
}
