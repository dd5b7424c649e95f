//! Which records to move so that a fragmented pool gives frames back.
//!
//! Allocation fills the tightest vacancy, and records are taken from the roomiest, only while the
//! tighter ones can hold them. So every round empties a slab or a frame, and the rounds end.

use std::collections::btree_set;

use super::slab::Vacancy;
use super::{FRAME_BYTES, Packer, Packing, SLAB_BYTES, Slot, slab_base};
use crate::Page;

/// Moving starts when less than this share of the occupied frames is live.
const TOLERATED_FILL_PERCENT: u64 = 85;
/// Waste below this is not worth any copying.
const TOLERATED_WASTE_BYTES: u64 = 64 << 10;

impl Packer {
    /// Pushes about `count` records that are worth moving, or none while fragmentation is low.
    ///
    /// Move them in the order given: allocate anew, copy, then free.
    pub fn sparsest(&self, count: usize, out: &mut Vec<(Page, Slot)>) {
        if !self.is_fragmented() {
            return;
        }
        let enough = out.len().saturating_add(count);
        match self.packing {
            Packing::Pairs => self.pairable_records(enough, out),
            Packing::Classes => self.surplus_slabs(enough, out),
        }
        self.sparse_restored_slabs(enough, out);
    }

    fn is_fragmented(&self) -> bool {
        let held_bytes = self.frames.occupied() * u64::from(FRAME_BYTES);
        held_bytes - self.live_bytes > TOLERATED_WASTE_BYTES
            && self.live_bytes * 100 < held_bytes * TOLERATED_FILL_PERCENT
    }

    /// The smallest lone records, each for as long as a fuller frame has room for it.
    fn pairable_records(&self, enough: usize, out: &mut Vec<(Page, Slot)>) {
        let empty_frames = Vacancy::least_for(Packing::Pairs, FRAME_BYTES);
        let mut lone = self.vacancies.range(..empty_frames);
        while out.len() < enough
            && let Some(source) = lone.next_back()
            && lone.any(|target| target.room_bytes >= FRAME_BYTES - source.room_bytes)
        {
            let frame = source.offset..source.offset + u64::from(FRAME_BYTES);
            let records = self.slabs[&slab_base(source.offset)].records();
            out.extend(records.filter(|(_, slot)| frame.contains(&slot.offset)));
        }
    }

    fn surplus_slabs(&self, enough: usize, out: &mut Vec<(Page, Slot)>) {
        let mut next = self.vacancies.first();
        while let Some(tightest) = next {
            let end = Vacancy {
                room_bytes: u16::MAX,
                ..*tightest
            };
            self.surplus_of_class(self.vacancies.range(*tightest..end), enough, out);
            next = self.vacancies.range(end..).next();
        }
    }

    /// The sparsest of one class's `slabs`, for as long as the fuller ones have room for them.
    fn surplus_of_class(
        &self,
        mut slabs: btree_set::Range<'_, Vacancy>,
        enough: usize,
        out: &mut Vec<(Page, Slot)>,
    ) {
        let mut room_bytes = 0;
        while out.len() < enough
            && let Some(source) = slabs.next_back()
        {
            let capacity_bytes = SLAB_BYTES - SLAB_BYTES % source.class;
            let needed_bytes = u32::from(capacity_bytes - source.room_bytes);
            while room_bytes < needed_bytes {
                let Some(target) = slabs.next() else { return };
                room_bytes += u32::from(target.room_bytes);
            }
            room_bytes -= needed_bytes;
            out.extend(self.slabs[&source.offset].records());
        }
    }

    /// Nothing refills a restored slab, so only moving its records ends its waste.
    fn sparse_restored_slabs(&self, enough: usize, out: &mut Vec<(Page, Slot)>) {
        let oldest = self.by_age.iter().map(|(_, base)| &self.slabs[base]);
        let restored = oldest.take_while(|slab| slab.is_restored());
        let mut sparse = restored.filter(|slab| slab.is_sparse());
        while out.len() < enough
            && let Some(slab) = sparse.next()
        {
            out.extend(slab.records());
        }
    }
}
