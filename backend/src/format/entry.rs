//! Where a stored page is, and how the page map writes that down.

use std::num::NonZeroU64;

use ebb_policy::log::Extent;
use ebb_policy::packing::Slot;
use ebb_policy::{PAGE_BYTES, Page, Tier};
use serde::{Deserialize, Serialize};

use crate::config::Codec;

pub const SECTOR_BYTES: usize = 512;

/// A swap file's number in the state folder's table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DiskId(pub u8);

impl DiskId {
    pub const COUNT: u8 = 1 << DISK.bits;
}

/// A remote's number in the state folder's table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RemoteId(pub u8);

impl RemoteId {
    pub const COUNT: u8 = DiskId::COUNT;
}

/// A shared store's number in one VM's record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShareId(pub u8);

impl ShareId {
    pub const COUNT: u8 = DiskId::COUNT;
}

/// One write to one remote, which tells its values from all that the same pages had before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(NonZeroU64);

impl Version {
    /// Only the low 40 bits of `number` count.
    pub fn new(remote: RemoteId, number: u64) -> Self {
        let word = DISK.put(remote.0) | OFFSET.get(number);
        Self(NonZeroU64::new(1 << KIND.shift).unwrap_or(NonZeroU64::MIN) | word)
    }

    pub fn remote(self) -> RemoteId {
        RemoteId(u8::try_from(DISK.get(self.0.get())).unwrap_or(0))
    }

    pub fn number(self) -> u64 {
        OFFSET.get(self.0.get())
    }

    /// How many writes there have been since, if the last had the number `latest`.
    pub fn age(self, latest: u64) -> u64 {
        OFFSET.get(latest.wrapping_sub(self.number()))
    }
}

/// Which tier a place is in. That also says how the tier addresses its records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TierId {
    Pool,
    Disk(DiskId),
    Remote(RemoteId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    pub fn len(self) -> u16 {
        match self {
            Self::Pool(slot) => slot.len,
            Self::Disk(_, extent) => extent.len,
            Self::Remote(_, len) => len,
        }
    }
}

/// What the page map knows of one stored page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

/// Some bits of an entry's word.
struct Field {
    shift: u32,
    bits: u32,
}

const KIND: Field = Field { shift: 61, bits: 3 };
const DISK: Field = Field { shift: 55, bits: 6 };
const CODEC: Field = Field { shift: 53, bits: 2 };
const LEN: Field = Field {
    shift: 40,
    bits: 13,
};
/// In bytes for the pool, in sectors for a disk, a version for a remote, and a shared record's
/// number. A filled page has its word's low half here.
const OFFSET: Field = Field { shift: 0, bits: 40 };

const FILLED: u64 = 1;
const IN_POOL: u64 = 2;
const ON_DISK: u64 = 3;
const REMOTE: u64 = 4;
const SHARED: u64 = 5;

/// Stands in the place of a codec.
const DELTA: u8 = 3;

impl Field {
    fn put(&self, value: impl Into<u64>) -> u64 {
        let value = value.into();
        assert!(value >> self.bits == 0, "{value} does not fit its field");
        value << self.shift
    }

    fn get(&self, word: u64) -> u64 {
        word >> self.shift & ((1 << self.bits) - 1)
    }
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

    /// The tier that serves it, given each disk's. It must be no reference.
    pub fn tier(self, of_disk: impl FnOnce(DiskId) -> Tier) -> Tier {
        match self.place() {
            None => Tier::Filled,
            Some(Place::Pool(_)) => Tier::Pool,
            Some(Place::Disk(disk, _)) => of_disk(disk),
            Some(Place::Remote(..)) => Tier::Remote,
        }
    }

