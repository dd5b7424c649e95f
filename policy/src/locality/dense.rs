//! Reads around a fault in a block whose evicted pages are wanted sooner than the victims would be.
//!
//! That is so when the guest turns to another part of its memory, in no order that a stream could follow. And a
//! VM that is growing back into RAM has no victims.

use std::mem;
use std::time::Duration;

use super::{Fault, Stored};
use crate::cost::PrefetchPrices;
use crate::pager::BLOCK_PAGES;
use crate::{Page, PageRange, PageTable, Time};

/// The pages that come with a fault.
const GROUP_PAGES: u32 = 32;
/// A block is dense once it has had this many faults more than would break even.
const EXCESS_FAULTS: f64 = 10.0;

/// A guest whose faults are further apart than this loses too little by them to be worth the RAM.
const MAX_GAP: Duration = Duration::from_millis(3);

#[derive(Clone, Copy, Debug, Default)]
struct Block {
    excess_faults: f64,
    /// The count of faults at its last one.
    seen: u64,
}

#[derive(Debug, Default)]
pub(super) struct DenseBlocks {
    blocks: PageTable<Block>,
    faults: u64,
    last_fault: Time,
}

impl DenseBlocks {
    /// The pages that a stream has brought would have been faults, and need room as well.
    pub fn handle_stream(&mut self, pages: u32) {
        self.faults += u64::from(pages);
    }

    /// A page is worth reading if each fault has more than the least chance of being on it.
    pub fn read(
        &mut self,
        fault: Fault,
        prices: &PrefetchPrices,
        stored: &impl Stored,
        out: &mut Vec<Page>,
    ) {
        self.faults += 1;
        let gap = fault.time - mem::replace(&mut self.last_fault, fault.time);
        if gap > MAX_GAP && prices.refill_waits.is_none() {
            return;
        }
        let group = PageRange::new(Page(fault.page.0 / GROUP_PAGES * GROUP_PAGES), GROUP_PAGES);
        let evicted = Vec::from_iter(group.pages().filter(|page| stored(*page).is_some()));
        let in_block = evicted.len() as f64 * f64::from(BLOCK_PAGES / GROUP_PAGES);
        let block = &mut self.blocks[Page(fault.page.0 / BLOCK_PAGES)];
        let faults = self.faults - mem::replace(&mut block.seen, self.faults);
        let break_even = prices.least_chance() * in_block * faults as f64;
        block.excess_faults =
            (block.excess_faults - break_even).clamp(0.0, 2.0 * EXCESS_FAULTS) + 1.0;
        if block.excess_faults > EXCESS_FAULTS {
            out.clear();
            let others = evicted.into_iter().filter(|page| *page != fault.page);
            out.extend(others.take(fault.room_pages));
        }
    }
}
