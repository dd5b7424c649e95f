//! Writes records to the tiers that they belong in, or else to any that has room.
//!
//! Each method returns the records that it found no place for.

use std::io;

use ebb_policy::log::Stream;
use ebb_policy::{Class, Page, Tier as Kind};
use foldhash::HashMap;

use super::batch::{Batch, MAX_RECORDS, Record};
use super::publish::{publish, punch};
use crate::config::Codec;
use crate::engine::Error;
use crate::engine::session::Session;
use crate::format::entry::Place;
use crate::store::tiers::Write;
use crate::store::{Address, Role, Tier};
use crate::sys::clock::now;

type Left = io::Result<Vec<Record>>;

pub struct WriteBack<'a> {
    session: &'a Session,
    pub batch: Batch,
    /// The remotes take turns.
    remote_turn: usize,
}

impl<'a> WriteBack<'a> {
    pub fn new(session: &'a Session) -> Self {
        Self {
            session,
            batch: Batch::new(),
            remote_turn: 0,
        }
    }

    /// Punches the victims whose stored copies are still good. Returns the others.
    pub fn evict_unchanged(&mut self, victims: &[Page]) -> io::Result<Vec<Page>> {
        let (unchanged, changed) = self.batch.compare(self.session, victims)?;
        punch(
            self.session,
            unchanged.into_iter().map(|it| (it, None, None)),
        )?;
        Ok(changed)
    }

    /// Stores and punches victims that need a write. Returns why some had to stay, if any did.
    pub fn evict(&mut self, victims: &[Page]) -> io::Result<Option<Error>> {
        let mut parts = victims.chunks(MAX_RECORDS);
        parts.try_fold(None, |error, part| Ok(self.evict_part(part)?.or(error)))
    }

    fn evict_part(&mut self, victims: &[Page]) -> io::Result<Option<Error>> {
        let (vm, mut filled) = (&self.session.vm, Vec::new());
        let keep = |page, entry| filled.push((page, Some(entry), None));
        let mut left = self.batch.encode(self.session, victims, keep)?;
        punch(self.session, filled)?;
        if vm.class() == Class::LatencyCritical {
            left = self.store_in_pool(left)?;
        }
        left = self.store_outside_pool(left)?;
        left = self.store_in_pool(left)?;
        Ok((!left.is_empty()).then(|| vm.tiers.shared.write_blocker().into()))
    }

    /// The pool takes only records that are compressed.
    fn store_in_pool(&mut self, mut records: Vec<Record>) -> Left {
        let compressed = Vec::from_iter(records.extract_if(.., |it| it.codec != Codec::None));
        records.extend(self.store_in(&*self.session.vm.tiers.pool, Stream::Fresh, compressed)?);
        Ok(records)
    }

    pub fn store_outside_pool(&mut self, mut records: Vec<Record>) -> Left {
        let (tiers, config) = (&self.session.vm.tiers, &self.session.vm.config);
        if config.remote_only {
            let places = self.write_remotely(Role::Primary, &records);
            publish(self.session, &records, &places)?;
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
                self.session
                    .vm
                    .tiers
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
        while !records.is_empty() {
            let places = self.write(tier, Role::Primary, stream, &records);
            if places.is_empty() {
                break;
            }
            let published = publish(self.session, &records, &places);
            records.drain(..places.len());
            published.inspect_err(|_| self.free_replicas(&mut records))?;
        }
        Ok(records)
    }

    /// Lays the records out over SSD and hard disk.
    fn store_on_disks(&mut self, records: Vec<Record>) -> Left {
        let (vm, pages) = (
            &self.session.vm,
            Vec::from_iter(records.iter().map(|it| it.page)),
        );
        let Some(first) = records.first() else {
            return Ok(records);
        };
        let disks = vm.disks();
        let mut layout = vm.pager().arrange(&pages, disks, now());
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
        let remotes = self.session.vm.tiers.shared.writable_remotes(role);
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
        let class = self.session.vm.class();
        self.batch.write(
            tier,
            &self.session.keys,
            Write {
                role,
                stream,
                class,
            },
            records,
        )
    }
}
