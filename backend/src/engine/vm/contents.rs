//! A random sample of what a VM's pages hold.

use std::collections::HashSet;

use ebb_policy::pager::PageMap;
use ebb_policy::store::{self, ContentSum};
use ebb_policy::{PAGE_BYTES, Page, PageRange};

use super::Vm;
use super::heat::nth_page;
use crate::engine::session::Session;
use crate::store::codec;

impl Vm {
    /// The distinct contents of about `count` pages, same-filled ones aside, and how many pages each stands
    /// for. It reads no tier.
    pub fn sample_contents(&self, count: usize) -> (HashSet<ContentSum>, f64) {
        let Some(session) = self.session() else {
            return (HashSet::new(), 0.0);
        };
        let layout = session.memory.layout();
        let total: u64 = layout.iter().map(|region| u64::from(region.count())).sum();
        let step = total.div_ceil(count as u64).max(1);
        // Guests that are alike have equal pages in equal places, so each VM needs other places.
        let mut random = fastrand::Rng::with_seed(self.tiers.owner.serial);
        let chosen = (0..total / step).map(|part| part * step + random.u64(..step));
        let pages = chosen.filter_map(|number| nth_page(&layout, number));
        (
            pages
                .filter_map(|page| content_of(&session, page))
                .collect(),
            step as f64,
        )
    }
}

/// A page that leaves meanwhile reads as zeros.
fn content_of(session: &Session, page: Page) -> Option<ContentSum> {
    let pager = session.vm.pager();
    if pager.evicted_to(page).is_some() || pager.is_untouched(page) {
        return Some(ContentSum::of(page, pager.map().entry(page)?.checksum()?));
    }
    drop(pager);
    let mut content = [0; PAGE_BYTES];
    session
        .memory
        .read(PageRange::new(page, 1), &mut content)
        .ok()?;
    let is_data = codec::filling(&content).is_none();
    is_data.then(|| ContentSum::of(page, store::checksum(page, &content)))
}
