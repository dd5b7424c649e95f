//! Hosts unlike this one, emulated: huge pages for shared memory, too little RAM, cgroups, and older kernels.

use anyhow::Result;
use ebb_images::kvm::{Content, Job, PAGE_BYTES, Workload};
use ebb_images::linux::Series;
use ebb_tests::emulated_host::{DISK, EmulatedHost, QEMU_COMMAND};
use ebb_tests::guest::{Action, Span, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};

use crate::fixture::{SWEEP, ZEROS};
use crate::{cgroups, swap_files};

const HUGE_PAGES: &str = "/sys/kernel/mm/transparent_hugepage";
const FILL: Job = Job::fill(Content::Random);

fn boot(memory_mib: u64) -> Result<EmulatedHost> {
    EmulatedHost::boot(EmulatedHost::files(Series::V6_1)?, memory_mib)
}

/// Starts a 16 MiB guest whose VMM asks for huge pages, and fills it.
fn fill_wanting_huge_pages(host: &mut EmulatedHost, prefix: &str) -> Result<()> {
    host.start_guest(&format!("{prefix} ebb-test-vmm --memory-mib 16"))?;
    let (address, bytes) = (0, 16 * MIB);
    host.act(&Action::HugePages(Span { address, bytes }))?;
    host.run_job(FILL)
}

#[test]
fn the_kernel_makes_no_huge_page_over_holes_whatever_the_host_prefers() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    // On a host of under 512 MiB, the kernel turns huge pages off.
    let mut host = boot(640)?;
    host.serve("--pool 0")?;
    host.run(&format!(
        "echo 10 > {HUGE_PAGES}/khugepaged/scan_sleep_millisecs"
    ))?;
    for setting in ["always", "advise"] {
        host.run(&format!("echo {setting} > {HUGE_PAGES}/shmem_enabled"))?;
        fill_wanting_huge_pages(&mut host, "")?;
        let huge_kib = host.count("/proc/meminfo", "ShmemHugePages:")?;
        assert!(huge_kib > 8192, "{setting} has no effect");
        host.end_guest()?;

        fill_wanting_huge_pages(&mut host, &format!("ebb run --name {setting} --"))?;
        host.run(&format!("ebb reclaim {setting}"))?;
        // One page in each huge page's worth is what tempts the kernel to fill in the rest.
        host.run_job(
            Job::new(Workload::Stride)
                .stride(512)
                .ops(5)
                .write_percent(100),
        )?;
        assert!(host.vm()?.stored_bytes.ssd > 8 * MIB);
        host.run("sleep 0.5")?;
        assert_eq!(host.allocated_bytes()?, host.vm()?.resident_bytes);
        host.run_job(SWEEP)?;
        host.end_guest()?;
    }
    Ok(())
}

#[test]
fn incompressible_pages_are_evicted_when_there_is_no_memory_to_spare() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    let mut host = boot(256)?;
    let events = format!("{}/memory.events", host.confine("40M")?);
    host.serve("--ram 24M")?;
    host.start_guest("ebb run -- ebb-test-vmm --memory-mib 64")?;
    host.run_job(FILL)?;
    host.run_job(SWEEP.write_percent(50))?;
    assert!(host.vm()?.stored_bytes.ssd > 32 * MIB);
    assert_eq!(host.count(&events, "oom")?, 0);
    host.end_guest()?;

    host.kill_daemon()?;
    host.start_guest("ebb-test-vmm --memory-mib 64")?;
    assert!(host.run_job(FILL).is_err(), "the guest fits without Ebb");
    assert!(host.count(&events, "oom")? > 0);
    Ok(())
}

#[test]
fn a_guest_larger_than_the_host_runs_with_no_limit_given() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    let mut host = boot(256)?;
    host.serve("")?;
    let pages = host.start_guest("ebb run -- ebb-test-vmm --memory-mib 288")?;
    // On busy cores, one job over all of them takes so long that it would pass for a hang.
    let part = 64 * MIB / PAGE_BYTES;
    for job in [FILL, SWEEP] {
        for first in (0..pages.div_ceil(part)).map(|index| index * part) {
            host.run_job(job.pages(first..pages.min(first + part)))?;
        }
    }
    assert_eq!(host.count("/proc/vmstat", "oom_kill")?, 0);
    Ok(())
}

