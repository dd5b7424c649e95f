//! The records that a worker has in hand: compressed, and not encrypted.
//!
//! Its buffers have fixed sizes, so eviction never asks for more memory because memory is short.

use std::io;

use ebb_policy::pager::{PageMap, PageState};
use ebb_policy::{PAGE_BYTES, Page, PageRange};
use foldhash::HashMap;

use crate::config::Codec;
use crate::engine::session::Session;
use crate::format::entry::{Entry, Place};
use crate::guest::region::len_of;
use crate::sabotage::is_taken_out;
use crate::store::codec::{self, Coder};
use crate::store::tiers::{SCRATCH_BYTES, Write};
use crate::store::{Address, Keys, PageTable, Role, Tier};
use crate::sys::buffer::Buffer;

/// The most records in a batch.
pub const MAX_RECORDS: usize = 1024;

/// How many pages are read from the guest at a time: few enough to stay in the CPU's cache.
const READ_PAGES: usize = 16;

/// It is valid until its batch is filled again.
#[derive(Clone, Copy, Debug)]
pub struct Record {
    pub page: Page,
    pub codec: Codec,
    /// The entry that it was copied from. `None` for a victim's.
    pub origin: Option<Entry>,
    /// Its copy in remote RAM, once it has one.
    pub replica: Option<Place>,
    checksum: u32,
    at: usize,
    len: usize,
}

impl Record {
    pub fn entry_at(&self, place: Place) -> Entry {
        Entry::Record {
            place,
            codec: self.codec,
            checksum: self.checksum,
        }
    }
}

pub struct Batch {
    bytes: Buffer,
    scratch: Buffer,
    coder: Coder,
}

fn end_of(records: &[Record]) -> usize {
    records.last().map_or(0, |last| last.at + last.len)
}

impl Batch {
    pub fn new() -> Self {
        Self {
            bytes: Buffer::new(MAX_RECORDS * PAGE_BYTES),
            scratch: Buffer::new(SCRATCH_BYTES),
            coder: Coder::default(),
        }
    }

    /// Splits victims that have stored copies into those whose copies are still good, and the others.
    pub fn compare(
        &mut self,
        session: &Session,
        victims: &[Page],
    ) -> io::Result<(Vec<Page>, Vec<Page>)> {
        let mut found = Vec::with_capacity(victims.len());
        for run in victims.chunks(READ_PAGES).flat_map(PageRange::runs) {
            session.memory.read(run, &mut self.scratch[..len_of(run)])?;
            let contents = self.scratch[..len_of(run)].chunks(PAGE_BYTES);
            found.extend(contents.map(|content| session.keys.fingerprints.of(content)));
        }
        let (mut pager, mut unchanged, mut changed) = (session.vm.pager(), Vec::new(), Vec::new());
        for (&page, fingerprint) in victims.iter().zip(found) {
            match is_taken_out!("compare") || pager.handle_content(page, fingerprint) {
                true => unchanged.push(page),
                false => changed.push(page),
            }
        }
        Ok((unchanged, changed))
    }

    /// Fills it with the records of `victims`. A same-filled one needs none, and is passed to `filled`.
    pub fn encode(
        &mut self,
        session: &Session,
        victims: &[Page],
        mut filled: impl FnMut(Page, Entry),
    ) -> io::Result<Vec<Record>> {
        let mut records = Vec::with_capacity(victims.len());
        for run in victims.chunks(READ_PAGES).flat_map(PageRange::runs) {
            session.memory.read(run, &mut self.scratch[..len_of(run)])?;
            for (page, content) in run.pages().zip(self.scratch.chunks(PAGE_BYTES)) {
                if let Some(word) = codec::filling(content) {
                    filled(page, Entry::Filled(word));
                    continue;
                }
                let (at, codec) = (end_of(&records), session.vm.config.codec);
                let (codec, len) = self.coder.encode(codec, content, &mut self.bytes[at..]);
                records.push(Record {
                    page,
                    codec,
                    origin: None,
                    replica: None,
                    checksum: codec::checksum(page, content),
                    at,
                    len,
                });
            }
        }
        Ok(records)
    }

    /// Fills it with copies of the stored records of some of `pages`, each from its `source`. They are
    /// not verified: their checksums go with them.
    pub fn fetch(
        &mut self,
        session: &Session,
        pages: &[Page],
        source: impl Fn(&PageTable, Page) -> Option<Address>,
    ) -> Vec<Record> {
        let (vm, mut records) = (&session.vm, Vec::new());
        let (pager, mut entries, mut wanted) = (vm.pager(), HashMap::default(), Vec::new());
        for &page in pages.iter().take(MAX_RECORDS) {
            // A record that is being read for the guest cannot move.
            if pager.state(page) != PageState::Loading {
                wanted.extend(source(pager.map(), page));
                entries.insert(page, pager.map().entry(page));
            }
        }
        drop(pager);
        wanted.sort_by_key(|address| address.place.tier_id());
        for group in wanted.chunk_by(|a, b| a.place.tier_id() == b.place.tier_id()) {
            let mut copy = |page, bytes: &[u8]| {
                let origin = entries.remove(&page).flatten();
                if let Some(Entry::Record {
                    codec, checksum, ..
                }) = origin
                {
                    let (at, len, replica) = (end_of(&records), bytes.len(), None);
                    self.bytes[at..][..len].copy_from_slice(bytes);
                    records.push(Record {
                        page,
                        codec,
                        origin,
                        replica,
                        checksum,
                        at,
                        len,
                    });
                }
            };
            let read =
                |tier: &dyn Tier| tier.read(&session.keys, group, &mut self.scratch, &mut copy);
            if let Some(Ok(())) = vm.tiers.get(group[0].place.tier_id()).as_deref().map(read) {
                let is_gone =
                    |it: &&Address| it.role == Role::Replica && entries.contains_key(&it.page);
                group
                    .iter()
                    .filter(is_gone)
                    .for_each(|address| vm.drop_replica(*address));
            }
        }
        records
    }

    /// Writes some of `records`, from the first on, and returns their places.
    pub fn write(
        &mut self,
        tier: &dyn Tier,
        keys: &Keys,
        why: Write,
        records: &[Record],
    ) -> Vec<Place> {
        let bytes = |record: &Record| (record.page, &self.bytes[record.at..][..record.len]);
        let records = Vec::from_iter(records.iter().map(bytes));
        tier.write(keys, why, &records, &mut self.scratch)
    }
}
