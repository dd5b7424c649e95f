//! How much of a file the host has in its page cache.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ptr;

use ebb_policy::PAGE_BYTES;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

/// So many pieces of so many pages are looked at, which is all of a file of 256 MiB.
const PIECES: usize = 1024;
const PIECE_PAGES: usize = 64;

/// It reads nothing. To one who may not write the file, the kernel says that all is cached.
pub fn cached_bytes(mut file: &File) -> io::Result<u64> {
    let len = usize::try_from(file.seek(SeekFrom::End(0))?).map_err(io::Error::other)?;
    let pieces = len / PAGE_BYTES / PIECE_PAGES;
    let step = pieces.div_ceil(PIECES).max(1);
    // SAFETY: the kernel picks an unused address, and nothing can be read there.
    let start = unsafe {
        mmap(
            ptr::null_mut(),
            len,
            ProtFlags::empty(),
            MapFlags::SHARED,
            file,
            0,
        )
    }?;
    let (mut pages, mut random) = (0, fastrand::Rng::with_seed(len as u64));
    for part in 0..pieces / step {
        let offset = (part * step + random.usize(..step)) * PIECE_PAGES * PAGE_BYTES;
        let mut states = [0_u8; PIECE_PAGES];
        // SAFETY: the piece lies in the mapping, and `states` has a byte for each of its pages.
        unsafe {
            libc::mincore(
                start.byte_add(offset),
                PIECE_PAGES * PAGE_BYTES,
                states.as_mut_ptr(),
            )
        };
        pages += states.iter().filter(|state| *state & 1 == 1).count();
    }
    // SAFETY: nothing refers to the mapping.
    unsafe { munmap(start, len) }?;
    Ok((pages * step * PAGE_BYTES) as u64)
}
