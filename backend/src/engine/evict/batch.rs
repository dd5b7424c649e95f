//! The records that a worker has in hand, not encrypted.
//!
//! Its buffers have fixed sizes, so eviction never asks for more memory because memory is short.

use std::io;

use ebb_policy::pager::{Fingerprint, PageMap, PageState};
use ebb_policy::{PAGE_BYTES, Page, PageRange, deltas};
use foldhash::HashMap;

use super::target::Target;
use crate::config::Codec;
use crate::engine::session::Session;
use crate::format::entry::{Entry, Place};
use crate::guest::region::len_of;
use crate::store::codec::{self, Coder, ContentSum};
use crate::store::reader::{Fetcher, Wanted};
use crate::store::tiers::{SCRATCH_BYTES, Write};
use crate::store::{Address, Keys, PageTable, Role, Tier, delta};
use crate::sys::buffer::Buffer;

/// The most records in a batch.
pub const MAX_RECORDS: usize = 1024;

/// How many pages are read from the guest at a time: few enough to stay in the CPU's cache.
const READ_PAGES: usize = 16;

/// It is valid until its batch is filled again.
#[derive(Clone, Copy, Debug)]
pub struct Record {
    pub page: Page,
    /// `None` for a delta.
    pub codec: Option<Codec>,
    /// The entry that it was copied from. `None` for a victim's.
    pub origin: Option<Entry>,
    /// Its copy in remote RAM, once it has one.
    pub replica: Option<Place>,
    pub checksum: u32,
    pub len: usize,
    at: usize,
}

impl Record {
    pub fn entry_at(&self, place: Place) -> Entry {
        let checksum = self.checksum;
        self.codec
            .map_or(Entry::Delta { place, checksum }, |codec| Entry::Record {
                place,
                codec,
                checksum,
            })
    }

    /// Whether it is the page as the guest sees it.
    pub fn is_raw(&self) -> bool {
        self.codec == Some(Codec::None)
    }

    pub fn sum(&self) -> ContentSum {
        ContentSum::of(self.page, self.checksum)
    }

    /// The same bytes, as the record of another owner's `page`.
    pub fn renamed(self, page: Page, origin: Option<Entry>) -> Self {
        let checksum = self.sum().checksum(page);
        Self {
            page,
            origin,
            checksum,
            ..self
        }
    }
}

/// The records' bytes, one after the other.
struct Bytes {
    buffer: Buffer,
    used: usize,
}

impl Bytes {
    fn room(&mut self) -> &mut [u8] {
        &mut self.buffer[self.used..]
    }

    /// Makes a record of the first `len` bytes of the room.
    fn take(&mut self, page: Page, codec: Option<Codec>, checksum: u32, len: usize) -> Record {
        let at = self.used;
        self.used += len;
        Record {
            page,
            codec,
            origin: None,
            replica: None,
            checksum,
            len,
            at,
        }
    }

    fn push(&mut self, page: Page, codec: Option<Codec>, checksum: u32, bytes: &[u8]) -> Record {
        self.room()[..bytes.len()].copy_from_slice(bytes);
        self.take(page, codec, checksum, bytes.len())
    }

    fn of_mut(&mut self, record: &Record) -> &mut [u8] {
        &mut self.buffer[record.at..][..record.len]
    }
}

pub struct Batch {
    bytes: Bytes,
    scratch: Buffer,
    coder: Coder,
    fetcher: Option<Fetcher>,
}

