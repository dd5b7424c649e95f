//! The pages that one thread has in hand, and their encodings. None is encrypted.
//!
//! The buffers have fixed sizes, so eviction never asks for more memory because memory is short.

use std::ops::Range;

use ebb_policy::store::{Codec, Draft, Form, Place, SLOTS, Write};
use ebb_policy::{Class, PAGE_BYTES};

use super::codec::Coder;
use super::tiers::SCRATCH_BYTES;
use super::{Keys, Tier, delta};
use crate::sys::buffer::Buffer;

pub struct Slots {
    pages: Buffer,
    encodings: Buffer,
    scratch: Buffer,
    coder: Coder,
}

fn bytes_of(slot: usize) -> Range<usize> {
    slot * PAGE_BYTES..(slot + 1) * PAGE_BYTES
}

impl Default for Slots {
    fn default() -> Self {
        Self {
            pages: Buffer::new(SLOTS * PAGE_BYTES),
            encodings: Buffer::new(SLOTS * PAGE_BYTES),
            scratch: Buffer::new(SCRATCH_BYTES),
            coder: Coder::default(),
        }
    }
}

impl Slots {
    pub fn page(&self, slot: usize) -> &[u8] {
        &self.pages[bytes_of(slot)]
    }

    pub fn pages_mut(&mut self, first_slot: usize, count: usize) -> &mut [u8] {
        &mut self.pages[first_slot * PAGE_BYTES..][..count * PAGE_BYTES]
    }

    /// Takes a record of this form.
    pub fn put(&mut self, slot: usize, form: Form, record: &[u8]) {
        let buffer = match form {
            Form::RAW => &mut self.pages,
            _ => &mut self.encodings,
        };
        buffer[bytes_of(slot)][..record.len()].copy_from_slice(record);
    }

    pub fn compress(&mut self, slot: usize, codec: Codec) -> Option<usize> {
        let (page, encoding) = (
            &self.pages[bytes_of(slot)],
            &mut self.encodings[bytes_of(slot)],
        );
        self.coder.compress(codec, page, encoding)
    }

    pub fn diff(&mut self, slot: usize, base_slot: usize, room_bytes: usize) -> Option<usize> {
        let (base, page) = (
            &self.pages[bytes_of(base_slot)],
            &self.pages[bytes_of(slot)],
        );
        delta::encode(
            base,
            page,
            &mut self.encodings[bytes_of(slot)][..room_bytes],
        )
    }

    /// Writes some of `drafts`, from the first on, and returns their places.
    pub fn write(
        &mut self,
        tier: &dyn Tier,
        keys: &Keys,
        why: Write,
        class: Class,
        drafts: &[Draft],
    ) -> Vec<Place> {
        let record = |draft: &Draft| {
            let buffer = match draft.form {
                Form::RAW => &self.pages,
                _ => &self.encodings,
            };
            (draft.page, &buffer[bytes_of(draft.slot)][..draft.len])
        };
        let records = Vec::from_iter(drafts.iter().map(record));
        tier.write(keys, why, class, &records, &mut self.scratch)
    }
}
