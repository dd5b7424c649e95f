//! An emulated host with two NUMA nodes, balancing and zram, whose VM an agent pages.

use anyhow::Result;
use ebb_images::kvm::{Content, Job};
use ebb_images::linux::Series;
use ebb_tests::emulated_host::EmulatedHost;
use ebb_tests::guest::{Action, Span, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};

use crate::SWEEP;
use crate::kernels::wait_for_huge_pages;

#[test]
fn lost_huge_mappings_come_back_and_pages_age_without_reaching_the_hosts_swap() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    let files = EmulatedHost::files(Series::V6_12)?.module("zram")?;
    let mut host = EmulatedHost::boot_with_two_nodes(files)?;
    host.run("echo 64M > /sys/block/zram0/disksize && mkswap /dev/zram0 && swapon /dev/zram0")?;
    host.serve("--pool 0 --without huge-pages")?;
    host.start_guest("ebb run --outside --name vm -- ebb-test-vmm --memory-mib 16")?;
    host.run_job(Job::fill(Content::Text))?;
    let status = format!("/proc/{}/status", host.vm()?.pid);
    wait_until("a sample has unmapped pages", || {
        let mapped_bytes = host.count(&status, "RssShmem:")? << 10;
        Ok(mapped_bytes + 2 * MIB < host.allocated_bytes()?)
    })?;
    assert_eq!(host.count("/proc/vmstat", "pswpout")?, 0);

    // A held VM is not sampled, and a sample would restore lost mappings too.
    host.run("ebb hold vm")?;
    host.kill_daemon()?;
    host.serve("--pool 0")?;
    wait_for_huge_pages(&mut host)?;
    // This kernel's balancing passes memfds over. On later ones it ends in the same way.
    let (address, bytes) = (0, 16 * MIB);
    host.act(&Action::Dontneed(Span { address, bytes }))?;
    host.run_job(SWEEP)?;
    wait_for_huge_pages(&mut host)
}
