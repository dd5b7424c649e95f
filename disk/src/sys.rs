//! Safe wrappers over system calls.

use std::ffi::c_void;
use std::io;

use rustix::io::Errno;
use rustix::mm::{Advice, madvise};
use vm_memory::MmapRegion;

/// A punch in a huge page leaves no hole.
pub fn keep_off_huge_pages(mapping: &MmapRegion) -> io::Result<()> {
    let (start, len) = (mapping.as_ptr().cast(), mapping.size());
    // SAFETY: this advice changes no byte.
    match unsafe { madvise(start, len, Advice::LinuxNoHugepage) } {
        // The kernel has no transparent huge pages.
        Err(Errno::INVAL) => Ok(()),
        outcome => Ok(outcome?),
    }
}

/// For a part of the disk's content. Pages that stay mapped only look recently used.
pub fn drop_page_table_entries(address: u64, len: u64) {
    let len = usize::try_from(len).unwrap_or(0);
    // SAFETY: the content is a shared mapping that lasts as long as the process, so its data stays.
    let _ = unsafe { madvise(address as *mut c_void, len, Advice::LinuxDontNeed) };
}
