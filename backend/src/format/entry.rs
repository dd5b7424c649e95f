//! How the page map writes down where a stored page is.

use ebb_policy::log::Extent;
use ebb_policy::packing::Slot;
use ebb_policy::store::{Codec, DiskId, Entry, Place, RemoteId, ShareId, Version};
use ebb_policy::{PAGE_BYTES, Page};

pub const SECTOR_BYTES: usize = 512;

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

/// The word, which is never zero, and the half-word beside it.
pub fn encode(entry: Entry) -> (u64, u32) {
    let (place, codec, checksum) = match entry {
        Entry::Filled(word) => {
            let [low, high]: [u32; 2] = bytemuck::cast(word);
            return (KIND.put(FILLED) | OFFSET.put(low), high);
        }
        Entry::Shared {
            share,
            record,
            checksum,
        } => {
            return (
                KIND.put(SHARED) | DISK.put(share.0) | OFFSET.put(record.0),
                checksum,
            );
        }
        Entry::Record {
            place,
            codec,
            checksum,
        } => (place, codec as u8, checksum),
        Entry::Delta { place, checksum } => (place, DELTA, checksum),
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
pub fn decode(word: u64, half: u32) -> Option<Entry> {
    let offset = OFFSET.get(word);
    let len = u16::try_from(LEN.get(word)).ok()?;
    let place = match KIND.get(word) {
        FILLED => {
            return Some(Entry::Filled(bytemuck::cast([
                u32::try_from(offset).ok()?,
                half,
            ])));
        }
        SHARED => {
            return Some(Entry::Shared {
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
    let mut codecs = [Codec::None, Codec::Lz4, Codec::Zstd].into_iter();
    let entry = match codecs.find(|codec| *codec as u64 == CODEC.get(word)) {
        Some(codec) => Entry::Record {
            place,
            codec,
            checksum,
        },
        None => place.extent().map(|_| Entry::Delta { place, checksum })?,
    };
    (1..=PAGE_BYTES).contains(&len.into()).then_some(entry)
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
        assert_eq!(decode(0, 7), None);
        assert_eq!(
            decode(0x2000_0000_0000_00AB, 7),
            Some(Entry::Filled(0x7_0000_00AB))
        );
        assert_eq!(
            decode(0x4023_2100_0000_1234, 7),
            record(Place::Pool(slot), Codec::Lz4)
        );
        assert_eq!(
            decode(0x6190_0000_0000_0010, 7),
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
        assert_eq!(decode(0xA180_0000_0000_1234, 7), Some(shared));
        let place = Place::Disk(
            DiskId(3),
            Extent {
                offset: 0x2000,
                len: 128,
            },
        );
        assert_eq!(
            decode(0x61E0_8000_0000_0010, 7),
            Some(Entry::Delta { place, checksum })
        );
        assert_eq!(
            decode(0x4060_8000_0000_0010, 7),
            None,
            "a delta in the pool"
        );
    }

    proptest! {
        #[test]
        fn whatever_decodes_encodes_to_the_same_entry(word: u64, half: u32) {
            for entry in decode(word, half).into_iter().chain([Entry::Filled(word)]) {
                let (word, half) = encode(entry);
                prop_assert_eq!(decode(word, half), Some(entry));
            }
        }
    }
}
