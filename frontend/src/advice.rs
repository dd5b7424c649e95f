//! The advice that makes and splits a huge page of guest RAM.
//!
//! Guest RAM is marked `MADV_NOHUGEPAGE` at all other times, so that the kernel makes none by itself,
//! whatever the host's settings are or become.

use std::thread;

use ebb_protocol::plugin::HUGE_PAGE_BYTES;

use crate::Vmm;
use crate::guest_ram::PAGE_BYTES;

/// Returns whether the block is now mapped as one huge page.
pub fn collapse(vmm: &(impl Vmm + ?Sized), address: u64) -> bool {
    let advise = |advice| vmm.advise(address, HUGE_PAGE_BYTES, advice);
    // A huge page that is mapped read-only would stay so, and the next write would undo the mapping.
    let is_huge = [
        libc::MADV_DONTNEED,
        libc::MADV_HUGEPAGE,
        libc::MADV_COLLAPSE,
    ]
    .into_iter()
    .all(|advice| advise(advice).is_ok());
    // Any other error means that the kernel has no huge pages, or that the VMM has ended.
    let passing = [libc::EAGAIN, libc::ENOMEM, libc::EINTR].map(Some);
    while advise(libc::MADV_NOHUGEPAGE).is_err_and(|it| passing.contains(&it.raw_os_error())) {
        thread::yield_now();
    }
    is_huge
}

/// The kernel splits a huge page of which a mapped part is advised to be cold. It does not say whether it has.
pub fn split(vmm: &(impl Vmm + ?Sized), address: u64) {
    let rest = HUGE_PAGE_BYTES - PAGE_BYTES;
    let _ = vmm.advise(address + PAGE_BYTES, rest, libc::MADV_COLD);
    let _ = vmm.advise(address, PAGE_BYTES, libc::MADV_COLD);
}

pub fn map_first_page(vmm: &(impl Vmm + ?Sized), address: u64) {
    let _ = vmm.advise(address, PAGE_BYTES, libc::MADV_POPULATE_READ);
}
