//! Stores and punches the parts of a batch, on several threads if it is large.
//!
//! While the evictor checks some victims for pins, its helpers take those before. All are done before
//! any more are chosen.

use std::io;
use std::sync::mpsc::{Receiver, channel};
use std::thread;

use ebb_policy::PageRange;
use ebb_policy::store::{Planner, Victim};
use parking_lot::Mutex;

use super::punch::punch;
use crate::engine::driver::{Devices, Work};
use crate::engine::session::Session;
use crate::sabotage::crash_point;
use crate::store::Slots;
use crate::store::reader::Fetcher;
use crate::sys::clock::now;

/// Two keep a disk busy, and the third compresses meanwhile.
const HELPERS: usize = 3;

/// One thread's buffers.
#[derive(Default)]
struct Worker {
    slots: Slots,
    fetcher: Fetcher,
}

impl Worker {
    /// The end of an eviction: plan, write, publish and punch. Returns how many victims found no room.
    fn evict(
        &mut self,
        session: &Session,
        planner: &Planner,
        victims: &[Victim],
    ) -> io::Result<usize> {
        self.read(session, victims)?;
        let (vm, pager) = (&*session.vm, session.vm.unlocked_pager());
        let mut devices = Devices {
            tiers: &vm.tiers,
            vm: Some(vm),
            options: vm.config.store_options(),
            scheduler: &vm.scheduler,
            slots: &mut self.slots,
            fetcher: &mut self.fetcher,
            work: Work::Eviction,
        };
        let plan = planner.plan(&mut devices, pager, victims);
        let written = plan.write(&mut devices, pager);
        crash_point!("evict-written");
        let published = written.publish(pager, now());
        punch(session, &published)?;
        Ok(published.unstored)
    }

    fn read(&mut self, session: &Session, victims: &[Victim]) -> io::Result<()> {
        let mut slot = 0;
        for run in PageRange::runs(&Victim::by_slot(victims)) {
            let count = run.count() as usize;
            session
                .memory
                .read(run, self.slots.pages_mut(slot, count))?;
            slot += count;
        }
        Ok(())
    }

    fn evict_all(
        &mut self,
        session: &Session,
        planner: &Planner,
        parts: &Mutex<Receiver<Vec<Victim>>>,
    ) -> io::Result<usize> {
        let (next, mut unstored) = (|| parts.lock().recv(), 0);
        while let Ok(victims) = next() {
            unstored += self.evict(session, planner, &victims)?;
        }
        Ok(unstored)
    }
}

#[derive(Default)]
pub struct Workers {
    planner: Planner,
    /// The evictor's.
    own: Worker,
    helpers: Vec<Worker>,
}

impl Workers {
    /// Gives the buffers back to the host.
    pub fn shrink(&mut self) {
        (self.own, self.helpers) = (Worker::default(), Vec::new());
    }

    /// Evicts the parts that `check_some` gives, until it gives `None`. Returns how many victims found
    /// no room.
    pub fn evict(
        &mut self,
        session: &Session,
        uses_helpers: bool,
        mut check_some: impl FnMut() -> io::Result<Option<Vec<Vec<Victim>>>>,
    ) -> io::Result<usize> {
        let count = if uses_helpers { HELPERS } else { 0 };
        self.helpers
            .resize_with(self.helpers.len().max(count), Worker::default);
        let (sender, parts) = channel();
        let (parts, planner) = (&Mutex::new(parts), &self.planner);
        thread::scope(|scope| {
            // If no thread can be had, the evictor does it all.
            let helpers = self.helpers.iter_mut().take(count);
            let threads = Vec::from_iter(helpers.flat_map(|helper| {
                thread::Builder::new()
                    .spawn_scoped(scope, || helper.evict_all(session, planner, parts))
            }));
            while let Some(checked) = check_some()? {
                for part in checked {
                    sender.send(part).expect("the receiver is here");
                }
            }
            drop(sender);
            let own = self.own.evict_all(session, planner, parts);
            threads.into_iter().fold(own, |unstored, thread| {
                let other = thread
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                Ok(unstored? + other?)
            })
        })
    }
}
