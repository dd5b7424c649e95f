//! The calls by which a VMM drops guest RAM. A balloon makes them for each page, so they ask the kernel little.

use std::ffi::c_int;
use std::os::fd::BorrowedFd;

use ebb_protocol::plugin::Span;

use super::{FileId, GuestRam, PAGE_BYTES, whole_pages};
use crate::Error;

/// Bytes of one of the memfds that are to become a hole.
pub(crate) struct Punch {
    /// The parts of the VM's memory that they cover.
    spans: Vec<Span>,
    is_aligned: bool,
    /// How many of them the file has.
    len: u64,
}

impl GuestRam {
    /// The data at these addresses is about to be dropped.
    pub fn before_remove(&self, address: u64, len: u64) -> Result<(), Error> {
        if !address.is_multiple_of(PAGE_BYTES) {
            // The kernel will refuse the call.
            return Ok(());
        }
        let len = whole_pages(len);
        self.table()
            .spans_at(address, len)
            .try_for_each(|span| self.discard(span))
    }

    /// Whether the daemon has dropped all the data at these addresses, after [`Self::before_remove`].
    /// The VMM must then punch nothing itself, since that could cut up a huge page.
    pub fn has_removed(&self, address: u64, len: u64) -> bool {
        let len = whole_pages(len);
        let covered: u64 = self.table().spans_at(address, len).map(|it| it.len).sum();
        address.is_multiple_of(PAGE_BYTES) && covered == len && !self.frontend.is_detached()
    }

    /// The VMM is about to call `fallocate` on any file. Returns whether the call has had its effect, so that
    /// the kernel must not get it.
    pub fn before_fallocate(
        &self,
        file: BorrowedFd<'_>,
        mode: c_int,
        offset: u64,
        len: u64,
    ) -> Result<bool, Error> {
        let is_valid = offset.cast_signed() >= 0 && len.cast_signed() > 0;
        match self.find_punch(file, offset, len).filter(|_| is_valid) {
            None => Ok(false),
            // Allocating would put zeros where evicted pages belong.
            Some(_) if mode & libc::FALLOC_FL_PUNCH_HOLE == 0 => Ok(true),
            Some(punch) => self.punch(&punch).map(|()| self.is_done(&punch)),
        }
    }

    /// Whether `MADV_DONTNEED` here would only unmap one page, and keep its data. QEMU asks for that after
    /// each punch. It cannot tell if the call is left out, and the page is about to leave with many others.
    pub fn may_stay_mapped(&self, address: u64, len: u64) -> bool {
        // A VMM that shares its memory may have mapped something else at the address.
        let is_paged = self.table().shared.is_none() && !self.frontend.is_detached();
        let is_one_page = len == PAGE_BYTES && address.is_multiple_of(PAGE_BYTES);
        is_paged && is_one_page && self.overlaps(address, len)
    }

    pub(crate) fn find_punch(&self, file: BorrowedFd<'_>, offset: u64, len: u64) -> Option<Punch> {
        let (stat, table) = (rustix::fs::fstat(file).ok()?, self.table());
        let id = Some(FileId::in_stat(stat));
        let regions = || table.regions.iter().filter(|(own, _)| *own == id);
        regions().next()?;
        let spans = regions().filter_map(|(_, region)| region.span_at_file_offset(offset, len));
        Some(Punch {
            spans: spans.collect(),
            is_aligned: (offset | len).is_multiple_of(PAGE_BYTES),
            len: len.min(stat.st_size.cast_unsigned().saturating_sub(offset)),
        })
    }

    pub(crate) fn punch(&self, punch: &Punch) -> Result<(), Error> {
        match punch.is_aligned {
            true => punch.spans.iter().try_for_each(|span| self.discard(*span)),
            // The kernel zeroes a part of a page without a fault.
            false => self.share("the VMM punched a part of a page out of its memory"),
        }
    }

    /// Whether [`Self::punch`] has left the kernel nothing to do.
    pub(crate) fn is_done(&self, punch: &Punch) -> bool {
        let covered: u64 = punch.spans.iter().map(|span| span.len).sum();
        punch.is_aligned && covered == punch.len && !self.frontend.is_detached()
    }

    fn discard(&self, span: Span) -> Result<(), Error> {
        let table = self.table();
        let mut regions = table.regions.iter().map(|(_, region)| region);
        match regions.find(|region| region.addresses_of(span).is_some()) {
            // A VMM that shares its memory may have mapped something else at the address.
            Some(region) if span.len == PAGE_BYTES && table.shared.is_none() => {
                self.frontend.discard_page(region, span)
            }
            _ => self.frontend.discard(span),
        }
    }
}