/// Passes on each of the resident `pages`, for as long as `visit` says so. Returns whether it always did.
fn read_resident(
    session: &Session,
    pages: &[Page],
    scratch: &mut [u8],
    mut visit: impl FnMut(Page, &[u8]) -> bool,
) -> io::Result<bool> {
    for run in pages.chunks(READ_PAGES).flat_map(PageRange::runs) {
        session.memory.read(run, &mut scratch[..len_of(run)])?;
        let mut contents = run.pages().zip(scratch.chunks(PAGE_BYTES));
        if !contents.all(|(page, content)| visit(page, content)) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Passes on each of the stored pages that can be read.
fn read_stored(
    fetcher: &mut Option<Fetcher>,
    session: &Session,
    wanted: Vec<Wanted>,
    found: impl FnMut(Page, &[u8]),
) -> io::Result<()> {
    if fetcher.is_none() && !wanted.is_empty() {
        // Without one, as for want of descriptors, pages are stored whole and apart.
        *fetcher = Fetcher::new(&session.vm.tiers, &session.keys).ok();
    }
    let fetch = |fetcher: &mut Fetcher| fetcher.fetch(wanted, session.vm.class(), found);
    fetcher.as_mut().map_or(Ok(()), fetch)
}

impl Batch {
    pub fn new() -> Self {
        Self {
            bytes: Bytes {
                buffer: Buffer::new(MAX_RECORDS * PAGE_BYTES),
                used: 0,
            },
            scratch: Buffer::new(SCRATCH_BYTES),
            coder: Coder::default(),
            fetcher: None,
        }
    }

    pub fn bytes_of(&self, record: &Record) -> &[u8] {
        &self.bytes.buffer[record.at..][..record.len]
    }

    /// Whether the content of each of the resident `pages` passes `test`.
    pub fn all_resident(
        &mut self,
        session: &Session,
        pages: &[Page],
        test: impl Fn(&[u8]) -> bool,
    ) -> io::Result<bool> {
        read_resident(session, pages, &mut self.scratch, |_, content| {
            test(content)
        })
    }

    pub fn fingerprints(
        &mut self,
        session: &Session,
        victims: &[Page],
    ) -> io::Result<Vec<Fingerprint>> {
        let mut found = Vec::with_capacity(victims.len());
        read_resident(session, victims, &mut self.scratch, |_, content| {
            found.push(session.keys.fingerprints.of(content));
            true
        })?;
        Ok(found)
    }

    /// Fills it with the records of `victims`, each under the codec that `codec_for` gives for its page
    /// and its checksum. A same-filled one needs none, and is passed to `filled`.
    pub fn encode(
        &mut self,
        session: &Session,
        victims: &[Page],
        mut filled: impl FnMut(Page, Entry),
        mut codec_for: impl FnMut(Page, u32) -> Codec,
    ) -> io::Result<Vec<Record>> {
        let mut records = Vec::with_capacity(victims.len());
        self.bytes.used = 0;
        read_resident(session, victims, &mut self.scratch, |page, content| {
            if let Some(word) = codec::filling(content) {
                filled(page, Entry::Filled(word));
            } else {
                let checksum = codec::checksum(page, content);
                let (codec, len) =
                    self.coder
                        .encode(codec_for(page, checksum), content, self.bytes.room());
                records.push(self.bytes.take(page, Some(codec), checksum, len));
            }
            true
        })?;
        Ok(records)
    }

    /// Fills it with the deltas of those `victims` that differ little from their bases. Both ascend.
    pub fn encode_deltas(
        &mut self,
        session: &Session,
        victims: &[Page],
    ) -> io::Result<Vec<Record>> {
        let mut records = self.encode(session, victims, |_, _| {}, |_, _| Codec::None)?;
        let write_cost = session.vm.tiers.shared.write_cost();
        let pager = session.vm.pager();
        let bases = records
            .iter()
            .filter_map(|it| Some((it.page, pager.map().base(it.page)?)));
        let bases = HashMap::from_iter(bases);
        drop(pager);
        let wanted = bases
            .iter()
            .map(|(page, base)| Wanted::private(*page, *base));
        read_stored(
            &mut self.fetcher,
            session,
            wanted.collect(),
            |page, base| {
                let at = records.partition_point(|it| it.page < page);
                let (record, base_len) =
                    (&mut records[at], bases[&page].place().map_or(0, Place::len));
                let room = &mut self.scratch[..deltas::room_bytes(base_len.into(), write_cost)];
                if let Some(len) = delta::encode(base, self.bytes.of_mut(record), room) {
                    (record.codec, record.len) = (None, len);
                    self.bytes.of_mut(record).copy_from_slice(&room[..len]);
                }
            },
        )?;
        records.retain(|record| record.codec.is_none());
        Ok(records)
    }

    /// Compresses a record that is raw, where it lies. That spoils any copy of the record.
    pub fn compress(&mut self, record: &mut Record, codec: Codec) {
        if record.is_raw() {
            let (content, room) = (&mut self.scratch[..PAGE_BYTES], self.bytes.of_mut(record));
            content.copy_from_slice(room);
            let (codec, len) = self.coder.encode(codec, content, room);
            (record.codec, record.len) = (Some(codec), len);
        }
    }

    /// Passes on each stored page that can be read, and leaves the records in hand as they are.
    pub fn read_pages(
        &mut self,
        session: &Session,
        wanted: Vec<Wanted>,
        found: impl FnMut(Page, &[u8]),
    ) -> io::Result<()> {
        read_stored(&mut self.fetcher, session, wanted, found)
    }

    /// Fills it with the content of some of the stored `pages`, raw and verified, in ascending order.
    pub fn load(&mut self, target: &Target<'_>, pages: &[Page]) -> io::Result<Vec<Record>> {
        let (pager, mut origins, mut wanted) = (target.pager(), HashMap::default(), Vec::new());
        for &page in pages.iter().take(MAX_RECORDS) {
            if let Some(entry) = pager.map().entry(page)
                && let Some(checksum) = entry.checksum()
                && pager.state(page) != PageState::Loading
                && origins.insert(page, (entry, checksum)).is_none()
            {
                wanted.push(Wanted::new(pager.map(), page).owned_by(target.shared.clone()));
            }
        }
        drop(pager);
        let mut records = Vec::with_capacity(wanted.len());
        self.bytes.used = 0;
        read_stored(
            &mut self.fetcher,
            target.session,
            wanted,
            |page, content| {
                let (entry, checksum) = origins[&page];
                let record = self.bytes.push(page, Some(Codec::None), checksum, content);
                records.push(Record {
                    origin: Some(entry),
                    ..record
                });
            },
        )?;
        records.sort_unstable_by_key(|record| record.page);
        Ok(records)
    }

    /// Fills it with copies of the stored records of some of `pages`, each from its `source`. They are
    /// not verified: their checksums go with them.
    pub fn fetch(
        &mut self,
        target: &Target<'_>,
        pages: &[Page],
        source: impl Fn(&PageTable, Page) -> Option<Address>,
    ) -> Vec<Record> {
        let (pager, mut entries, mut wanted) = (target.pager(), HashMap::default(), Vec::new());
        for &page in pages.iter().take(MAX_RECORDS) {
            // A record that is being read for the guest cannot move.
            if pager.state(page) != PageState::Loading {
                wanted.extend(source(pager.map(), page));
                entries.insert(page, pager.map().entry(page));
            }
        }
        drop(pager);
        let mut records = Vec::new();
        self.bytes.used = 0;
        wanted.sort_by_key(|address| address.place.tier_id());
        for group in wanted.chunk_by(|a, b| a.place.tier_id() == b.place.tier_id()) {
            let mut copy = |page, bytes: &[u8]| {
                let origin = entries.remove(&page).flatten();
                let (codec, checksum) = match origin {
                    Some(Entry::Record {
                        codec, checksum, ..
                    }) => (Some(codec), checksum),
                    Some(Entry::Delta { checksum, .. }) => (None, checksum),
                    _ => return,
                };
                records.push(Record {
                    origin,
                    ..self.bytes.push(page, codec, checksum, bytes)
                });
            };
            let read =
                |tier: &dyn Tier| tier.read(target.keys(), group, &mut self.scratch, &mut copy);
            if let Some(Ok(())) = target
                .tiers()
                .get(group[0].place.tier_id())
                .as_deref()
                .map(read)
            {
                let is_gone =
                    |it: &&Address| it.role == Role::Replica && entries.contains_key(&it.page);
                for address in group.iter().filter(is_gone) {
                    target
                        .pager()
                        .edit_entry(address.page, |table| table.drop_replica(*address));
                }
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
        let bytes = |record: &Record| (record.page, &self.bytes.buffer[record.at..][..record.len]);
        let records = Vec::from_iter(records.iter().map(bytes));
        tier.write(keys, why, &records, &mut self.scratch)
    }
}
