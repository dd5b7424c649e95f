//! Writes records to the tiers that they belong in, or else to any that has room.
//!
//! Each method returns the records that it found no place for.

use std::io;
use std::sync::Arc;

use ebb_policy::log::Stream;
use ebb_policy::{Page, Tier as Kind};
use foldhash::{HashMap, HashSet};

use super::batch::{Batch, MAX_RECORDS, Record};
use super::publish::{publish, punch};
use super::recompress::{codec_of, compress_harder};
use super::share::{Twins, share};
use super::target::Target;
use crate::config::Codec;
use crate::engine::Error;
use crate::engine::session::Session;
use crate::format::entry::Place;
use crate::sabotage::is_taken_out;
use crate::store::dedup::SharedStore;
use crate::store::tiers::Write;
use crate::store::{Address, Role, Tier};
use crate::sys::clock::now;

type Left = io::Result<Vec<Record>>;

pub struct WriteBack<'a> {
    pub target: Target<'a>,
    pub batch: Batch,
    /// The remotes take turns.
    remote_turn: usize,
}

impl<'a> WriteBack<'a> {
    pub fn new(session: &'a Session) -> Self {
        Self {
            target: Target {
                session,
                shared: None,
            },
            batch: Batch::new(),
            remote_turn: 0,
        }
    }

    /// Does `work` on the records of a store, whose `writing` the caller holds if any is written.
    pub fn on_shared<T>(
        &mut self,
        store: Arc<SharedStore>,
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        self.target.shared = Some(store);
        let outcome = work(self);
        self.target.shared = None;
        outcome
    }

    /// Stores and punches victims that need a write. Returns why some had to stay, if any did.
    pub fn evict(&mut self, victims: &[Page]) -> io::Result<Option<Error>> {
        let mut parts = victims.chunks(MAX_RECORDS);
        parts.try_fold(None, |error, part| Ok(self.evict_part(part)?.or(error)))
    }

    fn evict_part(&mut self, victims: &[Page]) -> io::Result<Option<Error>> {
        let (session, codec) = (self.target.session, codec_of(&self.target.session.vm));
        let (mut twins, mut filled, mut alike) =
            (Twins::new(session), Vec::new(), HashSet::default());
        let keep = |page, entry| filled.push((page, Some(entry), None));
        // A page that is stored already need not be compressed.
        let codec_for = |page, checksum| match twins.exist(page, checksum) && alike.insert(page) {
            true => Codec::None,
            false => codec,
        };
        let mut records = self.batch.encode(session, victims, keep, codec_for)?;
        punch(session, filled)?;
        let alike = Vec::from_iter(records.extract_if(.., |it| alike.contains(&it.page)));
        for mut record in share(self, alike)? {
            self.batch.compress(&mut record, codec);
            records.push(record);
        }
        let prefers_pool = session.vm.pager().prefers_pool();
        if prefers_pool && codec == Codec::Lz4 {
            compress_harder(self, &mut records);
        }
        let mut pager = session.vm.pager();
        for record in &records {
            pager.count_record(record.len, record.codec == Some(Codec::Zstd));
        }
        drop(pager);
        let left = self.store(records, prefers_pool)?;
        Ok((!left.is_empty()).then(|| session.vm.tiers.shared.write_blocker().into()))
    }

    /// Writes whole records to the pool first, or only if no other tier takes them.
    pub fn store(&mut self, mut records: Vec<Record>, is_pool_first: bool) -> Left {
        if is_pool_first {
            records = self.store_in_pool(records)?;
        }
        records = self.store_outside_pool(records)?;
        self.store_in_pool(records)
    }

    /// Writes each of these pages whole, in place of its delta and its base. Returns whether any was.
    pub fn fold(
        &mut self,
        pages: &[Page],
        write: impl FnOnce(&mut Self, Vec<Record>) -> Left,
    ) -> io::Result<bool> {
        let mut records = self.batch.load(&self.target, pages)?;
        let (count, codec) = (records.len(), codec_of(&self.target.session.vm));
        records
            .iter_mut()
            .for_each(|it| self.batch.compress(it, codec));
        Ok(write(self, records)?.len() < count)
    }

