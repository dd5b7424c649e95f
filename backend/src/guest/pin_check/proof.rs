//! Proves the check before it is trusted, on a memfd that stands for a guest's RAM.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use ebb_policy::PAGE_BYTES;
use ebb_policy::pager::Verdict::{self, Free, Pinned, Unknown};
use ebb_protocol::control::{PinCheckRoute, PinCheckStatus};
use linux_raw_sys::mempolicy::{MPOL_MF_MOVE, MPOL_MF_MOVE_ALL, MPOL_MF_STRICT};
use rustix::fs::{MemfdFlags, memfd_create};

use super::{Asker, Calls, PinCheck};
use crate::sabotage::is_taken_out;
use crate::sys::mapping::{Mapping, refusing_userfault};
use crate::sys::numa::{Nodes, Policy};
use crate::sys::userfault::{Userfault, VmmAddress};
use crate::sys::{holes, kernel_version};

/// Two pages of data, and a hole.
const PAGES: [usize; 3] = [0, 1, 2];
const PAGE: u64 = PAGE_BYTES as u64;

/// How often a question is put. The kernel may hold any page for a moment.
const TRIES: usize = 5;

pub const NOT_PRIVILEGED: &str =
    "the daemon lacks CAP_SYS_NICE, so the kernel checks only pages that a plug-in has unmapped";
pub const PRIVILEGE_REMEDY: &str =
    "run it as root, or give its unit AmbientCapabilities=CAP_SYS_NICE";

/// Why there is no check.
#[derive(Debug, thiserror::Error)]
pub enum Unsupported {
    #[error(
        "the kernel cannot be asked which pages are pinned ({0}); use a kernel with CONFIG_NUMA and \
         CONFIG_MIGRATION, and let the daemon call mbind, get_mempolicy, userfaultfd and vmsplice"
    )]
    Unavailable(#[from] io::Error),
    #[error(
        "the kernel misjudged a page that was pinned on purpose; report this, with the kernel's version"
    )]
    Misjudged,
    /// No VM can be paged at all, since compaction migrates pages too.
    #[error(
        "this kernel loses a page's write protection when it migrates the page; use Linux 6.1.8 or later"
    )]
    LosesProtection,
}

/// The outcome, for the operator.
pub fn status() -> PinCheckStatus {
    let (route, lack) = match super::get() {
        Ok(check) if check.is_privileged => (PinCheckRoute::Privileged, None),
        Ok(_) => (
            PinCheckRoute::Unprivileged,
            Some(format!("{NOT_PRIVILEGED}; {PRIVILEGE_REMEDY}")),
        ),
        Err(lack) => (PinCheckRoute::None, Some(lack.to_string())),
    };
    PinCheckStatus { route, lack }
}

pub fn prove() -> Result<PinCheck, Unsupported> {
    match try_it() {
        // The trial that would have shown it could not be made.
        Err(Unsupported::Unavailable(_)) if kernel_version() < [6, 1, 8] => {
            Err(Unsupported::LosesProtection)
        }
        outcome => outcome,
    }
}

fn try_it() -> Result<PinCheck, Unsupported> {
    let mut check = PinCheck {
        // The kernel looks at the caller's rights first, so an empty range will do.
        is_privileged: Policy::LOCAL.bind(0, 0, MPOL_MF_MOVE_ALL).is_ok(),
        passes: 1,
        userfault: refusing_userfault().map_err(io::Error::other)?,
        pagemap: File::open("/proc/self/pagemap")?,
    };
    let file =
        File::from(memfd_create("ebb-pin-check", MemfdFlags::CLOEXEC).map_err(io::Error::from)?);
    file.set_len(3 * PAGE)?;
    let mut vmm = Mapping::of_page(&file, 0)?;
    file.write_all_at(&[1; 2 * PAGE_BYTES], 0)?;
    // Where shared memory gets huge pages, the write has filled this too.
    holes::punch(&file, 2 * PAGE..3 * PAGE)?;
    vmm.open(PAGES.len(), &check.userfault, true)?;
    vmm.populate(0..2)?;
    if !keeps_protection(&vmm, &check)? {
        return Err(Unsupported::LosesProtection);
    }

    let pin = vmm.pin(0)?;
    if check.needs_unmapping() {
        expect(&check, &file, [Unknown; 3])?;
        vmm.depopulate(0..2)?;
    }
    expect(&check, &file, [Pinned, Free, Unknown])?;
    drop(pin);
    expect(&check, &file, [Free, Free, Unknown])?;
    check.passes += usize::from(kernel_version() < [6, 7, 0]);
    Ok(check)
}

fn keeps_protection(vmm: &Mapping, check: &PinCheck) -> io::Result<bool> {
    let userfault = Userfault::adopt(check.userfault.as_fd().try_clone_to_owned()?)?;
    let address = vmm.address_of(1);
    userfault.protect(VmmAddress(address as u64), PAGE_BYTES)?;
    let migrate = || Policy::LOCAL.bind(address, PAGE_BYTES, MPOL_MF_MOVE | MPOL_MF_STRICT);
    (1..TRIES).fold(migrate(), |outcome, _| outcome.or_else(|_| migrate()))?;
    if is_taken_out!("kept-protection") {
        userfault.unprotect(VmmAddress(address as u64), PAGE_BYTES)?;
    }
    Ok(!vmm.try_write(1))
}

/// One false `Free` is one too many. Any other difference may pass.
fn expect(check: &PinCheck, file: &File, truth: [Verdict; 3]) -> Result<(), Unsupported> {
    let (nodes, calls) = (Nodes::default(), &Calls::default());
    for _ in 0..TRIES {
        let verdicts = check.check(file, 0, &PAGES, Asker { nodes, calls })?;
        if verdicts == truth {
            return Ok(());
        }
        let mut pairs = verdicts.into_iter().zip(truth);
        if pairs.any(|(said, is)| said == Free && is != Free) {
            break;
        }
    }
    Err(Unsupported::Misjudged)
}
