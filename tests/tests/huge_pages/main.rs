//! Blocks that are in use become huge pages, and no byte is lost on the way there or back.

mod calls;
mod kernels;
mod leaving;
mod outside;
mod pieces;
mod promotion;
mod real_host;

use std::fs;

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::MIB;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::wait_until;
use ebb_tests::paged::PagedVm;

const GUEST_MIB: u64 = 24;
/// The guest leaves a part of its first and last blocks untouched.
const HUGE_BYTES: u64 = 16 * MIB;

const SWEEP: Job = Job::new(Workload::Sweep);
const ZEROS: Job = Job::new(Workload::ExpectZeros);

fn daemon() -> Result<Daemon> {
    Daemon::with_ssd(&["--pool", "0"])
}

/// What the VMM has mapped as huge pages, by the kernel's count.
fn mapped_huge_bytes(vm: &PagedVm) -> Result<u64> {
    let rollup = fs::read_to_string(format!("/proc/{}/smaps_rollup", vm.guest.vmm_pid()?))?;
    let mut words = rollup.split_whitespace();
    let kib = words
        .find(|word| *word == "ShmemPmdMapped:")
        .and(words.next());
    Ok(kib.unwrap_or("0").parse::<u64>()? << 10)
}

fn wait_for_huge_pages(vm: &PagedVm) -> Result<()> {
    wait_until("the guest is on huge pages", || {
        Ok(vm.status()?.huge_bytes >= HUGE_BYTES && mapped_huge_bytes(vm)? >= HUGE_BYTES)
    })
}

/// A guest full of incompressible data, on huge pages.
fn huge_guest(daemon: &Daemon) -> Result<PagedVm<'_>> {
    let vm = PagedVm::boot(daemon, "vm", GUEST_MIB, &[])?.filled(Content::Random)?;
    wait_for_huge_pages(&vm).map(|()| vm)
}
