//! Buffers for reads, kept between uses. Each is at most twice its request's size, so the bound on the
//! bytes in flight also bounds memory.

use std::collections::VecDeque;

use crate::sys::buffer::Buffer;

const MAX_SPARE_BYTES: usize = 4 << 20;

#[derive(Default)]
pub struct Spares {
    /// The one that was used longest ago comes first.
    buffers: VecDeque<Buffer>,
    bytes: usize,
}

impl Spares {
    /// A buffer of at least `len` bytes.
    pub fn take(&mut self, len: usize) -> Buffer {
        let size = len.next_power_of_two().max(ebb_policy::PAGE_BYTES);
        let at = self.buffers.iter().rposition(|buffer| buffer.len() == size);
        let spare = at.and_then(|at| self.buffers.remove(at));
        spare
            .inspect(|_| self.bytes -= size)
            .unwrap_or_else(|| Buffer::new(size))
    }

    pub fn keep(&mut self, buffer: Buffer) {
        self.bytes += buffer.len();
        self.buffers.push_back(buffer);
        while self.bytes > MAX_SPARE_BYTES
            && let Some(oldest) = self.buffers.pop_front()
        {
            self.bytes -= oldest.len();
        }
    }
}