    /// The pool takes only records that are compressed.
    pub fn store_in_pool(&mut self, mut records: Vec<Record>) -> Left {
        let compressed = Vec::from_iter(records.extract_if(.., |it| !it.is_raw()));
        let pool = Arc::clone(&self.target.tiers().pool);
        records.extend(self.store_in(&*pool, Stream::Fresh, compressed)?);
        Ok(records)
    }

    pub fn store_outside_pool(&mut self, mut records: Vec<Record>) -> Left {
        let vm = &self.target.session.vm;
        let (tiers, config) = (&vm.tiers, &vm.config);
        if config.remote_only {
            let places = self.write_remotely(Role::Primary, &records);
            publish(&self.target, &records, &places)?;
            records.drain(..places.len());
        }
        if tiers.shared.has(Kind::Remote) && !tiers.shared.writable_disks(Kind::Hdd).is_empty() {
            self.replicate(&mut records);
        }
        let mut left = self.store_on_disks(records)?;
        self.free_replicas(&mut left);
        Ok(left)
    }

    fn free_replicas(&self, records: &mut [Record]) {
        for record in records {
            if let Some(place) = record.replica.take() {
                self.target
                    .tiers()
                    .free(Address::replica(record.page, place));
            }
        }
    }

    /// Gives each record a replica in remote RAM, if a remote takes them.
    pub fn replicate(&mut self, records: &mut [Record]) {
        let places = self.write_remotely(Role::Replica, records);
        records
            .iter_mut()
            .zip(places)
            .for_each(|(record, place)| record.replica = Some(place));
    }

    /// Writes records to one tier, and publishes them, until it is full or fails.
    pub fn store_in(&mut self, tier: &dyn Tier, stream: Stream, mut records: Vec<Record>) -> Left {
        let is_refused = is_taken_out!("share-room") && self.target.shared.is_some();
        while !records.is_empty() && !is_refused {
            let places = self.write(tier, Role::Primary, stream, &records);
            if places.is_empty() {
                break;
            }
            let published = publish(&self.target, &records, &places);
            records.drain(..places.len());
            published.inspect_err(|_| self.free_replicas(&mut records))?;
        }
        Ok(records)
    }

    /// Lays the records out over SSD and hard disk.
    fn store_on_disks(&mut self, records: Vec<Record>) -> Left {
        let (vm, pages) = (
            &self.target.session.vm,
            Vec::from_iter(records.iter().map(|it| it.page)),
        );
        let Some(first) = records.first() else {
            return Ok(records);
        };
        let disks = vm.disks();
        let mut layout = self.target.pager().arrange(&pages, disks, now());
        if first.replica.is_some() {
            // The disk is only the second copy, and flash is too dear for that.
            layout.hdd.append(&mut layout.ssd);
        }
        let mut by_page: HashMap<Page, Record> = pages.into_iter().zip(records).collect();
        let mut left = Vec::new();
        for (pages, kind) in [(layout.ssd, Kind::Ssd), (layout.hdd, Kind::Hdd)] {
            let mut records = Vec::from_iter(pages.iter().filter_map(|page| by_page.remove(page)));
            for disk in vm.tiers.shared.writable_disks(kind) {
                records = self.store_in(&*disk, Stream::Fresh, records)?;
            }
            left.append(&mut records);
        }
        Ok(left)
    }

    fn write_remotely(&mut self, role: Role, records: &[Record]) -> Vec<Place> {
        if records.is_empty() {
            return Vec::new();
        }
        let remotes = self.target.session.vm.tiers.shared.writable_remotes(role);
        self.remote_turn = self.remote_turn.wrapping_add(1);
        let turn = self.remote_turn.checked_rem(remotes.len());
        turn.map_or(Vec::new(), |turn| {
            self.write(&*remotes[turn], role, Stream::Fresh, records)
        })
    }

    fn write(
        &mut self,
        tier: &dyn Tier,
        role: Role,
        stream: Stream,
        records: &[Record],
    ) -> Vec<Place> {
        let class = self.target.session.vm.class();
        self.batch.write(
            tier,
            self.target.keys(),
            Write {
                role,
                stream,
                class,
            },
            records,
        )
    }
}
