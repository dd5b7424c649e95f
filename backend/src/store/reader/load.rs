//! Which pages are fetched together, and with which request.

use std::ops::Range;
use std::sync::Arc;

use ebb_policy::Time;
use ebb_policy::log::Extent;

use super::Wanted;
use crate::store::tiers::disk::Disk;
use crate::store::tiers::disk::swap_file::SwapFile;

/// The most pages in one load.
pub(super) const MAX_LOAD_PAGES: usize = 64;

const MAX_REQUEST_BYTES: usize = 256 << 10;

/// Reading this much dead space between two records is cheaper than a second request.
const MAX_GAP_BYTES: u64 = 16 << 10;

/// Pages that are fetched together.
pub(super) struct Load {
    pub wanted: Vec<Wanted>,
    /// `None` for pages that are in RAM, here or elsewhere.
    pub request: Option<Request>,
    pub is_demand: bool,
    /// Whether a guest waits for one of its pages, as it always does for a demand.
    pub is_awaited: bool,
}

/// One read from a disk.
pub(super) struct Request {
    pub disk: Arc<Disk>,
    pub range: Range<u64>,
    /// Kept open while the read is in flight.
    pub file: Option<Arc<SwapFile>>,
    pub started: Time,
    /// Later than `started` only on a modelled disk.
    pub not_before: Time,
}

impl Request {
    pub fn len(&self) -> usize {
        usize::try_from(self.range.end - self.range.start).unwrap_or(usize::MAX)
    }

    fn range_with(&self, extent: Extent) -> Range<u64> {
        let bytes = self.disk.widen(extent.bytes());
        self.range.start.min(bytes.start)..self.range.end.max(bytes.end)
    }
}

impl Load {
    pub fn in_ram(wanted: Vec<Wanted>, is_demand: bool) -> Self {
        Self {
            wanted,
            request: None,
            is_demand,
            is_awaited: is_demand,
        }
    }

    /// Whether `next` is worth reading in the same request.
    pub fn can_take(&self, next: &Wanted) -> bool {
        let (Some(request), Some((disk, extent))) = (&self.request, next.on_disk()) else {
            return false;
        };
        let bytes = request.disk.widen(extent.bytes());
        let Range { start, end } = request.range_with(extent);
        let max_gap = if request.disk.is_hdd() {
            MAX_REQUEST_BYTES as u64
        } else {
            MAX_GAP_BYTES
        };
        disk == request.disk.id
            && self.wanted.len() < MAX_LOAD_PAGES
            && bytes.start <= request.range.end + max_gap
            && request.range.start <= bytes.end + max_gap
            && end - start <= MAX_REQUEST_BYTES as u64
    }

    pub fn take(&mut self, next: Wanted) {
        if let (Some(request), Some((_, extent))) = (&mut self.request, next.on_disk()) {
            request.range = request.range_with(extent);
        }
        self.wanted.push(next);
    }
}
