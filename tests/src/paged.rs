//! The KVM guest under a daemon, seen from both sides.

use std::ops::Range;
use std::process::Command;

use anyhow::{Result, ensure};
use ebb_images::kvm::{Content, Job, PAGE_BYTES, Workload};
use ebb_protocol::control::VmStatus;

use crate::MIB;
use crate::daemon::Daemon;
use crate::guest::{KvmGuest, Ram, wait_until};

/// The arena's pages between two offsets in mebibytes.
pub const fn mibs(range: Range<u64>) -> Range<u64> {
    range.start * MIB / PAGE_BYTES..range.end * MIB / PAGE_BYTES
}

/// Evicts an idle guest, and checks by the kernel's count that its pages have left.
pub fn evict(daemon: &Daemon, name: &str, guest: &KvmGuest) -> Result<()> {
    daemon.ebb(&["reclaim", name])?;
    let left = guest.ram()?.allocated_bytes()?;
    ensure!(left < MIB, "{left} bytes are still resident");
    Ok(())
}

/// A booted guest that `daemon` pages.
pub struct PagedVm<'a> {
    /// The guest.
    pub guest: KvmGuest,
    daemon: &'a Daemon,
    name: String,
    ram: Ram,
}

impl<'a> PagedVm<'a> {
    /// Boots it in the test VMM, with one vCPU.
    pub fn boot(daemon: &'a Daemon, name: &str, memory_mib: u64, qos: &[&str]) -> Result<Self> {
        Self::boot_in(&KvmGuest::test_vmm(memory_mib, 1), daemon, name, qos)
    }

    /// Boots it in `vmm`.
    pub fn boot_in(vmm: &Command, daemon: &'a Daemon, name: &str, qos: &[&str]) -> Result<Self> {
        let guest = KvmGuest::boot(daemon.run(&[&["--name", name], qos].concat(), vmm))?;
        Ok(Self {
            ram: guest.ram()?,
            guest,
            daemon,
            name: name.to_owned(),
        })
    }

    /// Fills the whole arena.
    pub fn fill(&mut self, content: Content) -> Result<()> {
        self.guest.run(Job::fill(content)).map(drop)
    }

    /// The same, and returns it.
    pub fn filled(mut self, content: Content) -> Result<Self> {
        self.fill(content).map(|()| self)
    }

    /// Checks every byte of the arena.
    pub fn check(&mut self) -> Result<()> {
        self.guest.run(Job::new(Workload::Sweep)).map(drop)
    }

    /// Runs `ebb COMMAND NAME ARGUMENT...`, which must succeed.
    pub fn ebb(&self, command: &str, arguments: &[&str]) -> Result<String> {
        self.daemon
            .ebb(&[&[command, &self.name], arguments].concat())
    }

    /// What the daemon says of it.
    pub fn status(&self) -> Result<VmStatus> {
        self.daemon.vm(&self.name)
    }

    /// Waits until the daemon says so, and returns all that it says.
    pub fn wait_until(&self, what: &str, holds: impl Fn(&VmStatus) -> bool) -> Result<VmStatus> {
        wait_until(what, || Ok(holds(&self.status()?)))?;
        self.status()
    }

    /// The host memory that its RAM takes, by the kernel's count.
    pub fn allocated_bytes(&self) -> Result<u64> {
        self.ram.allocated_bytes()
    }
}
