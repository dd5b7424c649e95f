//! The system calls that huge pages of guest RAM need, other than advice.

use std::ffi::c_void;
use std::ptr;

use ebb_protocol::plugin::HUGE_PAGE_BYTES;
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

const PAGE_BYTES: usize = 4096;
const PAGES: usize = 512;
const BYTES: usize = PAGES * PAGE_BYTES;
const _: () = assert!(BYTES as u64 == HUGE_PAGE_BYTES);

/// A free address at which a mapping of `len` bytes could have huge pages, or null.
pub fn aligned_hint(len: usize) -> *mut c_void {
    let Some(padded) = len.checked_add(BYTES).filter(|_| len >= BYTES) else {
        return ptr::null_mut();
    };
    let (access, flags) = (ProtFlags::empty(), MapFlags::PRIVATE | MapFlags::NORESERVE);
    // SAFETY: the kernel picks unused addresses, and nothing ever refers to them.
    let free = unsafe {
        mmap_anonymous(ptr::null_mut(), padded, access, flags)
            .and_then(|start| munmap(start, padded).map(|()| start))
    };
    free.map_or(ptr::null_mut(), |start| {
        start.map_addr(|address| address.next_multiple_of(BYTES))
    })
}

pub fn is_whole(address: u64) -> bool {
    let mut is_present = [0_u8; PAGES];
    // SAFETY: the kernel writes one byte for each page.
    let result = unsafe { libc::mincore(address as *mut c_void, BYTES, is_present.as_mut_ptr()) };
    result == 0 && is_present.iter().all(|byte| byte & 1 == 1)
}
