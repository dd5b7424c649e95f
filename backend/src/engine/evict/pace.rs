//! How many pages to evict at a time, and how long to pause when that gets nowhere.

use std::mem;
use std::time::Duration;

use ebb_policy::store::BATCH_RECORDS;
use ebb_policy::{Tier, Time};

use crate::engine::Error;
use crate::engine::session::Session;
use crate::guest::pin_check;
use crate::store;
use crate::store::tiers::Tier as _;
use crate::sys::clock::now;

/// How long less than a batch of excess is left resident.
const REMAINDER_WAIT: Duration = Duration::from_millis(100);

/// The pause after nothing could be stored. It doubles for as long as that lasts.
const BACKOFF: (Duration, Duration) = (Duration::from_millis(50), Duration::from_millis(800));

/// After this many batches in a row whose victims the guest took back, eviction pauses likewise.
const MAX_CANCELLED_BATCHES: u32 = 8;

/// A VM with smaller batches is not worth starting threads for. Another takes up to this many at once
/// while eviction is behind, and checks them for pins in parts of this size.
pub const LARGE_BATCH_PAGES: usize = 512;
const MAX_HELPED_BATCHES: u64 = 8;

/// How many batches go at once where each has a high price: the VM's whole headroom.
const MAX_JOINED_BATCHES: u64 = 4;

/// How many victims are written and punched together on flash. Their pages stay in the CPU's cache.
const PART_PAGES: usize = 256;

/// How long the evictor waits for upkeep to make room, before a batch and before it calls the tiers full.
const ROOM_PATIENCE: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub struct Batch {
    pub pages: usize,
    pub part_pages: usize,
    pub uses_helpers: bool,
}

#[derive(Default)]
pub struct Pace {
    last_batch: Time,
    /// How many batches in a row have evicted nothing, with no error.
    cancelled_batches: u32,
    full_since: Option<Time>,
    cleaned_bytes: u64,
    backoff: Duration,
    paused_until: Time,
}

impl Pace {
    pub fn next_batch(&self, session: &Session) -> Batch {
        let (pager, tiers) = (session.vm.pager(), &session.vm.tiers.shared);
        // Small batches make small writes, so what is left over waits a while for more.
        let is_due = pager.needs_evictor()
            || pager.reclaim_pages() > 0
            || now() - self.last_batch > REMAINDER_WAIT;
        let excess = if is_due && now() >= self.paused_until {
            pager.excess()
        } else {
            0
        };
        // Helpers interleave their writes, and a hard disk or a remote wants them in order.
        let is_in_order = tiers.has(Tier::Hdd) || tiers.has(Tier::Remote);
        let batch = pager.batch_pages();
        let uses_helpers = !is_in_order && batch >= LARGE_BATCH_PAGES as u64 && excess >= 2 * batch;
        let most = if uses_helpers {
            batch * MAX_HELPED_BATCHES
        } else if tiers.has(Tier::Hdd) || !pin_check::until_plenty().is_zero() {
            // Each batch costs two seeks, or a scarce turn, so only larger ones let the evictor catch up.
            (batch * MAX_JOINED_BATCHES).min(BATCH_RECORDS as u64)
        } else {
            // A batch costs one pin check however large it is, and all of the excess has to go anyway.
            batch.max((excess / MAX_JOINED_BATCHES).min(BATCH_RECORDS as u64))
        };
        Batch {
            pages: usize::try_from(excess.min(most)).unwrap_or(0),
            part_pages: if is_in_order {
                BATCH_RECORDS
            } else {
                PART_PAGES
            },
            uses_helpers,
        }
    }

    /// `error` is why some victims had to stay.
    pub fn handle_outcome(&mut self, session: &Session, error: Option<Error>, has_evicted: bool) {
        let (vm, now) = (&session.vm, now());
        let is_full = matches!(error, Some(Error::Store(store::Error::Full)));
        if is_full && (has_evicted || self.full_since.is_none()) {
            // Any owner may have copies or deltas to give up, or records that are shared now.
            vm.scheduler.wake_all();
        }
        // A log in which the cleaner keeps making room is not full, however long victims outrun it.
        let is_making_room = is_full && self.has_cleaned(session) && has_evicted;
        let since = self.full_since.filter(|_| !is_making_room).unwrap_or(now);
        (self.last_batch, self.full_since) = (now, is_full.then_some(since));
        let is_cleaning = error.is_some()
            && vm
                .tiers
                .shared
                .disks()
                .any(|it| it.owner_to_clean().is_some());
        let may_get_room = self
            .full_since
            .is_some_and(|since| now - since < ROOM_PATIENCE);
        let is_stuck = error.is_some() && !has_evicted;
        // An error lifts the VM's limit, and a log that only needs upkeep is no reason for that.
        session.set_write_error(error.filter(|_| !may_get_room && (is_stuck || !is_cleaning)));
        // A guest that keeps writing to a huge page that cannot be split would have it stored for ever.
        self.cancelled_batches = if has_evicted || is_stuck {
            0
        } else {
            self.cancelled_batches + 1
        };
        let is_futile = self.cancelled_batches > MAX_CANCELLED_BATCHES;
        if is_futile {
            vm.set_reclaim(0);
        }
        if !is_stuck && !is_futile {
            self.backoff = Duration::ZERO;
            return;
        }
        let factor = if is_cleaning || may_get_room { 1 } else { 2 };
        self.backoff = (self.backoff * factor).clamp(BACKOFF.0, BACKOFF.1);
        self.paused_until = now + self.backoff;
    }

    /// Whether any disk has been cleaned since the last call.
    fn has_cleaned(&mut self, session: &Session) -> bool {
        let disks = session.vm.tiers.shared.disks();
        let bytes = disks.map(|it| it.status().cleaned_bytes).sum();
        mem::replace(&mut self.cleaned_bytes, bytes) != bytes
    }
}

/// Lets upkeep keep up. Victims would go past a full pool, or find a disk full that is not.
pub fn await_room(session: &Session) {
    let vm = &session.vm;
    let (tiers, stores) = (vm.tiers.shared.states(), vm.shared_stores());
    let may_spill = !vm.pager().wants_room() && tiers.next_tier(vm.config.remote_only).is_some();
    let spaces = stores.iter().map(|store| store.space()).chain([&vm.tiers]);
    let spilling = spaces.filter(|it| may_spill && it.pool.is_nearly_full());
    let mut owners = Vec::from_iter(spilling.map(|it| it.owner.id));
    if tiers.is_any_disk_short() {
        let cleaners = vm
            .tiers
            .shared
            .disks()
            .filter_map(|disk| disk.owner_to_clean());
        owners.extend(cleaners.chain([vm.id()]));
    }
    owners.sort_unstable();
    owners.dedup();
    (owners.into_iter()).for_each(|owner| vm.scheduler.await_turn(owner, ROOM_PATIENCE));
}
