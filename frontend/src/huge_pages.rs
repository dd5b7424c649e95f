//! Makes and splits huge pages for the daemon.
//!
//! The thread that talks to the daemon does it. So a collapse is over before any discard reaches a
//! daemon, and before the next daemon takes the VM over.

use std::thread;

use ebb_protocol::plugin::{HUGE_PAGE_BYTES, Span};

use crate::Vmm;
use crate::guest_ram::PAGE_BYTES;
use crate::service::{RETRY_PAUSE, Service};

impl<V: Vmm> Service<V> {
    /// Returns whether the block at this offset of the VM's memory is now a huge page.
    pub fn collapse(&self, start: u64) -> bool {
        // A VMM that shares its memory may have mapped something else over a part of it.
        let Some(address) = self
            .block_at(start)
            .filter(|_| self.attach.shared.is_none())
        else {
            return false;
        };
        // The kernel maps no huge page where a userfaultfd may protect pages.
        let userfault = &self.space.userfault;
        let is_huge =
            userfault.unregister(address, HUGE_PAGE_BYTES).is_ok() && self.vmm.collapse(address);
        // Only a lack of memory makes this fail, and no page may leave the block before it has worked.
        while userfault.register(address, HUGE_PAGE_BYTES).is_err() {
            thread::sleep(RETRY_PAUSE);
        }
        is_huge
    }

    pub fn split(&self, start: u64) {
        self.block_at(start)
            .inspect(|address| self.vmm.split(*address));
    }

    /// Splits the blocks that a discard begins or ends inside of, and unmaps its pages there. A daemon
    /// without privilege can prove a split only by pages that the VMM does not map.
    pub fn split_edges(&self, span: Span) {
        let end = span.start.saturating_add(span.len);
        for (edge, start) in [
            (span.start, span.start),
            (end, end.saturating_sub(PAGE_BYTES)),
        ] {
            if !edge.is_multiple_of(HUGE_PAGE_BYTES) {
                self.split(edge - edge % HUGE_PAGE_BYTES);
                let len = span.len.min(PAGE_BYTES);
                self.unmap(&[Span { start, len }]);
            }
        }
    }

    /// Leaves the memory as it was found, so that it can be attached again. It must be unregistered.
    pub fn split_all(&self) {
        for Span { start, len } in self.regions.iter().map(|region| region.span) {
            let blocks = start / HUGE_PAGE_BYTES..(start + len) / HUGE_PAGE_BYTES;
            for address in blocks.filter_map(|block| self.block_at(block * HUGE_PAGE_BYTES)) {
                self.vmm.map(address);
                self.vmm.split(address);
            }
        }
    }

    /// The VMM's address of a block, if that is aligned there and in its memfd, and has no hole. Off the
    /// userfaultfd, or in a collapse on an older kernel, a hole would be filled with zeros.
    fn block_at(&self, start: u64) -> Option<u64> {
        let len = HUGE_PAGE_BYTES;
        self.regions.iter().find_map(|region| {
            let (address, covered) = region.addresses_of(Span { start, len })?;
            let offset = region.file_offset + (address - region.address);
            let is_aligned = covered == len && (start | address | offset).is_multiple_of(len);
            (is_aligned && self.vmm.is_whole(address)).then_some(address)
        })
    }
}
