//! Times the codecs on pages that compress about as well as a Linux guest's.

use std::io;
use std::time::{Duration, Instant};

use ebb_policy::PAGE_BYTES;
use fastrand::Rng;

use super::median;
use crate::config::Codec;
use crate::store::codec::Coder;

/// Each is decoded once, since a processor learns the branches of a page that repeats.
const PAGES: u64 = 15;

pub fn time(codec: Codec) -> io::Result<Duration> {
    let (mut coder, mut record, mut page) = (Coder::default(), [0; PAGE_BYTES], [0; PAGE_BYTES]);
    let mut times = Vec::new();
    for seed in 0..PAGES {
        let (used, len) = coder.encode(codec, &typical_page(seed), &mut record);
        let start = Instant::now();
        if used != codec || !coder.decode(codec, &record[..len], &mut page) {
            return Err(io::Error::other(format!("{codec:?} fails on a page")));
        }
        times.push(start.elapsed());
    }
    Ok(median(times))
}

/// A piece of a heap: zeros, pointers, small numbers and text.
pub fn typical_page(seed: u64) -> [u8; PAGE_BYTES] {
    let (mut random, mut page) = (Rng::with_seed(seed), [0; PAGE_BYTES]);
    for word in page.as_chunks_mut().0 {
        *word = match random.u8(..8) {
            0..3 => [0; 8],
            3..5 => (0x7f3a_5c00_0000 + 16 * random.u64(..1 << 12)).to_le_bytes(),
            5 => random.u64(..256).to_le_bytes(),
            _ => std::array::from_fn(|_| random.u8(b'a'..=b'z')),
        };
    }
    page
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pages of real Linux guests shrink 1.9 times with LZ4, and 2.5 times with zstd.
    #[test]
    fn a_typical_page_shrinks_about_as_much_as_a_real_one() {
        for (codec, real_len) in [(Codec::Lz4, 2190_usize), (Codec::Zstd, 1625)] {
            let (_, len) = Coder::default().encode(codec, &typical_page(0), &mut [0; PAGE_BYTES]);
            assert!(len.abs_diff(real_len) < real_len / 5, "{codec:?}: {len}");
        }
    }
}
