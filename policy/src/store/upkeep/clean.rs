//! Makes room: spills a full pool, compacts a fragmented one, and empties segments that are mostly dead.
//! On disks that are full of live records, it gives up what only saves time.

use std::mem;

use super::mover::Mover;
use crate::Page;
use crate::pager::PageMap;
use crate::store::write::Writer;
use crate::store::{
    Address, BATCH_RECORDS, Draft, Driver, Entry, Move, Owner, Place, Purpose, TierId,
};

/// How many segments are cleaned in one step. One batch of victims fills many segments, and cleaning one
/// frees only a part of one.
const MAX_CLEANED_SEGMENTS: usize = 64;

/// The same for the rounds in which a full pool spills.
const MAX_SPILLS: usize = 16;

#[derive(Debug, Default)]
pub struct Cleaner {
    /// How many pages the owner had loaded at the last step.
    loaded_pages: u64,
    /// Where the search for a delta to fold goes on.
    next_delta: Page,
}

impl Cleaner {
    pub fn step<D: Driver, O: Owner<Space = D::Space>>(
        &mut self,
        mover: &mut Mover<'_, D, O>,
    ) -> bool {
        let mut has_moved = self.clean_pool(mover);
        for tier in mover.driver.tiers().0 {
            let mut rounds = 0..MAX_CLEANED_SEGMENTS;
            while rounds.next().is_some() && self.clean_tier(mover, tier.id, tier.is_short) {
                has_moved = true;
            }
        }
        has_moved
    }

    fn clean_pool<D: Driver, O: Owner<Space = D::Space>>(
        &mut self,
        mover: &mut Mover<'_, D, O>,
    ) -> bool {
        let outlook = mover.owner.lock().outlook();
        let is_loading =
            mem::replace(&mut self.loaded_pages, outlook.loaded_pages) != outlook.loaded_pages;
        // Records that the guest is taking back are about to go, and moving them gets in the way of its faults.
        if is_loading && outlook.has_spare_ram {
            return false;
        }
        let mut round = || match mover.driver.next_move(TierId::Pool) {
            _ if outlook.is_held => false,
            Move::Compact(records) => compact(mover, TierId::Pool, &records),
            Move::Spill(records) => spill(mover, &records),
            Move::None | Move::Wait(_) => false,
        };
        (0..MAX_SPILLS).take_while(|_| round()).count() > 0
    }

    fn clean_tier<D: Driver, O: Owner<Space = D::Space>>(
        &mut self,
        mover: &mut Mover<'_, D, O>,
        tier: TierId,
        was_short: bool,
    ) -> bool {
        match mover.driver.next_move(tier) {
            Move::Compact(records) => compact(mover, tier, &records),
            Move::None if was_short && mover.driver.tiers().is_every_disk_short() => {
                self.shed(mover)
            }
            Move::None | Move::Spill(_) | Move::Wait(_) => false,
        }
    }

    /// Frees the copies of resident pages, and then folds deltas into their bases.
    ///
    /// Folding goes a segment of bases at a time, so that it gives back what it takes of the reserve.
    fn shed<D: Driver, O: Owner<Space = D::Space>>(&mut self, mover: &mut Mover<'_, D, O>) -> bool {
        let mut owner = mover.owner.lock();
        if owner.drop_resident(BATCH_RECORDS) > 0 {
            return true;
        }
        let first = mem::take(&mut self.next_delta);
        let found = [first, Page(0)]
            .into_iter()
            .find_map(|it| owner.records().next_base(it));
        drop(owner);
        found.is_some_and(|base| {
            self.next_delta = Page(base.page.0 + 1);
            let records = mover.driver.segment_of(base);
            compact(mover, base.place.tier_id(), &records)
        })
    }
}

/// A base that has to move takes its page's changes in, since it is written again anyway.
fn compact<D: Driver, O: Owner<Space = D::Space>>(
    mover: &mut Mover<'_, D, O>,
    tier: TierId,
    records: &[Address],
) -> bool {
    let (mut pages, has_dropped) = live_pages(mover, records);
    let owner = mover.owner.lock();
    let is_base = |it: &&Address| {
        owner.records().is_delta(it.page) && names(owner.records().base(it.page), it.place)
    };
    let based = Vec::from_iter(records.iter().filter(is_base).map(|it| it.page));
    drop(owner);
    pages.retain(|page| !based.contains(page));
    let write = |writer: &mut Writer<'_, D, O>, drafts: &mut [Draft]| {
        writer.to(tier, Purpose::Compact, drafts)
    };
    has_dropped | mover.copy(&pages, write) | mover.fold(&based, write)
}

/// A shared record stays in the pool when a guest loads it, so its age does not say whether it is in use.
/// One that is starts anew.
fn spill<D: Driver, O: Owner<Space = D::Space>>(
    mover: &mut Mover<'_, D, O>,
    records: &[Address],
) -> bool {
    let is_remote_only = mover.driver.options().remote_only;
    if mover.driver.tiers().next_tier(is_remote_only).is_none() {
        return false;
    }
    let (mut pages, has_dropped) = live_pages(mover, records);
    let used = Vec::from_iter(pages.extract_if(.., |page| mover.owner.lock().take_use(*page)));
    has_dropped
        | mover.copy(&pages, |writer, drafts| writer.outside_pool(drafts))
        | mover.copy(&used, |writer, drafts| {
            writer.to(TierId::Pool, Purpose::Compact, drafts);
        })
}

/// Frees those of `records` whose pages are resident, and says whether there were any. Returns the other
/// pages whose entries name them, which those of records that are still being written do not.
fn live_pages<D, O: Owner>(mover: &Mover<'_, D, O>, records: &[Address]) -> (Vec<Page>, bool) {
    let (mut owner, mut pages, mut has_dropped) = (mover.owner.lock(), Vec::new(), false);
    for &Address { page, place, .. } in records {
        let is_primary = names(owner.records().entry(page), place);
        if (is_primary || names(owner.records().base(page), place)) && owner.drop_if_resident(page)
        {
            has_dropped = true;
        } else if is_primary {
            pages.push(page);
        }
    }
    (pages, has_dropped)
}

fn names(entry: Option<Entry>, place: Place) -> bool {
    entry
        .and_then(Entry::place)
        .is_some_and(|it| it.starts_at(place))
}
