//! Serves faults on pages that have never held anything.

use std::io;

use ebb_policy::replacement::Arrival;
use ebb_policy::{PAGE_BYTES, Page, PageRange};
use parking_lot::MutexGuard;

use super::{FaultServer, Locked};
use crate::sabotage::crash_point;
use crate::sys::clock::now;
use crate::vm::books::Books;
use crate::vm::region::len_of;

/// The most pages that are filled at once.
pub const MAX_PAGES: usize = 512;

static ZEROS: [u8; MAX_PAGES * PAGE_BYTES] = [0; MAX_PAGES * PAGE_BYTES];

impl<'a> FaultServer<'a> {
    /// Fills `page`, and as many untouched neighbours as the guest is likely to want, with zeros.
    pub(super) fn fill_first_touch(&mut self, page: Page, mut books: Locked<'a>) -> io::Result<()> {
        let memory = &self.session.memory;
        let wanted = wanted_around(page, &mut books);
        let Some(wanted) = memory.region_of(page).and_then(|r| r.intersect(wanted)) else {
            return self.wake(page, books);
        };
        let is_untouched = |page: &Page| books.ledger.is_untouched(*page);
        let below = (wanted.start.0..page.0)
            .rev()
            .map(Page)
            .take_while(is_untouched);
        let above = (page.0..wanted.end.0).map(Page).take_while(is_untouched);
        let (start, last) = (below.last().unwrap_or(page), above.last().unwrap_or(page));
        self.fill_zeros(PageRange::new(start, last.0 - start.0 + 1), books)
    }

    /// Fills untouched pages.
    pub(super) fn fill_zeros(&mut self, pages: PageRange, mut books: Locked<'a>) -> io::Result<()> {
        let memory = &self.session.memory;
        for page in pages.pages() {
            books.ledger.begin_load(page);
        }
        let zeros = &ZEROS[..len_of(pages)];
        MutexGuard::unlocked(&mut books, || memory.install(pages, zeros, false))?;
        crash_point!("fault-zeroed");
        let now = now();
        for page in pages.pages() {
            books.ledger.finish_load(page, false);
            books
                .replacement
                .admit(page, Arrival::FirstTouch, false, now);
        }
        self.release(books);
        Ok(())
    }
}

fn wanted_around(page: Page, books: &mut Books) -> PageRange {
    let room = usize::try_from(books.room()).map_or(MAX_PAGES, |room| room.clamp(1, MAX_PAGES));
    let run = books.locality.handle_first_touch(page, now(), room);
    // Zeros that the guest may never want must not push anything out.
    let has_ram_to_spare = books.counts.evicted_pages == 0 && books.pressure() == 0;
    if run.count() > 1 || !has_ram_to_spare {
        return run;
    }
    let block = books.locality.handle_scattered_touch(page);
    block
        .filter(|block| block.count() as usize <= room)
        .unwrap_or(run)
}
