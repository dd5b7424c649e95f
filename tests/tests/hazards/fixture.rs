//! What the tests start from.

use std::process::Command;

use anyhow::{Result, ensure};
use ebb_images::kvm::{Content, Job, Workload};
use ebb_protocol::control::VmState;
use ebb_tests::daemon::{Daemon, Rights};
use ebb_tests::faulty_disk::FaultyDisk;
use ebb_tests::guest::KvmGuest;
pub use ebb_tests::paged::evict;

pub const GUEST_MIB: u64 = 32;
pub const SWEEP: Job = Job::new(Workload::Sweep);
pub const ZEROS: Job = Job::new(Workload::ExpectZeros);

/// A daemon with no pool, whose first SSD is a faulty disk.
pub struct FaultyFixture {
    /// First, so that its stalls end before the daemon is waited for.
    pub disk: FaultyDisk,
    pub daemon: Daemon,
}

impl FaultyFixture {
    /// Not started yet.
    pub fn new() -> Result<Self> {
        let disk = FaultyDisk::new()?;
        let daemon = Daemon::new(&["--pool", "0", "--ssd", &disk.space("256M")])?;
        Ok(Self { disk, daemon })
    }

    pub fn started() -> Result<Self> {
        let mut fixture = Self::new()?;
        fixture.daemon.start()?;
        Ok(fixture)
    }
}

/// A running daemon with one SSD and no pool.
pub fn daemon() -> Result<Daemon> {
    Daemon::with_ssd(&["--pool", "0"])
}

/// Takes a guard out of the daemon, and starts it.
pub fn start_without(daemon: &mut Daemon, guard: &str) -> Result<()> {
    let setting = ("EBB_TEST_WITHOUT".to_owned(), guard.to_owned());
    daemon.environment.push(setting);
    daemon.start()
}

/// The same as [`daemon`], but for one guard.
pub fn daemon_without(guard: &str) -> Result<Daemon> {
    Daemon::weakened(Rights::Full, Some(guard))
}

pub fn test_vmm(daemon: &Daemon, flags: &[&str]) -> Command {
    daemon.run(flags, &KvmGuest::test_vmm(GUEST_MIB, 1))
}

/// A guest full of incompressible pages.
pub fn filled(daemon: &Daemon, flags: &[&str]) -> Result<KvmGuest> {
    KvmGuest::boot(test_vmm(daemon, flags))?.filled(Content::Random)
}

/// Such a guest, with all its pages out of RAM.
pub fn evicted(daemon: &Daemon, name: &str) -> Result<KvmGuest> {
    let guest = filled(daemon, &["--name", name])?;
    evict(daemon, name, &guest)?;
    Ok(guest)
}

/// Why the VM is held. Fails if it is not.
pub fn hold_reason(daemon: &Daemon, name: &str) -> Result<String> {
    let vm = daemon.vm(name)?;
    ensure!(vm.state == VmState::Held, "it is not held: {vm:?}");
    Ok(vm.reason.unwrap_or_default())
}
