//! Moves the records that a tier asks to have moved: out of a full pool, within a fragmented one, and
//! out of segments that are mostly dead.

use std::io;
use std::mem;
use std::sync::Arc;

use ebb_policy::log::Stream;
use ebb_policy::pager::PageMap;
use ebb_policy::{Page, Tier as Kind};

use super::batch::Record;
use super::target::Target;
use super::write_back::WriteBack;
use crate::engine::session::Session;
use crate::sabotage::crash_point;
use crate::store::tiers::Cleaning;
use crate::store::{Address, PageTable, Tier};

/// How many segments are cleaned before victims get their next turn. One batch of victims fills many
/// segments, and cleaning one frees only a part of one.
const MAX_CLEANED_SEGMENTS: usize = 64;

/// The same for the rounds in which a full pool spills.
const MAX_SPILLS: usize = 16;

pub struct Cleaner {
    /// The next step of the search for records that the last daemon wrote and never published.
    orphan_step: Option<u64>,
    /// How many pages the VM had loaded at the last step.
    loaded_pages: u64,
}

impl Cleaner {
    pub fn new(session: &Session) -> Self {
        Self {
            // Only a remote that has only copies can have orphans.
            orphan_step: (session.is_resumed && session.vm.config.remote_only).then_some(0),
            loaded_pages: 0,
        }
    }

    /// Does what is due on each tier. Returns whether that got anywhere.
    pub fn step(&mut self, worker: &mut WriteBack<'_>) -> io::Result<bool> {
        let mut has_moved = self.free_orphans(&worker.target);
        for tier in worker.target.tiers().all() {
            let is_pool = tier.info().kind == Kind::Pool;
            let mut rounds = 0..match is_pool {
                true => usize::from(!self.is_pool_emptying(&worker.target)),
                false => MAX_CLEANED_SEGMENTS,
            };
            while rounds.next().is_some() && clean(&*tier, worker)? {
                has_moved = true;
            }
        }
        Ok(has_moved)
    }

    /// Whether the guest is taking its pages back, and neither it nor the pool is short of room.
    /// Compacting would then move records that are about to go, and get in the way of the faults.
    fn is_pool_emptying(&mut self, target: &Target<'_>) -> bool {
        let pager = target.pager();
        let loaded_pages = pager.counts().loaded_pages;
        mem::replace(&mut self.loaded_pages, loaded_pages) != loaded_pages
            && pager.spare_pages() > 0
            && !pager.is_squeezed()
            && pager.map().pool_pages() <= pager.grant().pool_pages / 2
    }

    /// No write of this owner is under way. Returns whether the search got further.
    fn free_orphans(&mut self, target: &Target<'_>) -> bool {
        let (tiers, Some(step)) = (target.tiers(), self.orphan_step) else {
            return false;
        };
        let place_of = |page| Some(target.pager().map().primary(page)?.place);
        let goes_on = tiers.all().try_fold(false, |goes_on, tier| {
            tier.free_orphans(tiers.owner, step, &place_of)
                .map(|more| goes_on | more)
        });
        goes_on
            .map(|goes_on| self.orphan_step = goes_on.then_some(step + 1))
            .is_ok()
    }
}

/// Has old records leave a full pool before the next victims come, which would go to a disk instead.
pub fn make_room_in_pool(worker: &mut WriteBack<'_>) -> io::Result<()> {
    let (pool, mut rounds) = (Arc::clone(&worker.target.tiers().pool), 0..MAX_SPILLS);
    while pool.is_nearly_full() && rounds.next().is_some() && clean(&*pool, worker)? {}
    Ok(())
}

/// Returns whether any record moved or went.
fn clean(tier: &dyn Tier, worker: &mut WriteBack<'_>) -> io::Result<bool> {
    let (vm, owner) = (&worker.target.session.vm, worker.target.tiers().owner);
    match tier.clean(owner)? {
        // A held VM's pool is about to be emptied.
        _ if tier.info().kind == Kind::Pool && worker.target.pager().is_held() => Ok(false),
        Cleaning::Compact(records) => compact(tier, &records, worker),
        Cleaning::Spill(pages) if vm.tiers.shared.has_room(vm.config.remote_only) => {
            spill(tier, pages, worker)
        }
        Cleaning::Spill(_) | Cleaning::Done => Ok(false),
        Cleaning::Wake(owner) => {
            vm.tiers.shared.wake_evictor(owner);
            Ok(false)
        }
    }
}

/// A base that has to move takes its page's changes in, since it is written again anyway.
fn compact(tier: &dyn Tier, records: &[Address], worker: &mut WriteBack<'_>) -> io::Result<bool> {
    let pager = worker.target.pager();
    let start = |it: Address| {
        (
            it.place.tier_id(),
            it.place.extent().map(|extent| extent.offset),
        )
    };
    let is_base = |it: &&Address| pager.map().base_address(it.page).map(start) == Some(start(**it));
    let mut based = Vec::from_iter(records.iter().filter(is_base).map(|it| it.page));
    drop(pager);
    let mut pages = Vec::from_iter(
        records
            .iter()
            .map(|it| it.page)
            .filter(|it| !based.contains(it)),
    );
    let write =
        |worker: &mut WriteBack<'_>, records| worker.store_in(tier, Stream::Survivor, records);
    let has_dropped = drop_copies(worker, &mut based) | drop_copies(worker, &mut pages);
    Ok(has_dropped | copy(worker, &pages, write)? | worker.fold(&based, write)?)
}

/// A shared record stays in the pool when a guest loads it, so its age does not say whether it is in
/// use. One that is starts anew.
fn spill(pool: &dyn Tier, mut pages: Vec<Page>, worker: &mut WriteBack<'_>) -> io::Result<bool> {
    let is_used = |page: &mut Page| {
        worker
            .target
            .shared
            .as_ref()
            .is_some_and(|it| it.take_use(*page))
    };
    let used = Vec::from_iter(pages.extract_if(.., is_used));
    Ok(drop_copies(worker, &mut pages)
        | copy(worker, &pages, WriteBack::store_outside_pool)?
        | copy(worker, &used, |worker, records| {
            worker.store_in(pool, Stream::Survivor, records)
        })?)
}

/// Takes the resident pages out of `pages`, and frees their records. Returns whether there were any.
fn drop_copies(worker: &WriteBack<'_>, pages: &mut Vec<Page>) -> bool {
    let (mut pager, listed) = (worker.target.pager(), pages.len());
    pages.retain(|page| !pager.drop_copy(*page));
    pages.len() < listed
}

/// Returns whether `write` has found a place for any of the pages' records.
fn copy<'a>(
    worker: &mut WriteBack<'a>,
    pages: &[Page],
    write: impl FnOnce(&mut WriteBack<'a>, Vec<Record>) -> io::Result<Vec<Record>>,
) -> io::Result<bool> {
    let records = worker
        .batch
        .fetch(&worker.target, pages, PageTable::primary);
    if records.is_empty() {
        return Ok(false);
    }
    crash_point!("move-read");
    let count = records.len();
    Ok(write(worker, records)?.len() < count)
}
