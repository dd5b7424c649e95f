//! An emulated host with two NUMA nodes, whose daemon runs on the first.

use anyhow::{Context, Result};
use ebb_images::kvm::{Content, Job};
use ebb_images::linux::Series;
use ebb_tests::emulated_host::{CGROUPS, EmulatedHost, QEMU_COMMAND};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};

use crate::fixture::SWEEP;

const RUN: &str = "ebb run --name vm --";
const TEST_VMM: &str = "ebb-test-vmm --memory-mib 16";
const QEMU_PID: &str = "$(pidof qemu-system-x86_64)";
const FILL: Job = Job::fill(Content::Random);

fn serve(host: &mut EmulatedHost, guard: &str) -> Result<()> {
    host.serve_without(guard, "--pool 0")?;
    // A thread may have ended meanwhile.
    host.run("for task in /proc/$(cat /tmp/daemon)/task/*; do taskset -p 1 ${task##*/} || [ ! -e $task ] || exit; done")
        .map(drop)
}

/// How many pages of a process's largest mapping are on each node.
fn pages_by_node(host: &mut EmulatedHost, pid: &str) -> Result<[u64; 2]> {
    let maps = host.run(&format!("grep -v file=/[bul] /proc/{pid}/numa_maps"))?;
    let count = |line: &str, key| {
        line.split(' ')
            .find_map(|word| word.strip_prefix(key)?.parse().ok())
    };
    let counts = maps
        .lines()
        .map(|line| ["N0=", "N1="].map(|key| count(line, key).unwrap_or(0)));
    counts
        .max_by_key(|[near, far]| near + far)
        .context("no mappings")
}

fn page_out_and_in(host: &mut EmulatedHost) -> Result<()> {
    host.run("ebb reclaim vm")?;
    assert!(host.allocated_bytes()? < 1 << 20);
    host.run_job(SWEEP)
}

/// Where a guest's pages are once they have been paged.
fn paged_pages_by_node(host: &mut EmulatedHost, command: &str) -> Result<[u64; 2]> {
    host.start_guest(command)?;
    host.run_job(FILL)?;
    page_out_and_in(host)?;
    let pid = host.vm()?.pid;
    let pages = pages_by_node(host, &pid.to_string())?;
    host.end_guest().map(|()| pages)
}

/// On busy cores, the kernel has the time to move any number of pages.
fn without_balancing<T>(
    host: &mut EmulatedHost,
    work: impl FnOnce(&mut EmulatedHost) -> Result<T>,
) -> Result<T> {
    host.run("sysctl kernel.numa_balancing=0")?;
    let outcome = work(host)?;
    host.run("sysctl kernel.numa_balancing=1").map(|_| outcome)
}

fn bound_qemu(mib: u64) -> String {
    let backend = format!("memory-backend-ram,id=r,size={mib}M,policy=bind,host-nodes=1");
    format!("{RUN} {QEMU_COMMAND} -m {mib} -object {backend} -M memory-backend=r")
}

fn guest_ram_is_on_the_nodes_that_the_vmm_is_confined_to(host: &mut EmulatedHost) -> Result<()> {
    host.run(&format!(
        "cd {CGROUPS}; echo +cpuset > cgroup.subtree_control && mkdir far && echo 1 > far/cpuset.mems"
    ))?;
    let in_cpuset = format!("sh -c 'echo $$ > {CGROUPS}/far/cgroup.procs; exec {RUN} {TEST_VMM}'");
    serve(host, "")?;
    for command in [
        &in_cpuset,
        &format!("taskset 2 {RUN} {TEST_VMM}"),
        // The pin check must leave the memfd's own policy as it was.
        &bound_qemu(16),
    ] {
        let [near, far] = paged_pages_by_node(host, command)?;
        assert!(near == 0 && far > 0, "{command}: {near} and {far}");
    }
    host.kill_daemon()?;

    if cfg!(debug_assertions) {
        serve(host, "nodes")?;
        let [near, far] = without_balancing(host, |host| paged_pages_by_node(host, &in_cpuset))?;
        assert!(near > far, "{near} and {far}");
        host.kill_daemon()?;
    }
    Ok(())
}

/// Starts a QEMU that may run anywhere, and fills its guest once its vCPU is on the far node.
fn fill_from_the_far_node(host: &mut EmulatedHost, prefix: &str) -> Result<()> {
    host.start_guest(&format!(
        "{prefix} {QEMU_COMMAND} -m 20 -name debug-threads=on"
    ))?;
    // The scheduler might leave it on either.
    host.run(&format!(
        "taskset -p 2 $(grep -l KVM /proc/{QEMU_PID}/task/*/comm | cut -d / -f 5)"
    ))?;
    host.run_job(FILL)
}

fn percent_on_the_far_node(host: &mut EmulatedHost) -> Result<u64> {
    let [near, far] = pages_by_node(host, QEMU_PID)?;
    Ok(100 * far / (near + far))
}

fn an_unconfined_vms_pages_are_beside_its_vcpu(host: &mut EmulatedHost) -> Result<()> {
    fill_from_the_far_node(host, "")?;
    let plain = percent_on_the_far_node(host)?;
    host.end_guest()?;

    serve(host, "")?;
    fill_from_the_far_node(host, RUN)?;
    let fresh = percent_on_the_far_node(host)?;
    page_out_and_in(host)?;
    let paged = percent_on_the_far_node(host)?;
    let shares =
        format!("beside the vCPU: {plain}% without Ebb, {fresh}% with, {paged}% once paged");
    println!("{shares}");
    assert!(plain > 50 && fresh.min(paged) + 10 >= plain, "{shares}");
    host.end_guest()?;
    host.kill_daemon()
}

fn a_vm_that_is_bound_to_a_full_node_is_paged(host: &mut EmulatedHost) -> Result<()> {
    host.run(
        "set -e; mount -t tmpfs -o size=100%,mpol=bind:1 ballast /mnt
         free=$(awk '/MemFree/ { print $4 }' /sys/devices/system/node/node1/meminfo)
         fallocate -l $((free - 56 * 1024))K /mnt/ballast",
    )?;
    serve(host, "")?;
    host.start_guest(&bound_qemu(64))?;
    host.run_job(FILL)?;
    assert!(host.allocated_bytes()? < 56 * MIB);

    // One that may use the other node does, although its vCPU is on the full one.
    let [near, far] = without_balancing(host, |host| {
        host.run(&format!(
            "(echo '{FILL}'; sleep 1000) | taskset 2 ebb run -- {TEST_VMM} >/tmp/other 2>&1 &
             until grep -q done /tmp/other; do kill -0 $! || exit; sleep 0.1; done"
        ))?;
        pages_by_node(host, "$(pidof ebb-test-vmm)")
    })?;
    assert!(near > far, "{near} and {far}");
    host.run("kill $(pidof ebb-test-vmm)")?;
    host.run_job(SWEEP.pages(0..1024))?;
    assert_eq!(host.count("/proc/vmstat", "oom_kill")?, 0);
    host.end_guest()?;
    host.kill_daemon()
}

/// These share a host, since it takes long to boot.
#[test]
fn guest_ram_is_on_the_right_node_and_within_what_that_has() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    let files = EmulatedHost::with_qemu(EmulatedHost::files(Series::V6_1)?)?;
    let mut host = EmulatedHost::boot_with_two_nodes(files)?;
    an_unconfined_vms_pages_are_beside_its_vcpu(&mut host)?;
    guest_ram_is_on_the_nodes_that_the_vmm_is_confined_to(&mut host)?;
    a_vm_that_is_bound_to_a_full_node_is_paged(&mut host)
}
