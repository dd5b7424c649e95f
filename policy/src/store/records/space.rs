//! What a set of records needs of the page map's file and of the tiers. No method may wait for a device.

use crate::packing::Slot;
use crate::store::{Address, DiskId, Entry};
use crate::{Page, Tier};

/// One part of a page map.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Part {
    Entries,
    Bases,
}

/// A page map. Each change is atomic, and outlives the daemon.
pub trait MapFile {
    /// Records are numbered like pages, below this.
    const MAX_PAGES: u32 = 1 << 30;

    fn get(&self, part: Part, page: Page) -> Option<Entry>;

    /// Makes room for an entry. Returns whether there is some.
    fn reserve(&mut self, part: Part, page: Page) -> bool;

    /// Sets an entry that has room. One that exists keeps its checksum.
    fn set(&mut self, part: Part, page: Page, entry: Entry);

    fn clear(&mut self, part: Part, page: Page);

    /// The pages from `first` on that have entries, in order.
    fn pages_from(&self, part: Part, first: Page) -> impl Iterator<Item = Page>;
}

/// The tiers, as one owner sees them.
pub trait Space: Clone {
    type Map: MapFile;
    type Error: From<Damage>;

    fn kind_of(&self, disk: DiskId) -> Tier;

    fn free(&self, address: Address);

    /// Marks a record that an earlier daemon wrote as used.
    fn restore(&self, address: Address) -> Result<(), Self::Error>;

    /// Every record has been restored. These are the ones in the pool.
    fn end_restoring(&self, _live: Vec<Slot>) -> Result<(), Self::Error> {
        Ok(())
    }

    /// The RAM that the owner's pool takes.
    fn pool_frames(&self) -> u64;
}

/// Why a page map cannot be opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Damage {
    /// It refers to a shared record that is not there.
    UnknownShare,
    /// An entry lacks the record that it needs.
    Misplaced,
}
