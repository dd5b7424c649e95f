//! The thread that takes one VM's pages out of RAM.
//!
//! A batch is protected and checked for pins here. Each part of it is then planned, written, published and
//! punched by a worker.

mod barrier;
mod pace;
mod pins;
mod punch;
mod workers;

use std::io;
use std::mem;
use std::thread;
use std::time::Duration;

use ebb_policy::pager::{Eviction, Victims};
use ebb_policy::store::{Part, into_parts};
use ebb_policy::{Page, PageRange, Time};

use self::pace::{Batch, LARGE_BATCH_PAGES, Pace};
use self::pins::PinChecker;
use self::workers::Workers;
use super::Error;
use super::ageing::Ageing;
use super::placement::Lookout;
use super::session::Session;
use super::upkeep::Enrolment;
use super::vm::Vm;
use crate::sabotage::crash_point;
use crate::sys::clock::now;
use crate::sys::sched::{LONG_SLICE, Priority};

/// How often the thread asks the pager for work, while it has recently had some, otherwise, and while the
/// guest is idle.
const BUSY_PERIOD: Duration = Duration::from_millis(10);
const IDLE_PERIOD: Duration = Duration::from_secs(1);
const DORMANT_PERIOD: Duration = Duration::from_secs(4);

/// How long a VM that has resumed evicts nothing, if other VMs' page maps keep the disks closed.
const RESTORING_WAIT: Duration = Duration::from_millis(500);

/// How long the thread goes before others on its core, after a fault has had to wait for room.
const URGENT_FOR: Duration = Duration::from_secs(2);

pub struct Evictor<'a> {
    session: &'a Session,
    pins: PinChecker,
    pace: Pace,
    workers: Workers,
    /// The buffers are freed a while after either, even if lighter work goes on.
    last_batch: Option<Time>,
    last_large_batch: Option<Time>,
}

impl<'a> Evictor<'a> {
    pub fn new(session: &'a Session) -> Self {
        Self {
            session,
            pins: PinChecker::default(),
            pace: Pace::default(),
            workers: Workers::default(),
            last_batch: None,
            last_large_batch: None,
        }
    }

    pub fn run(mut self) -> io::Result<()> {
        let (session, give_up) = (self.session, now() + RESTORING_WAIT);
        while session.vm.tiers.shared.is_restoring() && now() < give_up {
            thread::sleep(BUSY_PERIOD);
        }
        let _upkeep = Enrolment::new(&session.vm, session.is_resumed);
        let (mut ageing, mut urgent_until) = (Ageing::default(), Time::default());
        let mut lookout = Lookout::default();
        let mut priority = Priority::new(LONG_SLICE, Duration::ZERO);
        while !session.has_ended() {
            if session.vm.pager().wants_room() {
                urgent_until = now() + URGENT_FOR;
            }
            priority.set_raised(now() < urgent_until);
            let next_look = lookout.step(session);
            let next_promotion = ageing.step(session)?;
            self.free_idle_buffers();
            if !self.evict_batch()? {
                let is_dormant = self.last_batch.is_none() && session.vm.pager().is_dormant();
                let period = match self.last_batch {
                    Some(_) => BUSY_PERIOD,
                    None if is_dormant => DORMANT_PERIOD,
                    None => IDLE_PERIOD,
                };
                let alarms = [
                    session.vm.pager().next_retry(),
                    next_promotion,
                    Some(next_look).filter(|_| !is_dormant),
                ];
                let waits = alarms.into_iter().flatten().map(|due| due - now());
                thread::park_timeout(waits.fold(period, Duration::min));
            }
        }
        Ok(())
    }

