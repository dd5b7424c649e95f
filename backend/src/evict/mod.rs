//! The thread that takes one VM's pages out of RAM, and looks after their records.

mod barrier;
mod batch;
mod migrate;
mod obstacles;
mod porter;
mod remote;
mod sample;
mod store;
mod upkeep;
mod victims;

use std::io;
use std::thread;
use std::time::Duration;

use ebb_policy::replacement::Arrival;
use ebb_policy::{Page, Tier, Time};

use self::porter::Porter;
use self::victims::Victims;
use crate::parallel::in_parallel;
use crate::sabotage::crash_point;
use crate::sys::clock::now;
use crate::vm::books::Books;
use crate::vm::ledger::PageState;
use crate::vm::session::Session;

/// How often the thread looks at the books unasked, while it has recently had work and otherwise.
const ALERT_PERIOD: Duration = Duration::from_millis(10);
const IDLE_PERIOD: Duration = Duration::from_secs(1);

/// How long less than a batch of excess is left resident.
const REMAINDER_WAIT: Duration = Duration::from_millis(100);

/// The pause after nothing could be stored. It doubles for as long as that lasts.
const TROUBLE_PAUSES: (Duration, Duration) =
    (Duration::from_millis(50), Duration::from_millis(800));

/// How long a VM that has resumed evicts nothing, if other VMs' page maps keep the disks closed.
const RESTORING_WAIT: Duration = Duration::from_millis(500);

/// A smaller batch is not worth starting a thread for.
const MIN_SHARED_BATCH_PAGES: u64 = 512;

pub struct Evictor<'a> {
    session: &'a Session,
    victims: Victims,
    porter: Porter<'a>,
    /// Carries every other batch, on a thread of its own, while eviction is behind.
    mate: Option<Porter<'a>>,
    last_batch: Time,
    trouble_pause: Duration,
    paused_until: Time,
}

impl<'a> Evictor<'a> {
    pub fn new(session: &'a Session) -> io::Result<Self> {
        Ok(Self {
            session,
            victims: Victims::default(),
            porter: Porter::new(session)?,
            mate: None,
            last_batch: Time::default(),
            trouble_pause: TROUBLE_PAUSES.0,
            paused_until: Time::default(),
        })
    }

    pub fn run(mut self) -> io::Result<()> {
        let (mut last_work, mut next_placement) = (Time::default(), Time::default());
        let give_up = now() + RESTORING_WAIT;
        while self.session.vm.tiers.is_restoring() && now() < give_up {
            thread::sleep(ALERT_PERIOD);
        }
        while !self.session.has_ended() {
            if now() >= next_placement {
                next_placement = now() + IDLE_PERIOD;
                self.session.follow_vmms_nodes();
            }
            sample::sample(self.session)?;
            if self.evict_batch()? | self.porter.keep_up()? | self.porter.migrate()? {
                last_work = now();
            } else {
                let is_alert = now() - last_work < IDLE_PERIOD;
                self.mate.take_if(|_| !is_alert);
                let period = if is_alert { ALERT_PERIOD } else { IDLE_PERIOD };
                let retry = self.victims.next_retry().map(|due| due - now());
                thread::park_timeout(retry.map_or(period, |retry| retry.min(period)));
            }
        }
        Ok(())
    }

