//! A page to read, and the record or the two that it comes from.

use std::sync::Arc;

use ebb_policy::Page;
use ebb_policy::log::Extent;
use ebb_policy::pager::PageMap;
use parking_lot::Mutex;

use crate::format::entry::{DiskId, Entry, Place, TierId};
use crate::store::dedup::{Lease, SharedStore};
use crate::store::{Address, Error, PageTable, Role};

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
    /// The store that has its record, unless the VM has.
    pub store: Option<Arc<SharedStore>>,
    lease: Option<Arc<Lease>>,
    /// A delta's base, until that is read by itself.
    base: Option<Entry>,
    pub(super) meeting: Option<Arc<Meeting>>,
}

impl Wanted {
    pub fn new(table: &PageTable, page: Page) -> Self {
        match table.entry(page).expect("a loading page keeps its entry") {
            Entry::Shared {
                share,
                record,
                checksum,
            } => {
                let store = table.shares().store(share).expect("its store is joined");
                Self::leased(page, store.lease(record), checksum)
            }
            entry @ Entry::Delta { .. } => Self {
                base: table.base(page),
                ..Self::private(page, entry)
            },
            entry => Self {
                replica: table.replica(page),
                ..Self::private(page, entry)
            },
        }
    }

    /// One of the VM's own whole records, or a same-filled page.
    pub fn private(page: Page, entry: Entry) -> Self {
        Self {
            page,
            entry,
            replica: None,
            store: None,
            lease: None,
            base: None,
            meeting: None,
        }
    }

    /// A shared record, as the page of its store that it is.
    pub fn shared(lease: Lease) -> Self {
        let checksum = lease.entry.checksum().unwrap_or_default();
        Self::leased(lease.record, lease, checksum)
    }

    fn leased(page: Page, lease: Lease, checksum: u32) -> Self {
        let entry = match lease.entry {
            Entry::Record { place, codec, .. } => Entry::Record {
                place,
                codec,
                checksum,
            },
            other => other,
        };
        Self {
            replica: lease.replica,
            store: Some(Arc::clone(&lease.store)),
            lease: Some(Arc::new(lease)),
            ..Self::private(page, entry)
        }
    }

    /// For a page of a shared store's own table, whose `writing` the caller holds.
    pub fn owned_by(self, store: Option<Arc<SharedStore>>) -> Self {
        Self {
            store: self.store.or(store),
            ..self
        }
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
            ..Self::private(self.page, base)
        })
    }

    /// What the record's owner knows it as.
    pub(super) fn name(&self) -> Page {
        self.lease.as_ref().map_or(self.page, |it| it.record)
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
            self.store.as_ref().map(|it| it.tiers.owner.serial),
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
