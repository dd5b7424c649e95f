//! Daemons and guests, set up the same way for every measure.

use std::process::Command;

use anyhow::{Result, ensure};
use ebb_images::kvm::{Content, Depth, Job, PAGE_BYTES, Workload};
use ebb_tests::MIB;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::KvmGuest;

/// The name of the VM in a measure that has only one.
pub const VM: &str = "guest";

/// A guest's RAM outside its arena is less than this and 0.2%.
const OWN_MIB: u64 = 8;

/// The test VMM takes no smaller guest.
const LEAST_MIB: u64 = 16;

/// A guest's size, by the memory that its jobs work on.
#[derive(Clone, Copy)]
pub struct Shape {
    pub mib: u64,
    pub cpus: usize,
}

impl Shape {
    pub const fn of_mib(mib: u64) -> Self {
        Self { mib, cpus: 1 }
    }

    pub fn bytes(self) -> u64 {
        self.mib * MIB
    }

    pub fn pages(self) -> u64 {
        self.bytes() / PAGE_BYTES
    }

    pub fn ram_mib(self) -> u64 {
        (self.mib + OWN_MIB + self.mib / 512)
            .next_multiple_of(2)
            .max(LEAST_MIB)
    }

    /// With its RAM in a shared memfd.
    pub fn vmm(self) -> Command {
        KvmGuest::test_vmm(self.ram_mib(), self.cpus)
    }

    /// With its RAM as stock QEMU has it: private, and on huge pages.
    pub fn private_vmm(self) -> Command {
        let mut vmm = self.vmm();
        vmm.arg("--private");
        vmm
    }

    pub fn boot_under(self, daemon: &Daemon, name: &str, qos: &[&str]) -> Result<KvmGuest> {
        KvmGuest::boot(daemon.run(&[&["--name", name], qos].concat(), &self.vmm()))
    }

    pub fn fill(self, content: Content) -> Job {
        Job::fill(content).pages(0..self.pages())
    }

    /// One pass that checks a word of each page, so that its time is the faults'.
    pub fn touch(self, workload: Workload) -> Job {
        let job = Job::new(workload).pages(0..self.pages());
        job.cpus(self.cpus).depth(Depth::Word)
    }
}

/// A running daemon with one SSD file.
pub fn serve(ssd_mib: u64, flags: &[&str]) -> Result<Daemon> {
    Daemon::with_ssd_of(&format!("{ssd_mib}M"), flags)
}

/// Fails a trial whose counters show that it did not do what it claims to time.
pub fn ensure_nearly_all(what: &str, found: u64, expected: u64) -> Result<()> {
    ensure!(
        found * 100 >= expected * 95,
        "the trial is void: {what} came to {found}, not {expected}"
    );
    Ok(())
}
