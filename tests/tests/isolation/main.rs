//! The daemon trusts no client, and keeps each user's VMs and pages from every other user.

mod buggy_clients;
mod limits;
mod privacy;
mod users;

use anyhow::{Result, ensure};
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::assert_says;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::KvmGuest;

const NOBODY: u32 = 65534;
const SWEEP: Job = Job::new(Workload::Sweep);

/// A daemon with a real guest named `real`, which is to notice nothing.
struct Fixture {
    guest: KvmGuest,
    daemon: Daemon,
}

impl Fixture {
    fn new(flags: &[&str]) -> Result<Self> {
        let daemon = Daemon::with_ssd(flags)?;
        let vmm = KvmGuest::test_vmm(16, 1);
        let guest = KvmGuest::boot(daemon.run(&["--name=real"], &vmm))?.filled(Content::Mix)?;
        daemon.ebb(&["reclaim", "real"])?;
        Ok(Self { guest, daemon })
    }

    /// Checks that the same daemon still takes the guest's pages out and brings them back whole.
    fn goes_on(&mut self) -> Result<()> {
        self.guest.run(SWEEP.write_percent(10))?;
        self.daemon.ebb(&["reclaim", "real"])?;
        let evicted = self.daemon.vm("real")?.stored_bytes.total();
        ensure!(
            evicted >= self.guest.pages() * 4096,
            "only {evicted} bytes left RAM"
        );
        self.guest.run(SWEEP)?;
        ensure!(!self.daemon.log().contains("panicked"), "a thread panicked");
        Ok(())
    }
}
