//! Which pages are fetched together, and with which request.

use std::ops::Range;
use std::sync::Arc;

use ebb_policy::log::Extent;
use ebb_policy::pager::PageMap;
use ebb_policy::{Page, Time};

use crate::format::entry::{DiskId, Entry, Place, TierId};
use crate::store::tiers::disk::Disk;
use crate::store::tiers::disk::swap_file::SwapFile;
use crate::store::{Address, PageTable, Role};

/// The most pages in one load.
pub(super) const MAX_LOAD_PAGES: usize = 64;

const MAX_REQUEST_BYTES: usize = 256 << 10;

/// Reading this much dead space between two records is cheaper than a second request.
const MAX_GAP_BYTES: u64 = 16 << 10;

/// A page in the loading state, and its entry.
#[derive(Clone, Copy, Debug)]
pub struct Wanted {
    pub page: Page,
    pub(super) entry: Entry,
    /// For as long as that is to be tried.
    pub(super) replica: Option<Address>,
}

impl Wanted {
    pub fn new(table: &PageTable, page: Page) -> Self {
        Self {
            page,
            entry: table.entry(page).expect("a loading page keeps its entry"),
            replica: table.replica(page),
        }
    }

    /// The record to try first.
    pub(super) fn source(&self) -> Option<Address> {
        self.replica
            .or_else(|| Some(Address::primary(self.page, self.entry.place()?)))
    }

    /// Pages with the same route can be read together.
    pub(super) fn route(&self) -> Option<(TierId, Role)> {
        self.source().map(|it| (it.place.tier_id(), it.role))
    }

    pub(super) fn on_disk(&self) -> Option<(DiskId, Extent)> {
        match self.entry.place()? {
            Place::Disk(disk, extent) => Some((disk, extent)),
            Place::Pool(_) | Place::Remote(..) => None,
        }
    }
}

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
    pub fn in_ram(wanted: &[Wanted], is_demand: bool) -> Self {
        Self {
            wanted: wanted.to_vec(),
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