    /// Stores and punches a batch of victims. Returns whether there were any.
    fn evict_batch(&mut self) -> io::Result<bool> {
        let books = self.session.vm.books.lock();
        // Small batches make small writes, so what is left over waits a while for more.
        let is_due = books.needs_evictor()
            || books.reclaim_pages > 0
            || now() - self.last_batch > REMAINDER_WAIT;
        let batch_pages = books.marks.batch_pages();
        let porters = if self.needs_mate(&books) { 2 } else { 1 };
        let is_due = is_due && now() >= self.paused_until;
        let count = books.excess().min(porters * batch_pages) * u64::from(is_due);
        drop(books);
        let count = usize::try_from(count).map_err(io::Error::other)?;
        let victims = self.victims.take(self.session, count)?;
        let mut books = self.session.vm.books.lock();
        if victims.is_empty() {
            self.wind_down(&mut books);
            return Ok(false);
        }
        self.last_batch = now();
        let disks = self.porter.disks(&books);
        let (clean, mut dirty): (Vec<Page>, Vec<Page>) = victims
            .into_iter()
            .partition(|page| store::keeps_copy(&books, *page, disks));
        let evicted_before = books.counts.evicted_pages;
        let no_room = reserve_entries(&mut books, &mut dirty).err().map(|error| {
            let folder = &self.session.vm.dir.path;
            format!(
                "its page map in {folder:?} cannot grow: {error}; make room on that file system"
            )
        });
        drop(books);

        crash_point!("evict-checked");
        let clean = clean.into_iter().map(|page| (page, None, None));
        self.porter.punch(clean)?;
        let trouble = if dirty.len() as u64 > batch_pages {
            self.evict_with_mate(&dirty)?
        } else {
            self.porter.evict(&dirty)?
        };
        let trouble = trouble.or(no_room);
        let mut disks = self.session.vm.tiers.disks().into_iter();
        let awaits_cleaning =
            trouble.is_some() && disks.any(|disk| disk.owner_to_clean().is_some());

        let mut books = self.session.vm.books.lock();
        dirty.retain(|page| books.ledger.state(*page) == PageState::Victim);
        spare(&mut books, dirty);
        let is_stuck = trouble.is_some() && books.counts.evicted_pages == evicted_before;
        drop(books);
        // Trouble lifts the VM's limit, and a log that only needs cleaning is no reason for that.
        self.session
            .set_store_trouble(trouble.filter(|_| is_stuck || !awaits_cleaning));
        if is_stuck {
            self.paused_until = now() + self.trouble_pause;
            // Cleaning makes room within moments.
            if !awaits_cleaning {
                self.trouble_pause = (self.trouble_pause * 2).min(TROUBLE_PAUSES.1);
            }
        } else {
            self.trouble_pause = TROUBLE_PAUSES.0;
        }
        Ok(true)
    }

    fn needs_mate(&self, books: &Books) -> bool {
        let (tiers, batch_pages) = (&self.session.vm.tiers, books.marks.batch_pages());
        let is_behind = batch_pages >= MIN_SHARED_BATCH_PAGES && books.excess() >= 2 * batch_pages;
        // Two porters interleave their writes, and a hard disk or a remote wants them in order.
        is_behind && !tiers.has(Tier::Hdd) && tiers.remotes().is_empty()
    }

    /// Has each porter take half, so that one compresses while the other waits for the disk. Both are
    /// done before any victim is chosen or any record moved.
    fn evict_with_mate(&mut self, victims: &[Page]) -> io::Result<Option<String>> {
        let (own, other) = victims.split_at(victims.len() / 2);
        let mate = match &mut self.mate {
            Some(mate) => mate,
            none => none.insert(Porter::new(self.session)?),
        };
        let (trouble, other_trouble) = in_parallel(|| self.porter.evict(own), || mate.evict(other));
        Ok(trouble?.or(other_trouble?))
    }

    /// With no victim to evict: ends a reclaim that can get no further, and trouble that is over.
    fn wind_down(&self, books: &mut Books) {
        if books.excess() == 0 {
            books.store_trouble = None;
        }
        if books.excess() == 0 || self.victims.is_exhausted() {
            books.reclaim_pages = 0;
        }
    }
}

/// Makes room in the page map before anything is written, and lets the victims that get none stay.
fn reserve_entries(books: &mut Books, victims: &mut Vec<Page>) -> io::Result<()> {
    let ledger = &mut books.ledger;
    let outcome = victims.iter().try_for_each(|page| ledger.reserve(*page));
    let mut staying = Vec::from_iter(victims.extract_if(.., |page| !ledger.has_room_for(*page)));
    staying.retain(|page| books.ledger.state(*page) == PageState::Victim);
    spare(books, staying);
    outcome
}

/// Lets victims stay.
fn spare(books: &mut Books, victims: impl IntoIterator<Item = Page>) {
    let now = now();
    for page in victims {
        let is_clean = books.ledger.spare(page);
        books
            .replacement
            .admit(page, Arrival::Rescued, is_clean, now);
    }
}
