//! The thread that takes one VM's pages out of RAM, and looks after their records.
//!
//! Only this thread gives the VM's records their places. So if an entry is unchanged after its record
//! has been copied, the copy is good, whatever the fault thread did meanwhile. The same goes for a
//! shared store, and the evictor that holds its `writing`.

mod barrier;
mod batch;
mod cleaner;
mod deltas;
mod merger;
mod migrator;
mod pins;
mod publish;
mod recompress;
mod sample;
mod share;
mod target;
mod upkeep;
mod workers;
mod write_back;
mod zeros;

use std::io;
use std::mem;
use std::thread;
use std::time::Duration;

use ebb_policy::pager::{Eviction, Victims};
use ebb_policy::{Page, PageRange, Tier, Time};

use self::batch::MAX_RECORDS;
use self::deltas::Comparer;
use self::pins::PinChecker;
use self::upkeep::Upkeep;
use self::workers::Workers;
use super::Error;
use super::hints::VcpuFinder;
use super::session::Session;
use super::vm::Vm;
use crate::sabotage::crash_point;
use crate::store;
use crate::sys::clock::now;
use crate::sys::sched::{LONG_SLICE, Priority};

/// How often the thread asks the pager for work, while it has recently had some and otherwise.
const BUSY_PERIOD: Duration = Duration::from_millis(10);
const IDLE_PERIOD: Duration = Duration::from_secs(1);

/// How long less than a batch of excess is left resident.
const REMAINDER_WAIT: Duration = Duration::from_millis(100);

/// The pause after nothing could be stored. It doubles for as long as that lasts.
const BACKOFF: (Duration, Duration) = (Duration::from_millis(50), Duration::from_millis(800));

/// After this many batches in a row whose victims the guest took back, eviction pauses likewise.
const MAX_CANCELLED_BATCHES: u32 = 8;

/// How long a VM that has resumed evicts nothing, if other VMs' page maps keep the disks closed.
const RESTORING_WAIT: Duration = Duration::from_millis(500);

/// A VM with smaller batches is not worth starting threads for. Another takes up to this many at once
/// while eviction is behind, and checks them for pins in parts of this size.
const PART_PAGES: usize = 512;
const MAX_SHARED_BATCHES: u64 = 8;

/// How long the thread goes before others on its core, after a fault has had to wait for room.
const URGENT_FOR: Duration = Duration::from_secs(2);

/// How many batches go to a hard disk at once: the VM's whole headroom.
const MAX_SEEKING_BATCHES: u64 = 4;

pub struct Evictor<'a> {
    session: &'a Session,
    pins: PinChecker,
    comparer: Comparer,
    workers: Workers<'a>,
    last_batch: Time,
    /// Its buffers are freed a while after that, even if lighter work goes on.
    last_large_batch: Option<Time>,
    /// How many batches in a row have evicted nothing, with no error.
    cancelled_batches: u32,
    backoff: Duration,
    paused_until: Time,
}

impl<'a> Evictor<'a> {
    pub fn new(session: &'a Session) -> Self {
        Self {
            session,
            pins: PinChecker::default(),
            comparer: Comparer::default(),
            workers: Workers::new(session),
            last_batch: Time::default(),
            last_large_batch: None,
            cancelled_batches: 0,
            backoff: BACKOFF.0,
            paused_until: Time::default(),
        }
    }

    pub fn run(mut self) -> io::Result<()> {
        let session = self.session;
        let (mut upkeep, mut has_buffers) = (Upkeep::new(session), false);
        let (mut last_work, mut next_placement) = (Time::default(), Time::default());
        let (mut vcpus, mut priority) = (
            VcpuFinder::default(),
            Priority::new(LONG_SLICE, Duration::ZERO),
        );
        let mut urgent_until = Time::default();
        let give_up = now() + RESTORING_WAIT;
        while session.vm.tiers.shared.is_restoring() && now() < give_up {
            thread::sleep(BUSY_PERIOD);
        }
        while !session.has_ended() {
            if now() >= next_placement {
                next_placement = now() + IDLE_PERIOD;
                session.follow_vmms_nodes();
            }
            if session.vm.pager().wants_room() {
                urgent_until = now() + URGENT_FOR;
            }
            priority.set_raised(now() < urgent_until);
            vcpus.step(session);
            sample::sample(session)?;
            let next_promotion = session.promote()?;
            session.vm.follow_group();
            zeros::find_zeros(session, &mut self.workers.own.batch)?;
            if self
                .last_large_batch
                .take_if(|at| now() - *at >= IDLE_PERIOD)
                .is_some()
            {
                self.workers.shrink();
            }
            if self.evict_batch()? | upkeep.step(&mut self.workers.own)? {
                (last_work, has_buffers) = (now(), true);
            } else {
                let is_idle = now() - last_work >= IDLE_PERIOD;
                if is_idle && mem::take(&mut has_buffers) {
                    self.workers.shrink();
                }
                let period = if is_idle { IDLE_PERIOD } else { BUSY_PERIOD };
                let alarms = [session.vm.pager().next_retry(), next_promotion];
                let waits = alarms.into_iter().flatten().map(|due| due - now());
                thread::park_timeout(waits.fold(period, Duration::min));
            }
        }
        Ok(())
    }

