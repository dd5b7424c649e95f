//! Buffers for reads, kept between uses. There are never more than were in flight at once.

use std::collections::VecDeque;

use crate::sys::btrfs;
use crate::sys::buffer::Buffer;

const MAX_SPARE_BYTES: usize = 4 << 20;

#[derive(Default)]
pub struct Buffers {
    /// The one that was used longest ago comes first.
    buffers: VecDeque<Buffer>,
    bytes: usize,
}

impl Buffers {
    /// A buffer of at least `len` bytes.
    pub fn take(&mut self, len: usize) -> Buffer {
        let size = len.next_power_of_two().max(ebb_policy::PAGE_BYTES);
        let exact = self.buffers.iter().rposition(|spare| spare.len() == size);
        let larger = || self.buffers.iter().rposition(|spare| spare.len() > size);
        // If all are too small, the new one replaces the oldest.
        let spare = self.buffers.remove(exact.or_else(larger).unwrap_or(0));
        self.bytes -= spare.as_ref().map_or(0, |spare| spare.len());
        spare
            .filter(|spare| spare.len() >= size)
            .unwrap_or_else(|| {
                let mut buffer = Buffer::new(size);
                btrfs::touch(&mut buffer);
                buffer
            })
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
