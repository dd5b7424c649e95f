//! Asks a process's pagemap how its pages are mapped. Linux has the request from 6.7 on.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use linux_raw_sys::general::{PAGE_IS_HUGE, PAGE_IS_PRESENT, page_region, pm_scan_arg};
use rustix::ioctl::opcode;

use super::userfault::VmmAddress;

/// The first of `len` bytes from `start` on that is mapped as a small page.
pub fn first_small_page(
    pagemap: &File,
    start: VmmAddress,
    len: u64,
) -> io::Result<Option<VmmAddress>> {
    let mut found = page_region {
        start: 0,
        end: 0,
        categories: 0,
    };
    let mut request = pm_scan_arg {
        size: size_of::<pm_scan_arg>() as u64,
        flags: 0,
        start: start.0,
        end: start.0 + len,
        walk_end: 0,
        vec: (&raw mut found).expose_provenance() as u64,
        vec_len: 1,
        max_pages: 1,
        category_inverted: PAGE_IS_HUGE.into(),
        category_mask: (PAGE_IS_PRESENT | PAGE_IS_HUGE).into(),
        category_anyof_mask: 0,
        return_mask: PAGE_IS_PRESENT.into(),
    };
    let scan = opcode::read_write::<pm_scan_arg>(b'f', 16);
    // SAFETY: the kernel writes to the request, and to at most the one region that it points to.
    match unsafe { libc::ioctl(pagemap.as_raw_fd(), scan.into(), &raw mut request) } {
        -1 => Err(io::Error::last_os_error()),
        count => Ok((count > 0).then_some(VmmAddress(found.start))),
    }
}