    /// Takes a batch of victims out of RAM, those that were pinned first. Returns whether any were free to go.
    fn evict_batch(&mut self) -> io::Result<bool> {
        let (vm, batch) = (&self.session.vm, self.pace.next_batch(self.session));
        if batch.pages > 0 {
            vm.follow_group();
            pace::await_room(self.session);
        }
        if self.pins.allow_eviction(self.session)? {
            let retry = vm.pager().retry_pinned(batch.pages, now());
            let fresh = (batch.pages > 0).then(|| Eviction::new(batch.pages));
            for step in retry.into_iter().chain(fresh) {
                let victims = self.protect(step)?;
                if self.evict(victims, batch)? {
                    return Ok(true);
                }
            }
        } else {
            vm.pager().spare_pinned(now());
        }
        self.session.end_eviction_if_done();
        Ok(false)
    }

    /// Takes the pager's steps, up to the pin check.
    fn protect(&self, mut step: Eviction) -> io::Result<Victims> {
        let session = self.session;
        let _protecting = session.protecting.lock();
        loop {
            step = match step {
                Eviction::Choose(victims) => session.vm.pager().choose_victims(victims, now()),
                Eviction::Protect(mut victims) => {
                    session.demote(&mut victims)?;
                    PageRange::runs(&victims.to_protect())
                        .try_for_each(|run| session.memory.protect(run))?;
                    if !victims.is_empty() {
                        crash_point!("evict-protected");
                    }
                    victims.handle_protected()
                }
                Eviction::CheckPins(victims) => return Ok(victims),
                Eviction::Store { .. } => unreachable!("pins are checked first"),
            };
        }
    }

    /// Checks protected victims for pins, and has the workers take the others. Returns whether there were any.
    fn evict(&mut self, mut victims: Victims, batch: Batch) -> io::Result<bool> {
        let (session, vm) = (self.session, &self.session.vm);
        let evicted_before = vm.counts().evicted_pages;
        let checked_pages = if batch.uses_helpers {
            LARGE_BATCH_PAGES
        } else {
            usize::MAX
        };
        let (mut free, mut map_error, mut is_first) = (Vec::new(), None, true);
        let unstored = self.workers.evict(session, batch.uses_helpers, || {
            // Even an empty retry has to be reported.
            if !mem::take(&mut is_first) && victims.is_empty() {
                return Ok(None);
            }
            let (clean, mut dirty) = self
                .pins
                .free_among(session, victims.take_part(checked_pages))?;
            free.extend(clean.iter().chain(&dirty));
            map_error = reserve_entries(vm, &mut dirty).err().or(map_error.take());
            Ok(Some(into_parts(
                vm.unlocked_pager(),
                clean,
                dirty,
                batch.part_pages,
            )))
        })?;
        if free.is_empty() {
            return Ok(false);
        }
        self.last_batch = Some(now());
        if free.len() >= LARGE_BATCH_PAGES / 2 {
            self.last_large_batch = self.last_batch;
        }
        vm.pager().spare(free, now());
        vm.scheduler.wake(vm.id());
        let error = (unstored > 0).then(|| vm.tiers.shared.write_blocker().into());
        let has_evicted = vm.counts().evicted_pages > evicted_before;
        self.pace
            .handle_outcome(session, error.or(map_error), has_evicted);
        Ok(true)
    }

    fn free_idle_buffers(&mut self) {
        let has_passed =
            |last: &mut Option<Time>| last.take_if(|at| now() - *at >= IDLE_PERIOD).is_some();
        if has_passed(&mut self.last_batch) | has_passed(&mut self.last_large_batch) {
            self.workers.shrink();
        }
    }
}

/// Makes room in the page map before anything is written, and lets the victims that get none stay.
fn reserve_entries(vm: &Vm, victims: &mut Vec<Page>) -> Result<(), Error> {
    let mut pager = vm.pager();
    let map = pager.map_mut().file_mut();
    let outcome = victims
        .iter()
        .try_for_each(|page| map.allocate(Part::Entries, *page));
    let staying =
        Vec::from_iter(victims.extract_if(.., |page| !map.has_room_for(Part::Entries, *page)));
    pager.spare(staying, now());
    outcome.map_err(|error| Error::PageMapFull(vm.dir.path.clone(), error.into()))
}
