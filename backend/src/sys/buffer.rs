//! Memory that direct I/O accepts.

use std::alloc::{Layout, handle_alloc_error};
use std::ops::{Deref, DerefMut};

use ebb_policy::PAGE_BYTES;
use memmap2::{Advice, MmapMut};

/// Page-aligned bytes that never move. They are a mapping of their own, so only the pages in use take
/// RAM, and the host has them back at once, where an allocator would keep them for each thread.
pub struct Buffer(MmapMut);

impl Buffer {
    /// At least `len` zeros.
    pub fn new(len: usize) -> Self {
        let Ok(mapping) = MmapMut::map_anon(len.next_multiple_of(PAGE_BYTES)) else {
            handle_alloc_error(Layout::new::<[u8; PAGE_BYTES]>())
        };
        // Only a kernel that has no huge pages refuses.
        let _ = mapping.advise(Advice::NoHugePage);
        Self(mapping)
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}
