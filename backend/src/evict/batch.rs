//! The records that the evictor has in hand: compressed, and not encrypted.

use std::io;

use ebb_policy::{PAGE_BYTES, Page, PageRange};

use crate::state::place::{Entry, Place, Version};
use crate::sys::buffer::Buffer;
use crate::tiers::codec::{self, Codec, Coder};
use crate::tiers::remote::vault::{Role, ValueId};
use crate::vm::region::len_of;
use crate::vm::session::Session;

/// The most records in a batch.
pub const MAX_RECORDS: usize = 1024;

/// How many pages are read from the guest at a time: few enough to stay in the CPU's cache.
const READ_PAGES: usize = 16;

#[derive(Clone, Copy, Debug)]
pub struct Record {
    pub page: Page,
    pub len: u16,
    pub codec: Codec,
    /// The entry that it was copied from. `None` for a victim's.
    pub origin: Option<Entry>,
    /// The version of its copy in remote RAM, once it has one.
    pub replica: Option<Version>,
    checksum: u32,
    at: usize,
}

impl Record {
    pub fn replica_id(&self) -> Option<ValueId> {
        self.replica.map(|version| ValueId {
            version,
            role: Role::Copy,
            page: self.page,
        })
    }

    pub fn entry_at(&self, place: Place) -> Entry {
        Entry::Record {
            place,
            codec: self.codec,
            checksum: self.checksum,
        }
    }
}

pub struct Batch {
    pub records: Vec<Record>,
    bytes: Buffer,
    guest_pages: Buffer,
    coder: Coder,
}

impl Batch {
    pub fn new() -> Self {
        Self {
            records: Vec::with_capacity(MAX_RECORDS),
            bytes: Buffer::new(MAX_RECORDS * PAGE_BYTES),
            guest_pages: Buffer::new(READ_PAGES * PAGE_BYTES),
            coder: Coder::default(),
        }
    }

    pub fn bytes_of(&self, record: &Record) -> &[u8] {
        &self.bytes[record.at..][..record.len.into()]
    }

    fn end(&self) -> usize {
        self.records
            .last()
            .map_or(0, |last| last.at + usize::from(last.len))
    }

    /// Replaces the records with those of `victims`. Returns the same-filled ones, which need none.
    pub fn encode(&mut self, session: &Session, victims: &[Page]) -> io::Result<Vec<(Page, u64)>> {
        self.records.clear();
        let mut filled = Vec::new();
        for run in victims.chunks(READ_PAGES).flat_map(PageRange::runs) {
            session
                .memory
                .read(run, &mut self.guest_pages[..len_of(run)])?;
            for (page, content) in run.pages().zip(self.guest_pages.chunks(PAGE_BYTES)) {
                if let Some(word) = codec::filling(content) {
                    filled.push((page, word));
                    continue;
                }
                let at = self.end();
                let (codec, len) =
                    self.coder
                        .encode(session.vm.config.codec, content, &mut self.bytes[at..]);
                let len = u16::try_from(len).map_err(io::Error::other)?;
                let checksum = codec::checksum(page, content);
                self.records.push(Record {
                    page,
                    len,
                    codec,
                    origin: None,
                    replica: None,
                    checksum,
                    at,
                });
            }
        }
        Ok(filled)
    }

    /// Adds a copy of a stored record, if there is room. It is not verified: its checksum goes with it.
    pub fn push_copy(&mut self, page: Page, origin: Entry, bytes: &[u8]) {
        if let Entry::Record {
            place,
            codec,
            checksum,
        } = origin
            && self.records.len() < MAX_RECORDS
        {
            let (at, len) = (self.end(), place.len());
            self.bytes[at..][..len.into()].copy_from_slice(&bytes[..len.into()]);
            self.records.push(Record {
                page,
                len,
                codec,
                origin: Some(origin),
                replica: None,
                checksum,
                at,
            });
        }
    }
}
