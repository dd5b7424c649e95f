//! A page to read, and the record or the two that it comes from.

use std::sync::Arc;

use ebb_policy::Page;
use ebb_policy::log::Extent;
use ebb_policy::store::{DiskId, Entry, Lease, Place, TierId};
use parking_lot::Mutex;

use crate::store::{Address, Error, OwnerTiers, Records, Role, SharedStore, Source};

/// Where the first of a delta and its base to arrive waits for the other.
pub(super) type Meeting = Mutex<Option<Result<(Entry, Box<[u8]>), Error>>>;

/// A page whose records stay in their places while it is read, or whose result counts only if they have.
#[derive(Clone)]
pub struct Wanted {
    pub page: Page,
    /// Never a reference: that has been followed. Its checksum is the page's.
    pub(super) entry: Entry,
    /// For as long as that is to be tried.
    pub replica: Option<Address>,
    lease: Option<Arc<Lease<OwnerTiers>>>,
    /// A delta's base, until that is read by itself.
    base: Option<Entry>,
    pub(super) meeting: Option<Arc<Meeting>>,
}

impl From<Source> for Wanted {
    fn from(source: Source) -> Self {
        Self {
            page: source.page,
            entry: source.entry,
            replica: source.replica,
            lease: source.lease,
            base: source.base,
            meeting: None,
        }
    }
}

impl Wanted {
    pub fn new(records: &Records, page: Page) -> Self {
        records
            .source(page)
            .expect("a loading page keeps its entry")
            .into()
    }

    /// The store that has its record, unless the VM has.
    pub fn store(&self) -> Option<&SharedStore> {
        self.lease.as_ref().map(|lease| &**lease.store())
    }

    pub(super) fn has_base(&self) -> bool {
        self.base.is_some()
    }

    /// Makes a delta's base a read of its own, which is then started along with the delta's.
    pub(super) fn split(&mut self) -> Option<Self> {
        let base = self.base.take()?;
        self.meeting = Some(Arc::default());
        Some(Self {
            meeting: self.meeting.clone(),
            ..Source::private(self.page, base).into()
        })
    }

    /// What the record's owner knows it as.
    pub(super) fn name(&self) -> Page {
        self.lease.as_ref().map_or(self.page, |it| it.record())
    }

    /// The record to try first.
    pub(super) fn source(&self) -> Option<Address> {
        self.replica
            .or_else(|| Some(Address::primary(self.name(), self.entry.place()?)))
    }

    /// Pages with the same route can be read together. A remote's values go by their owner.
    pub(super) fn route(&self) -> Option<(TierId, Role, Option<u64>)> {
        let (source, owner) = (
            self.source()?,
            self.store().map(|it| it.space().owner.serial),
        );
        let owner = owner.filter(|_| source.place.version().is_some());
        Some((source.place.tier_id(), source.role, owner))
    }

    pub(super) fn on_disk(&self) -> Option<(DiskId, Extent)> {
        match self.entry.place()? {
            Place::Disk(disk, extent) => Some((disk, extent)),
            Place::Pool(_) | Place::Remote(..) => None,
        }
    }
}
