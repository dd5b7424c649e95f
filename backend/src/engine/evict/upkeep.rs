//! Looks after stored records between batches of victims: the VM's own, and those that it shares.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::thread;

use super::cleaner::Cleaner;
use super::merger::Merger;
use super::migrator::Migrator;
use super::recompress::recompress;
use super::write_back::WriteBack;
use crate::engine::session::Session;

struct Movers {
    cleaner: Cleaner,
    migrator: Migrator,
}

impl Movers {
    fn new(session: &Session) -> Self {
        Self {
            cleaner: Cleaner::new(session),
            migrator: Migrator::default(),
        }
    }

    fn step(&mut self, worker: &mut WriteBack<'_>) -> io::Result<bool> {
        Ok(recompress(worker)? | self.cleaner.step(worker)? | self.migrator.step(worker)?)
    }
}

pub struct Upkeep<'a> {
    session: &'a Session,
    merger: Merger<'a>,
    own: Movers,
    /// By the store's serial number.
    shared: BTreeMap<u64, Movers>,
}

impl<'a> Upkeep<'a> {
    pub fn new(session: &'a Session) -> Self {
        Self {
            session,
            merger: Merger::new(session),
            own: Movers::new(session),
            shared: BTreeMap::new(),
        }
    }

    /// Returns whether it got anywhere.
    pub fn step(&mut self, worker: &mut WriteBack<'a>) -> io::Result<bool> {
        let mut has_worked = self.merger.step(worker)? | self.own.step(worker)?;
        let stores = self.session.vm.shared_stores();
        self.shared
            .retain(|serial, _| stores.iter().any(|it| it.tiers.owner.serial == *serial));
        for store in stores {
            // Any member may do it.
            let Some(_writing) = store.writing.try_lock() else {
                continue;
            };
            let owner = store.tiers.owner;
            store.tiers.shared.set_evictor(owner.id, thread::current());
            let movers = self
                .shared
                .entry(owner.serial)
                .or_insert_with(|| Movers::new(self.session));
            has_worked |= worker.on_shared(Arc::clone(&store), |worker| movers.step(worker))?;
        }
        Ok(has_worked)
    }
}
