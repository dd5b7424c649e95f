//! Remote RAM, and pages that move between tiers.

mod cluster;
mod migration;
mod remote;

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::MIB;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::KvmGuest;

const VM: &str = "vm";

/// The least that a guest from [`filled_guest`] has out of RAM.
const EVICTED: u64 = 20 * MIB;

/// A guest that has written four times its limit.
fn filled_guest(daemon: &Daemon) -> Result<KvmGuest> {
    let guest =
        KvmGuest::boot(daemon.run(&["--name", VM, "--limit", "8M"], &KvmGuest::test_vmm(38, 2)))?
            .filled(Content::Text)?;
    assert!(guest.ram()?.allocated_bytes()? < 9 * MIB);
    Ok(guest)
}

/// Checks every byte, and rewrites some pages.
fn check(guest: &mut KvmGuest) -> Result<()> {
    let sweep = Job::new(Workload::Sweep).content(Content::Text);
    guest.run(sweep.write_percent(20).cpus(2)).map(drop)
}

fn start(flags: &[&str], disks: &[&str]) -> Result<Daemon> {
    let mut daemon = Daemon::new(&[&["--pool", "0"], flags].concat())?;
    for disk in disks {
        daemon.add_disk(&format!("--{disk}"), disk, "256M");
    }
    daemon.started()
}
