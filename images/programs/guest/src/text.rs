//! The text of a record: words, with a number now and then.

use alloc::vec::Vec;
use core::ops::Range;

use crate::order::{Random, scramble};

const WORDS: &str = "\
    the of and to in for with on at from by was is not has will order customer account payment invoice \
    delivery shipped pending returned address street avenue station market harbour north south east west \
    morning evening monday friday january october express standard priority package pallet container \
    warehouse supplier discount balance credit refund received requested confirmed cancelled damaged \
    replaced inspected signed called message please contact before after between number reference quantity \
    weight price total small large green yellow silver wooden steel cotton table chair window bottle cable \
    battery engine filter garden kitchen office school bridge river mountain village city district floor \
    entrance driver manager service support warranty contract renewal annual monthly overdue urgent \
    complete partial original special regular second third final notice review comment schedule";
/// A word is copied as this many bytes, of which the next word overwrites the surplus.
const SLOT_BYTES: usize = 16;
/// One token in this many is a number.
const NUMBER_ODDS: u8 = 16;
const NUMBER_DIGITS: usize = 6;

pub struct Texts {
    seed: u64,
    lengths: Range<u64>,
    /// Each word with its space, and the length of both.
    words: Vec<([u8; SLOT_BYTES], usize)>,
    buffer: Vec<u8>,
}

impl Texts {
    pub fn new(seed: u64, lengths: Range<u64>) -> Self {
        let slot = |word: &str| {
            let mut slot = [b' '; SLOT_BYTES];
            slot[..word.len()].copy_from_slice(word.as_bytes());
            (slot, word.len() + 1)
        };
        Self {
            seed: scramble(seed),
            words: WORDS.split(' ').map(slot).collect(),
            buffer: (0..lengths.end + SLOT_BYTES as u64).map(|_| 0).collect(),
            lengths,
        }
    }

    /// All versions of a record have the same length.
    pub fn of(&mut self, id: u32, version: u8) -> &[u8] {
        let key = self.seed ^ u64::from(id) << 8;
        let spread = self.lengths.end - self.lengths.start;
        let length = self.lengths.start + Random::new(!key).below(spread);
        let length = usize::try_from(length).expect("texts are short");
        let mut random = Random::new(key ^ u64::from(version));
        let mut end = 0;
        while end < length {
            let [kind, choice, digits @ ..] = random.word().to_le_bytes();
            let slot = &mut self.buffer[end..][..SLOT_BYTES];
            if kind.is_multiple_of(NUMBER_ODDS) {
                slot[..NUMBER_DIGITS].copy_from_slice(&digits.map(|digit| b'0' + digit % 10));
                slot[NUMBER_DIGITS] = b' ';
                end += NUMBER_DIGITS + 1;
            } else {
                let (word, bytes) = &self.words[usize::from(choice) * self.words.len() / 256];
                slot.copy_from_slice(word);
                end += bytes;
            }
        }
        &self.buffer[..length]
    }

    pub fn matches(&mut self, id: u32, version: u8, found: &[u8]) -> bool {
        let expected = self.of(id, version);
        // This is vectorised, while the guest's `memcmp` takes a byte at a time.
        let pairs = expected.iter().zip(found);
        expected.len() == found.len() && pairs.fold(0, |bits, (a, b)| bits | a ^ b) == 0
    }
}
