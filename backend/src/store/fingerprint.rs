//! Tells whether two pages are equal, without having both at hand.
//!
//! POLYVAL is a universal hash. Under a random key that stays secret, as do the results, two pages that
//! differ get the same value with a chance of at most 2^-120, whatever a guest puts in them.

use std::io;

use ebb_policy::pager::Fingerprint;
use polyval::Polyval;
use polyval::universal_hash::UniversalHash;
use rustix::rand::{GetRandomFlags, getrandom};

use crate::sabotage::is_taken_out;

pub struct Fingerprinter(Polyval);

impl Fingerprinter {
    /// With a new key, so fingerprints do not outlive it.
    pub fn new() -> io::Result<Self> {
        let mut key = polyval::Key::default();
        getrandom(&mut key[..], GetRandomFlags::empty())?;
        Ok(Self(Polyval::new(&key)))
    }

    pub fn of(&self, content: &[u8]) -> Fingerprint {
        if is_taken_out!("compare") {
            return Fingerprint([0; 16]);
        }
        let mut hash = self.0.clone();
        hash.update_padded(content);
        Fingerprint(hash.finalize().into())
    }
}

#[cfg(test)]
mod tests {
    use ebb_policy::store::checksum;
    use ebb_policy::{PAGE_BYTES, Page};

    use super::*;

    #[test]
    fn any_changed_bit_shows() {
        let (fingerprinter, mut page) = (Fingerprinter::new().unwrap(), [0; PAGE_BYTES]);
        fastrand::fill(&mut page);
        let before = fingerprinter.of(&page);
        for at in 0..PAGE_BYTES {
            page[at] ^= 1 << (at % 8);
            assert_ne!(fingerprinter.of(&page), before, "byte {at}");
            page[at] ^= 1 << (at % 8);
        }
        assert_eq!(fingerprinter.of(&page), before);
        assert_ne!(Fingerprinter::new().unwrap().of(&page), before);
    }

    #[test]
    fn a_change_that_keeps_the_checksum_shows() {
        let (fingerprinter, before) = (Fingerprinter::new().unwrap(), [0; PAGE_BYTES]);
        let mut after = before;
        // The generator polynomial of CRC-32C.
        after[..8].copy_from_slice(&0x1_05EC_76F1_u64.to_le_bytes());
        assert_eq!(checksum(Page(1), &before), checksum(Page(1), &after));
        assert_ne!(fingerprinter.of(&before), fingerprinter.of(&after));
    }
}
