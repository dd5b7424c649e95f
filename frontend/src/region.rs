//! A shared mapping of a memfd, and its place in the VM's memory.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use ebb_protocol::plugin::{HUGE_PAGE_BYTES, Span};
use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;
use vhost::VhostUserMemoryRegionInfo;

/// One mapping of guest RAM.
#[derive(Clone, Debug)]
pub struct Region {
    /// Where it lies in the VM's memory.
    pub span: Span,
    /// Where the VMM has mapped it.
    pub address: u64,
    /// The memfd.
    pub file: Arc<File>,
    /// Where the mapping starts in the memfd.
    pub file_offset: u64,
}

impl Region {
    /// The lowest span of `len` bytes that none of `taken` overlaps.
    pub fn free_span(taken: impl Iterator<Item = Span>, len: u64) -> Span {
        let mut taken: Vec<Span> = taken.collect();
        taken.sort_by_key(|span| span.start);
        let mut start = 0;
        for span in taken {
            if span.start.saturating_sub(start) >= len {
                break;
            }
            start = start.max(span.start + span.len);
        }
        Span { start, len }
    }

    /// A free span whose blocks are those of its memfd. The kernel aligns huge pages and their pieces in
    /// the file, and the daemon looks for them in the VM's memory.
    pub(crate) fn aligned_span(
        taken: impl Iterator<Item = Span>,
        file_offset: u64,
        len: u64,
    ) -> Span {
        let blocks_of = |span: Span| {
            let start = span.start - span.start % HUGE_PAGE_BYTES;
            let len = (span.start + span.len).next_multiple_of(HUGE_PAGE_BYTES) - start;
            Span { start, len }
        };
        let lead = file_offset % HUGE_PAGE_BYTES;
        let start = Self::free_span(taken.map(blocks_of), len.saturating_add(lead)).start + lead;
        Span { start, len }
    }

    /// The part of the VM's memory that these addresses of the VMM cover in this region.
    pub fn span_at_address(&self, address: u64, len: u64) -> Option<Span> {
        self.clip(self.address, address, len)
    }

    /// The part of the VM's memory that these bytes of the memfd cover in this region.
    pub fn span_at_file_offset(&self, offset: u64, len: u64) -> Option<Span> {
        self.clip(self.file_offset, offset, len)
    }

    /// The VMM's address and length for the part of `span` that lies in this region.
    pub(crate) fn addresses_of(&self, span: Span) -> Option<(u64, u64)> {
        let part = self.clip(self.span.start, span.start, span.len)?;
        Some((self.address + (part.start - self.span.start), part.len))
    }

    /// Whether the memfd lacks the page this far into the region.
    pub(crate) fn is_hole(&self, distance: u64) -> bool {
        let offset = self.file_offset + distance;
        match seek(&*self.file, SeekFrom::Data(offset)) {
            Ok(data) => data != offset,
            Err(error) => error == Errno::NXIO,
        }
    }

    /// Clips a range to this region, in a space in which the region starts at `origin`.
    fn clip(&self, origin: u64, start: u64, len: u64) -> Option<Span> {
        let end = start.saturating_add(len).min(origin + self.span.len);
        let start = start.max(origin);
        (start < end).then(|| Span {
            start: self.span.start + (start - origin),
            len: end - start,
        })
    }

    pub(crate) fn describe(&self) -> VhostUserMemoryRegionInfo {
        VhostUserMemoryRegionInfo {
            guest_phys_addr: self.span.start,
            memory_size: self.span.len,
            userspace_addr: self.address,
            mmap_offset: self.file_offset,
            mmap_handle: self.file.as_raw_fd(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn span(start: u64, len: u64) -> Span {
        Span { start, len }
    }

    #[test]
    fn a_new_region_takes_the_first_gap_that_fits() {
        let taken = [span(30, 10), span(0, 10), span(15, 5)];
        assert_eq!(Region::free_span(taken.into_iter(), 5), span(10, 5));
        assert_eq!(Region::free_span(taken.into_iter(), 6), span(20, 6));
        assert_eq!(Region::free_span(taken.into_iter(), 11), span(40, 11));
    }

    #[test]
    fn a_new_region_has_the_blocks_of_its_memfd() {
        const MIB: u64 = 1 << 20;
        let taken = [span(0, MIB), span(MIB, 2 * MIB), span(6 * MIB, MIB)];
        let start = |offset, len| Region::aligned_span(taken.into_iter(), offset, len).start;
        assert_eq!(start(0, 2 * MIB), 4 * MIB);
        assert_eq!(start(3 * MIB, MIB), 5 * MIB);
        assert_eq!(start(MIB, 2 * MIB), 9 * MIB);
    }

    #[test]
    fn ranges_are_clipped_to_the_region() {
        let region = Region {
            span: span(100, 50),
            address: 1000,
            file: Arc::new(File::open("/dev/null").unwrap()),
            file_offset: 10,
        };
        assert_eq!(region.span_at_address(990, 20), Some(span(100, 10)));
        assert_eq!(region.span_at_address(1050, 20), None);
        assert_eq!(
            region.span_at_file_offset(50, u64::MAX),
            Some(span(140, 10))
        );
        assert_eq!(region.addresses_of(span(120, 100)), Some((1020, 30)));
    }
}
