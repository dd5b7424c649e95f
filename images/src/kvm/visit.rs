//! The list of visits that the guest replays. Compiled into both host and guest.
//!
//! The list is in memory of its own, outside the guest's RAM, so that no pager has to move it.
//! That memory holds a [`VisitListHeader`], and then the visits.

use core::sync::atomic::AtomicU64;

/// The list's guest-physical address, in the hole below 4 GiB.
pub const VISIT_LIST_ADDRESS: u64 = 3 << 30;

/// What comes before the visits.
#[repr(C)]
pub struct VisitListHeader {
    /// How many visits there are.
    pub len: AtomicU64,
    /// How many the guest has made. Each replay goes on from there.
    pub done: AtomicU64,
}

/// A read of a page, which may go on to rewrite it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Visit(pub u32);

impl Visit {
    /// `page` counts from the start of the job's range, and must be below 2³¹.
    pub const fn new(page: u32, is_write: bool) -> Self {
        Self(page << 1 | is_write as u32)
    }

    /// The page.
    pub const fn page(self) -> u32 {
        self.0 >> 1
    }

    /// Whether the page is rewritten.
    pub const fn is_write(self) -> bool {
        self.0 & 1 == 1
    }
}
