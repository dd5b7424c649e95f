//! The thread that takes one VM's pages out of RAM, and looks after their records.
//!
//! Only this thread gives the VM's records their places. So if an entry is unchanged after its record
//! has been copied, the copy is good, whatever the fault thread did meanwhile.

mod barrier;
mod batch;
mod cleaner;
mod migrator;
mod pins;
mod publish;
mod sample;
mod write_back;

use std::io;
use std::thread;
use std::time::Duration;

use ebb_policy::pager::Eviction;
use ebb_policy::{Page, PageRange, Tier, Time};

use self::batch::MAX_RECORDS;
use self::cleaner::Cleaner;
use self::migrator::Migrator;
use self::pins::PinChecker;
use self::write_back::WriteBack;
use super::Error;
use super::session::Session;
use crate::sabotage::crash_point;
use crate::store;
use crate::sys::clock::now;
use crate::sys::parallel::in_parallel;

/// How often the thread asks the pager for work, while it has recently had some and otherwise.
const BUSY_PERIOD: Duration = Duration::from_millis(10);
const IDLE_PERIOD: Duration = Duration::from_secs(1);

/// How long less than a batch of excess is left resident.
const REMAINDER_WAIT: Duration = Duration::from_millis(100);

/// The pause after nothing could be stored. It doubles for as long as that lasts.
const BACKOFF: (Duration, Duration) = (Duration::from_millis(50), Duration::from_millis(800));

/// How long a VM that has resumed evicts nothing, if other VMs' page maps keep the disks closed.
const RESTORING_WAIT: Duration = Duration::from_millis(500);

/// A smaller batch is not worth starting a thread for.
const MIN_SHARED_BATCH_PAGES: u64 = 512;

/// Victims that are protected and not pinned: those that have stored copies, and the others.
type Ready = (Vec<Page>, Vec<Page>);

pub struct Evictor<'a> {
    session: &'a Session,
    pins: PinChecker,
    worker: WriteBack<'a>,
    /// Writes half of a double batch, on a thread of its own, while eviction is behind.
    second_worker: Option<WriteBack<'a>>,
    last_batch: Time,
    backoff: Duration,
    paused_until: Time,
}

impl<'a> Evictor<'a> {
    pub fn new(session: &'a Session) -> Self {
        Self {
            session,
            pins: PinChecker::default(),
            worker: WriteBack::new(session),
            second_worker: None,
            last_batch: Time::default(),
            backoff: BACKOFF.0,
            paused_until: Time::default(),
        }
    }

    pub fn run(mut self) -> io::Result<()> {
        let session = self.session;
        let (mut cleaner, mut migrator) = (Cleaner::new(session), Migrator::new(session));
        let (mut last_work, mut next_placement) = (Time::default(), Time::default());
        let give_up = now() + RESTORING_WAIT;
        while session.vm.tiers.shared.is_restoring() && now() < give_up {
            thread::sleep(BUSY_PERIOD);
        }
        while !session.has_ended() {
            if now() >= next_placement {
                next_placement = now() + IDLE_PERIOD;
                session.follow_vmms_nodes();
            }
            sample::sample(session)?;
            let next_promotion = session.promote()?;
            if self.evict_batch()?
                | cleaner.step(&mut self.worker)?
                | migrator.step(&mut self.worker)?
            {
                last_work = now();
            } else {
                let is_idle = now() - last_work >= IDLE_PERIOD;
                self.second_worker.take_if(|_| is_idle);
                let period = if is_idle { IDLE_PERIOD } else { BUSY_PERIOD };
                let alarms = [session.vm.pager().next_retry(), next_promotion];
                let waits = alarms.into_iter().flatten().map(|due| due - now());
                thread::park_timeout(waits.fold(period, Duration::min));
            }
        }
        Ok(())
    }

    /// Takes a batch of victims out of RAM. Returns whether there were any.
    fn evict_batch(&mut self) -> io::Result<bool> {
        let vm = &self.session.vm;
        let (count, batch_pages) = self.due_pages();
        let Some((clean, mut dirty)) = self.take_victims(count)? else {
            self.session.end_eviction_if_done();
            return Ok(false);
        };
        self.last_batch = now();
        let evicted_before = vm.counts().evicted_pages;
        let (clean, changed) = self.worker.batch.compare(self.session, &clean)?;
        dirty.extend(changed);
        let no_room = self.reserve_entries(&mut dirty).err();
        crash_point!("evict-checked");
        publish::punch(self.session, clean.iter().map(|page| (*page, None, None)))?;
        let error = self.write_back(&dirty, batch_pages)?.or(no_room);
        vm.pager().spare(dirty.into_iter().chain(clean), now());
        self.handle_outcome(error, vm.counts().evicted_pages > evicted_before);
        Ok(true)
    }

