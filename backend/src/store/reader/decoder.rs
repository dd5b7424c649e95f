//! Turns the records of a load into pages, and verifies them.

use std::sync::Arc;

use ebb_policy::{PAGE_BYTES, Page};

use super::{Data, Wanted};
use crate::format::entry::{Entry, Place};
use crate::sabotage::is_taken_out;
use crate::store::codec::{self, Coder};
use crate::store::tiers::disk::log::{record_in, sectors_of};
use crate::store::{Address, Error, Keys, VmTiers};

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

    /// Puts a page of a load in `content`.
    pub fn decode(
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
