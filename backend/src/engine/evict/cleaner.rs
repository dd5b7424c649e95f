//! Moves the records that a tier asks to have moved: out of a full pool, within a fragmented one, and
//! out of segments that are mostly dead.

use std::io;
use std::mem;

use ebb_policy::Tier as Kind;
use ebb_policy::log::Stream;
use ebb_policy::pager::PageMap;

use super::write_back::WriteBack;
use crate::engine::session::Session;
use crate::sabotage::crash_point;
use crate::store::tiers::Cleaning;
use crate::store::{PageTable, Tier};

/// How many segments are cleaned before victims get their next turn. One batch of victims fills many
/// segments, and cleaning one frees only a part of one.
const MAX_CLEANED_SEGMENTS: usize = 64;

pub struct Cleaner<'a> {
    session: &'a Session,
    /// The next step of the search for records that the last daemon wrote and never published.
    orphan_step: Option<u64>,
    /// How many pages the VM had loaded at the last step.
    loaded_pages: u64,
}

impl<'a> Cleaner<'a> {
    pub fn new(session: &'a Session) -> Self {
        // Only a remote that has only copies can have orphans.
        let orphan_step = (session.is_resumed && session.vm.config.remote_only).then_some(0);
        Self {
            session,
            orphan_step,
            loaded_pages: 0,
        }
    }

    /// Does what is due on each tier. Returns whether that got anywhere.
    pub fn step(&mut self, worker: &mut WriteBack<'_>) -> io::Result<bool> {
        let mut has_moved = self.free_orphans();
        for tier in self.session.vm.tiers.all() {
            let is_pool = tier.info().kind == Kind::Pool;
            let mut rounds = 0..match is_pool {
                true => usize::from(!self.is_pool_emptying()),
                false => MAX_CLEANED_SEGMENTS,
            };
            while rounds.next().is_some() && self.clean(&*tier, worker)? {
                has_moved = true;
            }
        }
        Ok(has_moved)
    }

    /// Whether the guest is taking its pages back, and neither it nor the pool is short of room.
    /// Compacting would then move records that are about to go, and get in the way of the faults.
    fn is_pool_emptying(&mut self) -> bool {
        let pager = self.session.vm.pager();
        let loaded_pages = pager.counts().loaded_pages;
        mem::replace(&mut self.loaded_pages, loaded_pages) != loaded_pages
            && pager.spare_pages() > 0
            && pager.map().pool_pages() <= pager.grant().pool_pages / 2
    }

    /// Returns whether any record moved or went.
    fn clean(&self, tier: &dyn Tier, worker: &mut WriteBack<'_>) -> io::Result<bool> {
        let vm = &self.session.vm;
        let (mut pages, must_spill) = match tier.clean(vm.tiers.owner)? {
            // A held VM's pool is about to be emptied.
            _ if tier.info().kind == Kind::Pool && vm.pager().is_held() => return Ok(false),
            Cleaning::Compact(pages) => (pages, false),
            Cleaning::Spill(pages) if vm.tiers.shared.has_room(vm.config.remote_only) => {
                (pages, true)
            }
            Cleaning::Spill(_) | Cleaning::Done => return Ok(false),
            Cleaning::Wake(owner) => {
                vm.tiers.shared.wake_evictor(owner);
                return Ok(false);
            }
        };
        let (mut pager, listed) = (vm.pager(), pages.len());
        pages.retain(|page| !pager.drop_copy(*page));
        drop(pager);
        let records = worker.batch.fetch(self.session, &pages, PageTable::primary);
        crash_point!("move-read");
        let count = records.len();
        let left = match must_spill {
            true => worker.store_outside_pool(records)?,
            false => worker.store_in(tier, Stream::Survivor, records)?,
        };
        Ok(left.len() < count || pages.len() < listed)
    }

    /// No write of this thread is under way. Returns whether the search got further.
    fn free_orphans(&mut self) -> bool {
        let (vm, Some(step)) = (&self.session.vm, self.orphan_step) else {
            return false;
        };
        let place_of = |page| Some(vm.pager().map().primary(page)?.place);
        let goes_on = vm.tiers.all().try_fold(false, |goes_on, tier| {
            tier.free_orphans(vm.tiers.owner, step, &place_of)
                .map(|more| goes_on | more)
        });
        goes_on
            .map(|goes_on| self.orphan_step = goes_on.then_some(step + 1))
            .is_ok()
    }
}
