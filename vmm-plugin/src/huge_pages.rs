//! The system calls that make and split a huge page of guest RAM.
//!
//! Guest RAM is marked `MADV_NOHUGEPAGE` at all other times, so that the kernel makes none by itself,
//! whatever the host's settings are or become.

use std::ffi::{c_int, c_void};
use std::{ptr, thread};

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

/// Returns whether the block is now mapped as one huge page.
pub fn collapse(address: u64) -> bool {
    // A huge page that is mapped read-only would stay so, and the next write would undo the mapping.
    let is_huge = [
        libc::MADV_DONTNEED,
        libc::MADV_HUGEPAGE,
        libc::MADV_COLLAPSE,
    ]
    .into_iter()
    .all(|advice| advise(address, 0..PAGES, advice).is_ok());
    // A kernel that has no huge pages says `EINVAL`.
    while advise(address, 0..PAGES, libc::MADV_NOHUGEPAGE).is_err_and(|it| it != libc::EINVAL) {
        thread::yield_now();
    }
    is_huge
}

/// The kernel splits a huge page of which a mapped part is advised to be cold. It does not say whether it has.
pub fn split(address: u64) {
    for part in [1..PAGES, 0..1] {
        let _ = advise(address, part, libc::MADV_COLD);
    }
}

pub fn map_first_page(address: u64) {
    let _ = advise(address, 0..1, libc::MADV_POPULATE_READ);
}

pub fn is_whole(address: u64) -> bool {
    let mut is_present = [0_u8; PAGES];
    // SAFETY: the kernel writes one byte for each page.
    let result = unsafe { libc::mincore(address as *mut c_void, BYTES, is_present.as_mut_ptr()) };
    result == 0 && is_present.iter().all(|byte| byte & 1 == 1)
}

/// Goes round this library's own `madvise`.
fn advise(address: u64, pages: std::ops::Range<usize>, advice: c_int) -> Result<(), c_int> {
    let (start, len) = (
        address + (pages.start * PAGE_BYTES) as u64,
        pages.len() * PAGE_BYTES,
    );
    // SAFETY: callers name guest RAM only. That is a shared mapping, so its data outlives any advice.
    match unsafe { libc::syscall(libc::SYS_madvise, start, len, advice) } {
        0 => Ok(()),
        _ => Err(std::io::Error::last_os_error().raw_os_error().unwrap_or(0)),
    }
}
