//! Turns the records of a load into pages, and verifies them.

use std::sync::Arc;

use ebb_policy::pager::Fingerprint;
use ebb_policy::store::{Entry, Place};
use ebb_policy::{PAGE_BYTES, Page};

use super::wanted::Meeting;
use super::{Data, Wanted};
use crate::sabotage::is_taken_out;
use crate::store::codec::{self, Coder};
use crate::store::tiers::disk::log::{record_in, sectors_of};
use crate::store::{Address, Error, Keys, OwnerTiers, delta};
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
    tiers: OwnerTiers,
    keys: Arc<Keys>,
    coder: Coder,
    scratch: Box<[u8]>,
    is_in_background: bool,
}

impl Decoder {
    pub fn new(tiers: &OwnerTiers, keys: &Arc<Keys>) -> Self {
        Self {
            tiers: tiers.clone(),
            keys: Arc::clone(keys),
            coder: Coder::default(),
            scratch: vec![0; PAGE_BYTES].into(),
            is_in_background: false,
        }
    }

    /// For records that may be freed while they are read, so that wrong data is no fault of the tier's.
    pub(super) fn in_background(mut self) -> Self {
        self.is_in_background = true;
        self
    }

    /// Replaces what `into` holds with some pages of a load.
    pub fn decode(&mut self, wanted: &[Wanted], data: &mut Data, into: &mut Decoded) {
        into.retain(|_| false);
        for wanted in wanted {
            let (page, slot) = (wanted.page, into.pages.len());
            let content = &mut into.content[slot * PAGE_BYTES..][..PAGE_BYTES];
            let outcome = self.decode_record(wanted, data, content);
            let outcome = match &wanted.meeting {
                Some(meeting) => self.meet(wanted, meeting, outcome, content),
                None => Some(outcome),
            };
            match outcome {
                Some(Ok(())) => into.pages.push(DecodedPage {
                    page,
                    slot,
                    fingerprint: None,
                }),
                Some(Err(error)) => into.failed.push((page, error)),
                None => {}
            }
        }
    }

    pub fn take_fingerprints(&self, decoded: &mut Decoded) {
        for page in &mut decoded.pages {
            let content = &decoded.content[page.slot * PAGE_BYTES..][..PAGE_BYTES];
            page.fingerprint = Some(self.keys.fingerprints.of(content));
        }
    }

    /// Takes a delta or its base, which is in `content`. Once both have come, the page is there.
    fn meet(
        &self,
        wanted: &Wanted,
        meeting: &Meeting,
        outcome: Result<(), Error>,
        content: &mut [u8],
    ) -> Option<Result<(), Error>> {
        let mut meeting = meeting.lock();
        let Some(other) = meeting.take() else {
            *meeting = Some(outcome.map(|()| (wanted.entry, content[..].into())));
            return None;
        };
        Some(outcome.and(other).and_then(|(entry, mut bytes)| {
            let delta = match wanted.entry {
                Entry::Delta { .. } => {
                    content.swap_with_slice(&mut bytes);
                    wanted.entry
                }
                _ => entry,
            };
            let len = delta.place().map_or(0, Place::len);
            let is_right = delta::apply(&bytes[..len.into()], content)
                && is_intact(wanted.page, delta, content);
            is_right
                .then_some(())
                .ok_or_else(|| self.damage(wanted, delta.place(), Ok(())))
        }))
    }

    /// Puts the page in `content`, or a delta at the start of that.
    fn decode_record(
        &mut self,
        wanted: &Wanted,
        data: &mut Data,
        content: &mut [u8],
    ) -> Result<(), Error> {
        let entry = wanted.entry;
        let Some(place) = entry.place() else {
            let Entry::Filled(word) = entry else {
                unreachable!("a reference has been followed");
            };
            codec::fill(word, content);
            return Ok(());
        };
        let mut is_right = false;
        let outcome = self.with_record(wanted, data, |coder, record| {
            is_right = if let Entry::Record { codec, .. } = entry {
                coder.decode(codec, record, content) && is_intact(wanted.page, entry, content)
            } else {
                content[..record.len()].copy_from_slice(record);
                true
            };
        });
        match data {
            _ if is_right => Ok(()),
            // A tier with its own threads has counted the error already.
            Data::Threaded(_) => Err(self.damage(wanted, None, outcome)),
            _ => Err(self.damage(wanted, Some(place), outcome)),
        }
    }

    /// Passes the record to `found` as it was stored, if it is there.
    pub fn with_record(
        &mut self,
        wanted: &Wanted,
        data: &mut Data,
        mut found: impl FnMut(&mut Coder, &[u8]),
    ) -> Result<(), Error> {
        let (name, coder) = (wanted.name(), &mut self.coder);
        let shared = wanted.store().map(|it| (it.space(), it.space().keys()));
        let (tiers, keys) =
            (shared.as_ref()).map_or((&self.tiers, &self.keys), |(tiers, keys)| (*tiers, keys));
        match (data, wanted.entry.place()) {
            (Data::Threaded(Err(error)) | Data::Failed(error), _) => return Err(error.clone()),
            (Data::Threaded(Ok(records)), _) => {
                _ = records.get(&name).inspect(|it| found(coder, it))
            }
            (Data::Direct { buffer, start, len }, Some(Place::Disk(_, extent))) => {
                if let Some(mut sectors) = buffer[..*len].get_mut(sectors_of(extent, *start)) {
                    // Another page of the load may have the same record, and must find it encrypted.
                    if shared.is_some() {
                        let copy = &mut self.scratch[..sectors.len()];
                        copy.copy_from_slice(sectors);
                        sectors = copy;
                    }
                    found(coder, record_in(sectors, name, extent, keys));
                }
            }
            (_, place) => {
                if let Some((place, tier)) =
                    place.and_then(|it| Some((it, tiers.get(it.tier_id())?)))
                {
                    let address = [Address::primary(name, place)];
                    tier.read(keys, &address, &mut self.scratch, &mut |_, record| {
                        found(coder, record)
                    })?;
                }
            }
        }
        Ok(())
    }

    /// Says why a page is not there, and counts that against the tier of `place`.
    fn damage(&self, wanted: &Wanted, place: Option<Place>, read: Result<(), Error>) -> Error {
        let (page, tiers) = (
            wanted.page,
            wanted.store().map_or(&self.tiers, |it| it.space()),
        );
        let Some(tier) = place.and_then(|place| tiers.get(place.tier_id())) else {
            return read.err().unwrap_or(Error::Gone(page));
        };
        if !self.is_in_background {
            tier.info().traffic.errors.add(1);
        }
        let tier = tier.to_string();
        read.err().unwrap_or(Error::Damaged { page, tier })
    }
}

fn is_intact(page: Page, entry: Entry, content: &[u8]) -> bool {
    entry.checksum() == Some(ebb_policy::store::checksum(page, content))
        || is_taken_out!("checksum")
}
