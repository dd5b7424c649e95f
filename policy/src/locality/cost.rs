//! What paging from an SSD costs a guest, in microseconds, as measured. Only the ratios matter.

/// A fault that waits for a read.
pub(super) const FAULT_US: u64 = 110;
/// One more page in that read.
pub(super) const PAGE_US: u64 = 5;
/// Evicting a page again.
pub(super) const EVICTION_US: u64 = 12;
/// A page that is prefetched and never used.
pub(super) const WASTE_US: u64 = PAGE_US + EVICTION_US;