    /// The word, which is never zero, and the half-word beside it.
    pub fn encode(self) -> (u64, u32) {
        let (place, codec, checksum) = match self {
            Self::Filled(word) => {
                let [low, high]: [u32; 2] = bytemuck::cast(word);
                return (KIND.put(FILLED) | OFFSET.put(low), high);
            }
            Self::Shared {
                share,
                record,
                checksum,
            } => {
                return (
                    KIND.put(SHARED) | DISK.put(share.0) | OFFSET.put(record.0),
                    checksum,
                );
            }
            Self::Record {
                place,
                codec,
                checksum,
            } => (place, codec as u8, checksum),
            Self::Delta { place, checksum } => (place, DELTA, checksum),
        };
        let location = match place {
            Place::Pool(slot) => KIND.put(IN_POOL) | OFFSET.put(slot.offset),
            Place::Remote(version, _) => {
                KIND.put(REMOTE) | DISK.put(version.remote().0) | OFFSET.put(version.number())
            }
            Place::Disk(disk, extent) => {
                let sector = extent.offset / SECTOR_BYTES as u64;
                KIND.put(ON_DISK) | DISK.put(disk.0) | OFFSET.put(sector)
            }
        };
        (location | CODEC.put(codec) | LEN.put(place.len()), checksum)
    }

    /// `None` for an empty entry, and for one that no version of this format writes.
    pub fn decode(word: u64, half: u32) -> Option<Self> {
        let offset = OFFSET.get(word);
        let len = u16::try_from(LEN.get(word)).ok()?;
        let place = match KIND.get(word) {
            FILLED => {
                return Some(Self::Filled(bytemuck::cast([
                    u32::try_from(offset).ok()?,
                    half,
                ])));
            }
            SHARED => {
                return Some(Self::Shared {
                    share: ShareId(u8::try_from(DISK.get(word)).ok()?),
                    record: Page(u32::try_from(offset).ok()?),
                    checksum: half,
                });
            }
            IN_POOL => Place::Pool(Slot { offset, len }),
            REMOTE => Place::Remote(
                Version::new(RemoteId(u8::try_from(DISK.get(word)).ok()?), offset),
                len,
            ),
            ON_DISK => {
                let offset = offset * SECTOR_BYTES as u64;
                Place::Disk(
                    DiskId(u8::try_from(DISK.get(word)).ok()?),
                    Extent { offset, len },
                )
            }
            _ => return None,
        };
        let checksum = half;
        let entry = match Codec::from_number(CODEC.get(word)) {
            Some(codec) => Self::Record {
                place,
                codec,
                checksum,
            },
            None => place.extent().map(|_| Self::Delta { place, checksum })?,
        };
        (1..=PAGE_BYTES).contains(&len.into()).then_some(entry)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_first_format_still_reads() {
        let record = |place, codec| {
            Some(Entry::Record {
                place,
                codec,
                checksum: 7,
            })
        };
        let slot = Slot {
            offset: 0x1234,
            len: 0x321,
        };
        let extent = Extent {
            offset: 0x2000,
            len: 4096,
        };
        assert_eq!(Entry::decode(0, 7), None);
        assert_eq!(
            Entry::decode(0x2000_0000_0000_00AB, 7),
            Some(Entry::Filled(0x7_0000_00AB))
        );
        assert_eq!(
            Entry::decode(0x4023_2100_0000_1234, 7),
            record(Place::Pool(slot), Codec::Lz4)
        );
        assert_eq!(
            Entry::decode(0x6190_0000_0000_0010, 7),
            record(Place::Disk(DiskId(3), extent), Codec::None)
        );
    }

    #[test]
    fn the_second_format_still_reads() {
        let (share, record, checksum) = (ShareId(3), Page(0x1234), 7);
        let shared = Entry::Shared {
            share,
            record,
            checksum,
        };
        assert_eq!(Entry::decode(0xA180_0000_0000_1234, 7), Some(shared));
        let place = Place::Disk(
            DiskId(3),
            Extent {
                offset: 0x2000,
                len: 128,
            },
        );
        assert_eq!(
            Entry::decode(0x61E0_8000_0000_0010, 7),
            Some(Entry::Delta { place, checksum })
        );
        assert_eq!(
            Entry::decode(0x4060_8000_0000_0010, 7),
            None,
            "a delta in the pool"
        );
    }

    proptest! {
        #[test]
        fn whatever_decodes_encodes_to_the_same_entry(word: u64, half: u32) {
            for entry in Entry::decode(word, half).into_iter().chain([Entry::Filled(word)]) {
                let (word, half) = entry.encode();
                prop_assert_eq!(Entry::decode(word, half), Some(entry));
            }
        }
    }
}
