//! Where a stored page is.

use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};

use crate::log::Extent;
use crate::packing::Slot;
use crate::{Page, Tier};

/// How a record is compressed. The numbers are part of the page map's format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Codec {
    /// Not at all.
    None = 0,
    /// Fast.
    Lz4 = 1,
    /// Smaller, and several times slower.
    Zstd = 2,
}

/// A swap file's number in the state folder's table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, Hash)]
pub struct DiskId(pub u8);

impl DiskId {
    pub const COUNT: u8 = 64;
}

/// A remote's number in the state folder's table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, Hash)]
pub struct RemoteId(pub u8);

impl RemoteId {
    pub const COUNT: u8 = DiskId::COUNT;
}

/// A shared store's number among those of one VM.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, Hash)]
pub struct ShareId(pub u8);

impl ShareId {
    pub const COUNT: u8 = DiskId::COUNT;
}

/// One write to one remote, which tells its values from all that the same pages had before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version(NonZeroU64);

impl Version {
    const NUMBER_MASK: u64 = (1 << 40) - 1;

    /// Only the low 40 bits of `number` count.
    pub fn new(remote: RemoteId, number: u64) -> Self {
        Self(NonZeroU64::MIN | u64::from(remote.0) << 56 | (number & Self::NUMBER_MASK) << 1)
    }

    pub fn remote(self) -> RemoteId {
        RemoteId(self.0.get().to_be_bytes()[0])
    }

    pub fn number(self) -> u64 {
        self.0.get() >> 1 & Self::NUMBER_MASK
    }

    /// How many writes there have been since, if the last had the number `latest`.
    pub fn age(self, latest: u64) -> u64 {
        latest.wrapping_sub(self.number()) & Self::NUMBER_MASK
    }
}

/// Which tier a place is in. That also says how the tier addresses its records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum TierId {
    Pool,
    Disk(DiskId),
    Remote(RemoteId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Place {
    Pool(Slot),
    Disk(DiskId, Extent),
    /// With the record's length.
    Remote(Version, u16),
}

impl Place {
    pub fn tier_id(self) -> TierId {
        match self {
            Self::Pool(_) => TierId::Pool,
            Self::Disk(disk, _) => TierId::Disk(disk),
            Self::Remote(version, _) => TierId::Remote(version.remote()),
        }
    }

    pub fn extent(self) -> Option<Extent> {
        match self {
            Self::Disk(_, extent) => Some(extent),
            _ => None,
        }
    }

    pub fn version(self) -> Option<Version> {
        match self {
            Self::Remote(version, _) => Some(version),
            _ => None,
        }
    }

    /// The record's length in bytes.
    #[expect(clippy::len_without_is_empty, reason = "no record is empty")]
    pub fn len(self) -> u16 {
        match self {
            Self::Pool(slot) => slot.len,
            Self::Disk(_, extent) => extent.len,
            Self::Remote(_, len) => len,
        }
    }

    /// Whether both start at the same byte. A log knows lengths only to a sector.
    pub(super) fn starts_at(self, other: Self) -> bool {
        match (self, other) {
            (Self::Disk(a, this), Self::Disk(b, that)) => (a, this.offset) == (b, that.offset),
            _ => self == other,
        }
    }
}

/// What the page map knows of one stored page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Entry {
    /// The page is this word, repeated.
    Filled(u64),
    Record {
        place: Place,
        codec: Codec,
        /// Of the page as the guest sees it, so that moving the record leaves it alone.
        checksum: u32,
    },
    /// The page's changes against its base. It is on a disk.
    Delta { place: Place, checksum: u32 },
    /// A reference to a record of a shared store.
    Shared {
        share: ShareId,
        record: Page,
        checksum: u32,
    },
}

impl Entry {
    pub fn place(self) -> Option<Place> {
        match self {
            Self::Filled(_) | Self::Shared { .. } => None,
            Self::Record { place, .. } | Self::Delta { place, .. } => Some(place),
        }
    }

    pub fn checksum(self) -> Option<u32> {
        match self {
            Self::Filled(_) => None,
            Self::Record { checksum, .. }
            | Self::Delta { checksum, .. }
            | Self::Shared { checksum, .. } => Some(checksum),
        }
    }

    /// The codec of a whole record.
    pub fn codec(self) -> Option<Codec> {
        match self {
            Self::Record { codec, .. } => Some(codec),
            _ => None,
        }
    }

    /// The tier that serves it, given each disk's. It must be no reference.
    pub(super) fn tier(self, of_disk: impl FnOnce(DiskId) -> Tier) -> Tier {
        match self.place() {
            None => Tier::Filled,
            Some(Place::Pool(_)) => Tier::Pool,
            Some(Place::Disk(disk, _)) => of_disk(disk),
            Some(Place::Remote(..)) => Tier::Remote,
        }
    }
}

/// What losing a record would cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Role {
    /// Time: a disk has the page too.
    Replica,
    /// The page.
    Primary,
}

/// Names one record of an owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    pub page: Page,
    pub place: Place,
    pub role: Role,
}

impl Address {
    /// The record that a page's entry names.
    pub fn primary(page: Page, place: Place) -> Self {
        let role = Role::Primary;
        Self { page, place, role }
    }

    pub fn replica(page: Page, place: Place) -> Self {
        let role = Role::Replica;
        Self { page, place, role }
    }
}