    /// Pages that were pinned come first.
    fn take_victims(&mut self, count: usize) -> io::Result<Option<Ready>> {
        let vm = &self.session.vm;
        if !self.pins.allow_eviction(self.session)? {
            vm.pager().spare_pinned(now());
            return Ok(None);
        }
        let retry = vm.pager().retry_pinned(count, now());
        for step in retry
            .into_iter()
            .chain((count > 0).then(|| Eviction::new(count)))
        {
            let (clean, dirty) = self.prepare(step)?;
            if clean.len() + dirty.len() > 0 {
                return Ok(Some((clean, dirty)));
            }
        }
        Ok(None)
    }

    /// Takes the pager's steps, up to the one that stores the victims.
    fn prepare(&mut self, mut step: Eviction) -> io::Result<Ready> {
        let Session {
            vm,
            memory,
            protecting,
            ..
        } = self.session;
        let mut guard = None;
        loop {
            step = match step {
                Eviction::Choose(victims) => {
                    guard.get_or_insert_with(|| protecting.lock());
                    vm.pager().choose_victims(victims, now())
                }
                Eviction::Protect(mut victims) => {
                    self.session.demote(&mut victims)?;
                    PageRange::runs(&victims.to_protect())
                        .try_for_each(|run| memory.protect(run))?;
                    if !victims.is_empty() {
                        crash_point!("evict-protected");
                    }
                    guard = None;
                    victims.handle_protected()
                }
                Eviction::CheckPins(victims) => {
                    let verdicts = self.pins.check(self.session, &victims.ascending())?;
                    let disks = vm.disks();
                    vm.pager().handle_verdicts(victims, &verdicts, disks, now())
                }
                Eviction::Store { clean, dirty } => return Ok((clean, dirty)),
            };
        }
    }

    /// How many pages to evict now, and how many one worker takes.
    fn due_pages(&self) -> (usize, u64) {
        let (pager, tiers) = (self.session.vm.pager(), &self.session.vm.tiers.shared);
        // Small batches make small writes, so what is left over waits a while for more.
        let is_due = pager.needs_evictor()
            || pager.reclaim_pages() > 0
            || now() - self.last_batch > REMAINDER_WAIT;
        let (excess, batch) = (pager.excess(), pager.batch_pages());
        let is_behind = batch >= MIN_SHARED_BATCH_PAGES && excess >= 2 * batch;
        // Two workers interleave their writes, and a hard disk or a remote wants them in order.
        let workers = 1 + u64::from(is_behind && !tiers.has(Tier::Hdd) && !tiers.has(Tier::Remote));
        let count = excess.min(workers * batch) * u64::from(is_due && now() >= self.paused_until);
        (usize::try_from(count).unwrap_or(0), batch)
    }

    /// Makes room in the page map before anything is written, and lets the victims that get none stay.
    fn reserve_entries(&self, victims: &mut Vec<Page>) -> Result<(), Error> {
        let vm = &self.session.vm;
        let mut pager = vm.pager();
        let table = pager.map_mut();
        let outcome = victims.iter().try_for_each(|page| table.reserve(*page));
        let staying = Vec::from_iter(victims.extract_if(.., |page| !table.has_room_for(*page)));
        pager.spare(staying, now());
        outcome.map_err(|error| Error::PageMapFull(vm.dir.path.clone(), error.into()))
    }

    /// Two workers share more than a batch, so that one compresses while the other waits for the disk.
    /// Both are done before any victim is chosen or any record moved.
    fn write_back(&mut self, victims: &[Page], batch_pages: u64) -> io::Result<Option<Error>> {
        if victims.len() as u64 <= batch_pages {
            return self.worker.evict(victims);
        }
        let (own, other) = victims.split_at(victims.len() / 2);
        let second = self
            .second_worker
            .get_or_insert_with(|| WriteBack::new(self.session));
        let (error, other_error) = in_parallel(|| self.worker.evict(own), || second.evict(other));
        Ok(error?.or(other_error?))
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
        if !is_stuck {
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
