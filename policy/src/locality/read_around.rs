//! Takes a sequence that the guest now reads at random off the hard disk, a seek's worth at a time.

use super::journal::Journal;
use super::{Fault, SEEK_PAGES, Stored};
use crate::{Page, PageRange, Tier};

/// Collects the pages that were written to hard disk beside the faulting one.
pub(super) fn collect_neighbours(
    fault: Fault,
    journal: &Journal,
    stored: &impl Stored,
    out: &mut Vec<Page>,
) {
    let on_hdd = |&page: &Page| page != fault.page && stored(page) == Some(Tier::Hdd);
    if journal.position(fault.page).is_some() {
        let next = |&page: &Page| journal.after(page).map(|(_, next)| next);
        let following = std::iter::successors(next(&fault.page), next);
        out.extend(
            following
                .take(SEEK_PAGES as usize)
                .filter(on_hdd)
                .take(fault.room_pages),
        );
    } else {
        let block = PageRange::new(Page(fault.page.0 / SEEK_PAGES * SEEK_PAGES), SEEK_PAGES);
        let by_address = block
            .pages()
            .filter(|&page| journal.position(page).is_none());
        out.extend(by_address.filter(on_hdd).take(fault.room_pages));
    }
}
