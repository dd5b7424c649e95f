//! Looks after one owner's stored records.
//!
//! Every move has the same steps: claim a record, read it, write it, and publish it if the claim has
//! held. An owner has one upkeep, which runs on one thread at a time.

mod clean;
mod merge;
mod migrate;
mod mover;
mod recompress;

use parking_lot::Mutex;

use self::clean::Cleaner;
use self::merge::Merger;
use self::migrate::Migrator;
use self::mover::Mover;
use super::{Driver, Owner, Records, SharedStore};
use crate::pager::Pager;

#[derive(Debug, Default)]
pub struct Upkeep {
    cleaner: Cleaner,
    migrator: Migrator,
    merger: Merger,
}

impl Upkeep {
    /// Does a bounded amount of what is due for a VM. Returns whether that got anywhere.
    pub fn tend_vm<D: Driver>(
        &mut self,
        driver: &mut D,
        vm: &Mutex<Pager<Records<D::Space>>>,
    ) -> bool {
        let mut mover = Mover::new(driver, vm);
        self.tend(&mut mover) | self.merger.step(&mut mover)
    }

    /// The same for a shared store.
    pub fn tend_store<D: Driver>(&mut self, driver: &mut D, store: &SharedStore<D::Space>) -> bool {
        self.tend(&mut Mover::new(driver, store.catalog()))
    }

    /// Cleaning comes first, since an evictor may be waiting for the room.
    fn tend<D: Driver, O: Owner<Space = D::Space>>(&mut self, mover: &mut Mover<'_, D, O>) -> bool {
        self.cleaner.step(mover) | recompress::step(mover) | self.migrator.step(mover)
    }
}