/// Linux 6.12, with ext4 on `/mnt`.
fn boot_with_ext4() -> Result<EmulatedHost> {
    let files = EmulatedHost::files(Series::V6_12)?.program("mkfs.ext4")?;
    let mut host = EmulatedHost::boot(files, 384)?;
    host.run(&format!(
        "mkfs.ext4 -q -b 4096 -O extent,^has_journal {DISK} 256M && mount -t ext4 {DISK} /mnt"
    ))?;
    Ok(host)
}

/// These share a host, since it takes long to boot.
#[test]
fn reads_pass_first_writes_and_a_vm_keeps_to_its_cgroups() -> Result<()> {
    require!(Need::Qemu, Need::Linux, swap_files::MKFS);
    let mut host = boot_with_ext4()?;
    swap_files::a_write_to_a_new_part_of_a_sparse_file_holds_up_no_read(&mut host)?;
    cgroups::a_vm_stays_under_the_marks_of_its_cgroups(&mut host)
}

#[test]
#[ignore = "takes over a minute under emulation"]
fn the_pool_keeps_to_the_daemons_cgroups() -> Result<()> {
    require!(Need::Qemu, Need::Linux, swap_files::MKFS);
    let mut host = boot_with_ext4()?;
    cgroups::the_pool_stays_out_of_the_hosts_swap_after_a_restart(&mut host)?;
    cgroups::a_cgroup_around_the_daemon_and_its_vms_is_their_budget(&mut host)
}

/// Pages the running guest through pool and disk, and kills the daemon while it works.
fn page_and_crash(host: &mut EmulatedHost, flags: &str) -> Result<()> {
    host.run_job(Job::fill(Content::Mix))?;
    let vm = host.vm()?;
    let stored = vm.stored_bytes;
    assert!(
        stored.zero > 0 && stored.pool > 0 && stored.ssd > 0,
        "{vm:?}"
    );
    assert!(host.allocated_bytes()? <= vm.limit_bytes * 11 / 10);
    for seed in 1..=5 {
        host.start(
            Job::new(Workload::Uniform)
                .ops(3000)
                .write_percent(50)
                .seed(seed),
        )?;
        host.run("sleep 0.3")?;
        host.kill_daemon()?;
        host.serve(flags)?;
        host.finish()?;
    }
    host.run_job(SWEEP)
}

fn discard(host: &mut EmulatedHost) -> Result<()> {
    let pages = 1000..7000;
    let address = host.locate(pages.start)?;
    host.run_job(FILL)?;
    host.run("ebb reclaim vm")?;
    let sectors = "awk '{ print $14 }' /sys/block/vda/stat";
    let before: u64 = host.run(sectors)?.parse()?;
    host.act(&Action::Discard(Span {
        address,
        bytes: (pages.end - pages.start) * PAGE_BYTES,
    }))?;
    wait_until("the disk gets discards", || {
        Ok(host.run(sectors)?.parse::<u64>()? > before)
    })?;
    host.run_job(ZEROS.pages(pages))?;
    host.run_job(SWEEP)
}

#[test]
#[ignore = "takes minutes under emulation"]
fn paging_crashes_and_discards_work_on_linux_6_1() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    let files = EmulatedHost::with_qemu(EmulatedHost::files(Series::V6_1)?)?;
    let mut host = EmulatedHost::boot(files, 640)?;
    println!("the host runs Linux {}", host.run("uname -r")?);
    let (flags, run) = ("--pool 4M", "ebb run --class lc --limit 12M");
    host.serve(flags)?;

    host.start_guest(&format!("{run} --name vm -- ebb-test-vmm --memory-mib 48"))?;
    page_and_crash(&mut host, flags)?;
    discard(&mut host)?;
    host.end_guest()?;

    host.start_guest(&format!("{run} -- {QEMU_COMMAND} -m 48"))?;
    page_and_crash(&mut host, flags)?;
    host.end_guest()
}

#[test]
#[ignore = "downloads a large kernel"]
fn the_host_counts_the_kernels_own_swapping_for_comparisons() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    let mut host = EmulatedHost::boot(EmulatedHost::files(Series::V6_1Full)?, 320)?;
    host.run(&format!(
        "echo 1 > /sys/module/zswap/parameters/enabled && mkswap {DISK} && swapon {DISK}"
    ))?;
    let stat = format!("{}/memory.stat", host.confine("24M")?);
    host.start_guest("ebb-test-vmm --memory-mib 48")?;
    host.run_job(Job::fill(Content::Mix))?;
    host.run_job(SWEEP)?;
    assert!(host.count(&stat, "zswapped")? > 0);
    assert!(host.count("/proc/vmstat", "zswpin")? > 0);
    Ok(())
}
