//! Memory that direct I/O accepts.

use std::ops::{Deref, DerefMut};

use bytemuck::{Pod, Zeroable};
use ebb_policy::PAGE_BYTES;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(4096))]
struct Frame([u8; PAGE_BYTES]);

/// Page-aligned bytes that never move.
pub struct Buffer(Box<[Frame]>);

impl Buffer {
    /// At least `len` zeros.
    pub fn new(len: usize) -> Self {
        Self(vec![Frame::zeroed(); len.div_ceil(PAGE_BYTES)].into())
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        bytemuck::cast_slice(&self.0)
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        bytemuck::cast_slice_mut(&mut self.0)
    }
}
