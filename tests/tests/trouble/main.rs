//! Guests keep running on a host in trouble, and the operator is told what is wrong.

mod budget;
mod deadlines;
mod deletions;
mod file_systems;
mod reporting;
mod restarts;
mod typos;

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::KvmGuest;
use ebb_tests::{MIB, assert_says};

const GUEST_MIB: u64 = 32;
const LIMIT_BYTES: u64 = 8 * MIB;
const SWEEP: Job = Job::new(Workload::Sweep);

/// A guest with nothing in its memory yet, under a limit. One named `lc` is of that class.
fn limited_guest(daemon: &Daemon, name: &str) -> Result<KvmGuest> {
    let class = if name == "lc" { "lc" } else { "be" };
    let flags = ["--name", name, "--class", class, "--limit", "8M"];
    KvmGuest::boot(daemon.run(&flags, &KvmGuest::test_vmm(GUEST_MIB, 1)))
}

/// Such a guest, filled, with most of its data out of RAM.
fn paged_guest(daemon: &Daemon, name: &str) -> Result<KvmGuest> {
    let mut guest = limited_guest(daemon, name)?;
    guest.run(Job::fill(Content::Mix))?;
    wait_until_paged(&guest)?;
    Ok(guest)
}

fn wait_until_paged(guest: &KvmGuest) -> Result<()> {
    guest.ram()?.wait_until_within(LIMIT_BYTES)
}

/// Checks every byte, rewrites half of the pages, and sees them leave RAM again.
fn goes_on(guest: &mut KvmGuest) -> Result<()> {
    guest.run(SWEEP.write_percent(50))?;
    wait_until_paged(guest)
}

/// What the VMM of a guest that is stopped says.
fn final_message(guest: &mut KvmGuest) -> String {
    format!("{:#}", guest.run(SWEEP).expect_err("the VM is stopped"))
}
