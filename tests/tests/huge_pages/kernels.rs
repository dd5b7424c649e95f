//! Older kernels collapse and split in other ways. Their hosts are emulated.

use anyhow::Result;
use ebb_images::kvm::{Content, Job, PAGE_BYTES};
use ebb_images::linux::Series;
use ebb_tests::emulated_host::EmulatedHost;
use ebb_tests::guest::{Action, Span, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};

use crate::{SWEEP, ZEROS};

const FLAGS: &str = "--pool 0";
const HUGE_BYTES: u64 = 8 * MIB;

pub fn wait_for_huge_pages(host: &mut EmulatedHost) -> Result<()> {
    wait_until("the guest is on huge pages", || {
        let mapped_kib = host.count("/proc/meminfo", "ShmemPmdMapped:")?;
        Ok(mapped_kib << 10 >= HUGE_BYTES && host.vm()?.huge_bytes >= HUGE_BYTES)
    })
}

fn span(host: &mut EmulatedHost, first: u64, pages: u64) -> Result<Span> {
    Ok(Span {
        address: host.locate(first)?,
        bytes: pages * PAGE_BYTES,
    })
}

fn collapse_pin_crash_and_split(series: Series) -> Result<()> {
    // On a host of under 512 MiB, the kernel turns huge pages off.
    let mut host = EmulatedHost::boot(EmulatedHost::files(series)?, 640)?;
    host.serve(FLAGS)?;
    host.start_guest("ebb run --name vm -- ebb-test-vmm --memory-mib 16")?;
    host.run_job(Job::fill(Content::Text))?;
    wait_for_huge_pages(&mut host)?;

    let first = 1024 - host.locate(1024)? % (2 * MIB) / PAGE_BYTES;
    let pinned = span(&mut host, first + 100, 1)?;
    host.act(&Action::RegisterBuffers(pinned))?;
    host.kill_daemon()?;
    host.serve(FLAGS)?;
    for (page, freed_bytes) in [(first + 7, 0), (first + 512 + 7, PAGE_BYTES)] {
        let (discarded, before) = (span(&mut host, page, 1)?, host.allocated_bytes()?);
        host.act(&Action::Discard(discarded))?;
        assert_eq!(before - host.allocated_bytes()?, freed_bytes);
        host.run_job(ZEROS.pages(page..page + 1))?;
    }
    wait_until("only the pinned block is left", || {
        host.run("ebb reclaim vm")?;
        Ok(host.allocated_bytes()? == 2 * MIB)
    })?;
    host.act(&Action::UnregisterBuffers)?;
    host.run("ebb hold vm")?;
    wait_for_huge_pages(&mut host)?;
    host.run_job(SWEEP)
}

#[test]
fn huge_pages_are_made_kept_and_split_on_linux_6_1() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    collapse_pin_crash_and_split(Series::V6_1)
}

#[test]
fn huge_pages_are_made_kept_and_split_on_linux_6_12() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    collapse_pin_crash_and_split(Series::V6_12)
}
