//! Turns a page into a record and back.

use std::io;

use ebb_policy::PAGE_BYTES;

use crate::config::Codec;
use crate::format::entry::SECTOR_BYTES;

/// A record that saves less than a sector is not worth decompressing.
const MAX_COMPRESSED_BYTES: usize = PAGE_BYTES - SECTOR_BYTES;

const ZSTD_LEVEL: i32 = 1;

/// The word that `content` repeats, if it is all one word.
pub fn filling(content: &[u8]) -> Option<u64> {
    let (first, rest) = content.split_first_chunk()?;
    (*rest == content[..rest.len()]).then_some(u64::from_ne_bytes(*first))
}

pub fn fill(word: u64, content: &mut [u8]) {
    content.as_chunks_mut().0.fill(word.to_ne_bytes());
}

/// One thread's codecs. Zstd's state is large, so it is made on first use.
#[derive(Default)]
pub struct Coder {
    compressor: Option<zstd::bulk::Compressor<'static>>,
    decompressor: Option<zstd::bulk::Decompressor<'static>>,
}

impl Coder {
    /// Writes the record for `content` to the start of `record`. Returns its length, if it is worth having.
    pub fn compress(&mut self, codec: Codec, content: &[u8], record: &mut [u8]) -> Option<usize> {
        let room = &mut record[..MAX_COMPRESSED_BYTES];
        match codec {
            Codec::None => None,
            Codec::Lz4 => lz4::block::compress_to_buffer(content, None, false, room).ok(),
            Codec::Zstd => self.zstd_encode(content, room).ok(),
        }
    }

    /// The same, with the page as it is for one that is not. Returns the record's codec too.
    pub fn encode(&mut self, codec: Codec, content: &[u8], record: &mut [u8]) -> (Codec, usize) {
        self.compress(codec, content, record)
            .map(|len| (codec, len))
            .unwrap_or_else(|| {
                record[..PAGE_BYTES].copy_from_slice(content);
                (Codec::None, PAGE_BYTES)
            })
    }

    /// Whether `record` was a whole page, which is then in `content`.
    pub fn decode(&mut self, codec: Codec, record: &[u8], content: &mut [u8]) -> bool {
        let len = match codec {
            Codec::None if record.len() == content.len() => {
                content.copy_from_slice(record);
                return true;
            }
            Codec::None => return false,
            Codec::Lz4 => {
                lz4::block::decompress_to_buffer(record, content.len().try_into().ok(), content)
            }
            Codec::Zstd => self
                .decompressor
                .get_or_insert_default()
                .decompress_to_buffer(record, content),
        };
        len.is_ok_and(|len| len == PAGE_BYTES)
    }

    fn zstd_encode(&mut self, content: &[u8], record: &mut [u8]) -> io::Result<usize> {
        let compressor = match &mut self.compressor {
            Some(compressor) => compressor,
            none => none.insert(zstd::bulk::Compressor::new(ZSTD_LEVEL)?),
        };
        compressor.compress_to_buffer(content, record)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    const CODECS: [Codec; 3] = [Codec::None, Codec::Lz4, Codec::Zstd];

    #[test]
    fn one_odd_byte_anywhere_is_no_filling() {
        let mut page = [0; PAGE_BYTES];
        fill(0x0102_0304_0506_0708, &mut page);
        assert_eq!(filling(&page), Some(0x0102_0304_0506_0708));
        for at in 0..PAGE_BYTES {
            page[at] ^= 0x80;
            assert_eq!(filling(&page), None, "byte {at}");
            page[at] ^= 0x80;
        }
    }

    proptest! {
        #[test]
        fn pages_come_back_whole(noise in vec(any::<u8>(), 1..=PAGE_BYTES)) {
            let page: Vec<u8> = noise.iter().copied().cycle().take(PAGE_BYTES).collect();
            let (mut coder, mut record, mut back) = (Coder::default(), [0; PAGE_BYTES], [0; PAGE_BYTES]);
            for codec in CODECS {
                let (used, len) = coder.encode(codec, &page, &mut record);
                prop_assert!(coder.decode(used, &record[..len], &mut back));
                prop_assert_eq!(&back[..], &page[..]);
                prop_assert!(!coder.decode(used, &record[..len - 1], &mut back));
            }
        }
    }
}
