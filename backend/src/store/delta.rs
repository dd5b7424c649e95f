//! The changes of a page against its *base*, an older record of the same page.
//!
//! After the object-level writes of "Fine-Grained Data Management for DRAM/SSD Hybrid Main Memory
//! Architecture". The host cannot see a guest's objects, so the unit here is the 8-byte word. A delta
//! is a bit for each word of the page, followed by the words whose bits are set.

use ebb_policy::PAGE_BYTES;

const WORD_BYTES: usize = 8;
const BITMAP_BYTES: usize = PAGE_BYTES / WORD_BYTES / 8;

/// Writes the delta to the start of `delta`, and returns its length. `None` if it does not fit.
pub fn encode(base: &[u8], content: &[u8], delta: &mut [u8]) -> Option<usize> {
    let (bitmap, words) = delta.split_first_chunk_mut::<BITMAP_BYTES>()?;
    let (mut room, mut len) = (
        words.as_chunks_mut::<WORD_BYTES>().0.iter_mut(),
        BITMAP_BYTES,
    );
    bitmap.fill(0);
    let pairs = base
        .as_chunks::<WORD_BYTES>()
        .0
        .iter()
        .zip(content.as_chunks().0);
    for (at, (_, new)) in pairs.enumerate().filter(|(_, (old, new))| old != new) {
        bitmap[at / 8] |= 1 << (at % 8);
        *room.next()? = *new;
        len += WORD_BYTES;
    }
    Some(len)
}

/// Turns a base into the page. Returns whether `delta` was well formed.
pub fn apply(delta: &[u8], content: &mut [u8]) -> bool {
    let Some((bitmap, words)) = delta.split_first_chunk::<BITMAP_BYTES>() else {
        return false;
    };
    let count: u32 = bitmap.iter().map(|byte| byte.count_ones()).sum();
    let old = content
        .as_chunks_mut::<WORD_BYTES>()
        .0
        .iter_mut()
        .enumerate();
    let changed = old.filter(|(at, _)| bitmap[at / 8] >> (at % 8) & 1 == 1);
    (changed.zip(words.as_chunks().0)).for_each(|((_, old), new)| *old = *new);
    words.len() == count as usize * WORD_BYTES
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn changes_come_back_or_do_not_fit(seed: u64, changes in vec((0..PAGE_BYTES, 1..=255_u8), 0..120)) {
            let (mut base, mut delta) = ([0; PAGE_BYTES], [0xee; 512]);
            fastrand::Rng::with_seed(seed).fill(&mut base);
            let mut page = base;
            changes.iter().for_each(|(at, bits)| page[*at] ^= bits);
            let words = base.chunks(8).zip(page.chunks(8)).filter(|(a, b)| a != b).count();
            let len = encode(&base, &page, &mut delta);
            prop_assert_eq!(len, (words <= 56).then_some(64 + 8 * words));
            if let Some(len) = len {
                prop_assert!(!apply(&delta[..len - 1], &mut base.clone()));
                prop_assert!(apply(&delta[..len], &mut base));
                prop_assert_eq!(base, page);
            }
        }
    }

    #[test]
    fn the_format_stays() {
        let (mut page, mut delta) = ([0; PAGE_BYTES], [0; 512]);
        page[9 * 8 + 1] = 7;
        assert_eq!(encode(&[0; PAGE_BYTES], &page, &mut delta), Some(72));
        assert_eq!(
            (delta[1], &delta[64..72]),
            (2, &[0, 7, 0, 0, 0, 0, 0, 0][..])
        );
    }
}
