//! Compresses the pool's cold records again. lz4 is quick to write and to read back, which suits a page
//! that soon returns. zstd takes about a quarter less RAM, which suits one that does not.

use std::time::Duration;

use super::mover::Mover;
use crate::pager::PageMap;
use crate::store::{Allowance, Codec, Draft, Driver, Entry, Owner, Place, Purpose, TierId};

/// When a record is cold. Where the pool is worth zstd, all are.
const COLD_AFTER: Duration = Duration::from_secs(30);

/// Returns whether there were any cold records.
pub fn step<D: Driver, O: Owner<Space = D::Space>>(mover: &mut Mover<'_, D, O>) -> bool {
    let outlook = mover.owner.lock().outlook();
    let age = if outlook.wants_dense_codec {
        Duration::ZERO
    } else {
        COLD_AFTER
    };
    mover.driver.options().has_two_codecs()
        && outlook.stored.pool > 0
        && !outlook.is_held
        && mover.within(Allowance::Recompression, |mover| recompress(mover, age))
}

fn recompress<D: Driver, O: Owner<Space = D::Space>>(
    mover: &mut Mover<'_, D, O>,
    age: Duration,
) -> bool {
    let (mut pages, owner) = (mover.driver.cold_pages(age), mover.owner);
    let fast_len = |page| match owner.lock().records().entry(page)? {
        Entry::Record {
            place: Place::Pool(slot),
            codec: Codec::Lz4,
            ..
        } => Some(usize::from(slot.len)),
        _ => None,
    };
    let has_any = !pages.is_empty();
    pages.sort_unstable();
    pages.dedup();
    pages.retain(|page| fast_len(*page).is_some());
    let mut drafts = mover.read_pages(&pages);
    drafts.retain_mut(|draft: &mut Draft| {
        draft.compress(mover.driver, Codec::Zstd);
        fast_len(draft.page).is_some_and(|len| draft.len < len)
    });
    mover.finish(drafts, |writer, drafts| {
        writer.to(TierId::Pool, Purpose::Compact, drafts)
    });
    has_any
}