    /// Takes a batch of victims out of RAM, those that were pinned first. Returns whether any were free to go.
    fn evict_batch(&mut self) -> io::Result<bool> {
        let (vm, (count, is_shared)) = (&self.session.vm, self.due_pages());
        if count > 0 && !vm.pager().wants_room() {
            cleaner::make_room_in_pool(&mut self.workers.own)?;
        }
        if self.pins.allow_eviction(self.session)? {
            let retry = vm.pager().retry_pinned(count, now());
            let fresh = (count > 0).then(|| Eviction::new(count));
            for step in retry.into_iter().chain(fresh) {
                let victims = self.protect(step)?;
                if self.evict(victims, is_shared)? {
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

    /// Checks, stores and punches protected victims. Returns whether any were free to go.
    fn evict(&mut self, mut victims: Victims, is_shared: bool) -> io::Result<bool> {
        let (session, vm) = (self.session, &self.session.vm);
        let evicted_before = vm.counts().evicted_pages;
        let (mut free, mut no_room, mut is_first) = (Vec::new(), None, true);
        let error = self.workers.evict(is_shared, |own| {
            // Even an empty retry has to be reported.
            if !mem::take(&mut is_first) && victims.is_empty() {
                return Ok(None);
            }
            let part = victims.take_part(if is_shared { PART_PAGES } else { usize::MAX });
            let (clean, mut dirty) = self.pins.free_among(session, part)?;
            free.extend(clean.iter().chain(&dirty));
            dirty.extend(self.comparer.evict(own, &clean)?);
            no_room = reserve_entries(vm, &mut dirty).err().or(no_room.take());
            // The workers take it in pieces, each of which should continue the last.
            Ok(Some(match is_shared {
                true => vm.pager().arrange(&dirty, None, now()).ssd,
                false => dirty,
            }))
        })?;
        if free.is_empty() {
            return Ok(false);
        }
        self.last_batch = now();
        if free.len() >= PART_PAGES / 2 {
            self.last_large_batch = Some(self.last_batch);
        }
        vm.pager().spare(free, now());
        let has_evicted = vm.counts().evicted_pages > evicted_before;
        self.handle_outcome(error.or(no_room), has_evicted);
        Ok(true)
    }

    /// How many pages to evict now, and whether several workers share them.
    fn due_pages(&self) -> (usize, bool) {
        let (pager, tiers) = (self.session.vm.pager(), &self.session.vm.tiers.shared);
        // Small batches make small writes, so what is left over waits a while for more.
        let is_due = pager.needs_evictor()
            || pager.reclaim_pages() > 0
            || now() - self.last_batch > REMAINDER_WAIT;
        let (excess, batch) = (pager.excess(), pager.batch_pages());
        let is_behind = batch >= PART_PAGES as u64 && excess >= 2 * batch;
        // Workers interleave their writes, and a hard disk or a remote wants them in order.
        let is_shared = is_behind && !tiers.has(Tier::Hdd) && !tiers.has(Tier::Remote);
        let most = if is_shared {
            batch * MAX_SHARED_BATCHES
        } else if tiers.has(Tier::Hdd) {
            // Each batch costs two seeks, so the evictor can catch up only with larger ones.
            (batch * MAX_SEEKING_BATCHES).min(batch::MAX_RECORDS as u64)
        } else {
            batch
        };
        let count = excess.min(most) * u64::from(is_due && now() >= self.paused_until);
        (usize::try_from(count).unwrap_or(0), is_shared && count > 0)
    }

    /// `error` is why some victims had to stay.
    fn handle_outcome(&mut self, error: Option<Error>, has_evicted: bool) {
        // Copies of resident pages may be all that fills the tiers.
        let is_full = matches!(error, Some(Error::Store(store::Error::Full)));
        if is_full && self.session.vm.pager().drop_copies(MAX_RECORDS) > 0 {
            return;
        }
        let mut disks = self.session.vm.tiers.shared.disks();
        let awaits_cleaning = error.is_some() && disks.any(|disk| disk.owner_to_clean().is_some());
        let is_stuck = error.is_some() && !has_evicted;
        // An error lifts the VM's limit, and a log that only needs cleaning is no reason for that.
        self.session
            .set_write_error(error.filter(|_| is_stuck || !awaits_cleaning));
        // A guest that keeps writing to a huge page that cannot be split would have it stored for ever.
        self.cancelled_batches =
            (self.cancelled_batches + 1) * u32::from(!has_evicted && !is_stuck);
        let is_futile = self.cancelled_batches > MAX_CANCELLED_BATCHES;
        if is_futile {
            self.session.vm.set_reclaim(0);
        }
        if !is_stuck && !is_futile {
            self.backoff = BACKOFF.0;
            return;
        }
        self.paused_until = now() + self.backoff;
        // Cleaning makes room within moments.
        if !awaits_cleaning {
            self.backoff = (self.backoff * 2).min(BACKOFF.1);
        }
    }
}

/// Makes room in the page map before anything is written, and lets the victims that get none stay.
fn reserve_entries(vm: &Vm, victims: &mut Vec<Page>) -> Result<(), Error> {
    let mut pager = vm.pager();
    let table = pager.map_mut();
    let outcome = victims.iter().try_for_each(|page| table.reserve(*page));
    let staying = Vec::from_iter(victims.extract_if(.., |page| !table.has_room_for(*page)));
    pager.spare(staying, now());
    outcome.map_err(|error| Error::PageMapFull(vm.dir.path.clone(), error.into()))
}
