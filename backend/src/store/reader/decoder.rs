//! Turns the records of a load into pages, and verifies them.

use std::sync::Arc;

use ebb_policy::pager::Fingerprint;
use ebb_policy::{PAGE_BYTES, Page};

use super::{Data, Wanted};
use crate::format::entry::{Entry, Place};
use crate::sabotage::is_taken_out;
use crate::store::codec::{self, Coder};
use crate::store::tiers::disk::log::{record_in, sectors_of};
use crate::store::{Address, Error, Keys, VmTiers};
use crate::sys::buffer::Buffer;

/// A page of a [`Decoded`].
#[derive(Clone, Copy)]
pub struct DecodedPage {
    pub page: Page,
    /// Its place in the buffer, in pages.
    pub slot: usize,
    pub fingerprint: Option<Fingerprint>,
}

/// Pages that are ready to be installed, and those that cannot be.
pub struct Decoded {
    content: Buffer,
    pub pages: Vec<DecodedPage>,
    pub failed: Vec<(Page, Error)>,
}

impl Decoded {
    pub fn new(most_pages: usize) -> Self {
        Self {
            content: Buffer::new(most_pages * PAGE_BYTES),
            pages: Vec::new(),
            failed: Vec::new(),
        }
    }

    /// Makes it hold this one page.
    pub fn set_page(&mut self, page: Page, content: &[u8]) {
        self.content[..PAGE_BYTES].copy_from_slice(content);
        self.pages = vec![DecodedPage {
            page,
            slot: 0,
            fingerprint: None,
        }];
    }

    /// The content of `count` pages, from `first` on.
    pub fn content(&self, first: &DecodedPage, count: usize) -> &[u8] {
        &self.content[first.slot * PAGE_BYTES..][..count * PAGE_BYTES]
    }

    pub fn retain(&mut self, keeps: impl Fn(Page) -> bool) {
        self.pages.retain(|it| keeps(it.page));
        self.failed.retain(|(page, _)| keeps(*page));
    }
}

pub struct Decoder {
    tiers: VmTiers,
    keys: Arc<Keys>,
    coder: Coder,
    scratch: Box<[u8]>,
}

impl Decoder {
    pub fn new(tiers: &VmTiers, keys: &Arc<Keys>) -> Self {
        Self {
            tiers: tiers.clone(),
            keys: Arc::clone(keys),
            coder: Coder::default(),
            scratch: vec![0; PAGE_BYTES].into(),
        }
    }

    /// Replaces what `into` holds with some pages of a load.
    pub fn decode(&mut self, wanted: &[Wanted], data: &mut Data, into: &mut Decoded) {
        into.retain(|_| false);
        for (slot, &wanted) in wanted.iter().enumerate() {
            let content = &mut into.content[slot * PAGE_BYTES..][..PAGE_BYTES];
            match self.decode_page(wanted, data, content) {
                Ok(()) => into.pages.push(DecodedPage {
                    page: wanted.page,
                    slot,
                    fingerprint: None,
                }),
                Err(error) => into.failed.push((wanted.page, error)),
            }
        }
    }

    pub fn take_fingerprints(&self, decoded: &mut Decoded) {
        for page in &mut decoded.pages {
            let content = &decoded.content[page.slot * PAGE_BYTES..][..PAGE_BYTES];
            page.fingerprint = Some(self.keys.fingerprints.of(content));
        }
    }

    fn decode_page(
        &mut self,
        wanted: Wanted,
        data: &mut Data,
        content: &mut [u8],
    ) -> Result<(), Error> {
        let (page, coder) = (wanted.page, &mut self.coder);
        let (place, codec, checksum) = match wanted.entry {
            Entry::Filled(word) => {
                codec::fill(word, content);
                return Ok(());
            }
            Entry::Record {
                place,
                codec,
                checksum,
            } => (place, codec, checksum),
        };
        let mut is_right = false;
        let mut verify = |_: Page, record: &[u8]| {
            is_right = coder.decode(codec, record, content)
                && (codec::checksum(page, content) == checksum || is_taken_out!("checksum"));
        };
        let outcome = match (&mut *data, place) {
            (Data::Threaded(Err(error)) | Data::Failed(error), _) => Err(error.clone()),
            (Data::Threaded(Ok(found)), _) => {
                found.get(&page).inspect(|record| verify(page, record));
                Ok(())
            }
            (Data::Direct { buffer, start, len }, Place::Disk(_, extent)) => {
                if let Some(sectors) = buffer[..*len].get_mut(sectors_of(extent, *start)) {
                    verify(page, record_in(sectors, page, extent, &self.keys));
                }
                Ok(())
            }
            _ => self.tiers.get(place.tier_id()).map_or(Ok(()), |tier| {
                let address = [Address::primary(page, place)];
                tier.read(&self.keys, &address, &mut self.scratch, &mut verify)
            }),
        };
        if is_right {
            return Ok(());
        }
        let tier = self.tiers.get(place.tier_id());
        Err(match (outcome, tier) {
            // A tier with its own threads has counted the error already.
            (outcome, Some(tier)) if !matches!(data, Data::Threaded(_)) => {
                tier.info().traffic.errors.add(1);
                let tier = tier.to_string();
                outcome.err().unwrap_or(Error::Damaged { page, tier })
            }
            (outcome, _) => outcome.err().unwrap_or(Error::Gone(page)),
        })
    }
}
