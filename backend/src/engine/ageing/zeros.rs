//! Looks whether pages that came in as zeros still are, and for those that the guest has zeroed.

use std::io;

use ebb_policy::{PAGE_BYTES, Page, PageRange};

use crate::engine::session::{Session, ZEROS};
use crate::guest::region::len_of;
use crate::sys::clock::now;

/// Victims get their turn after this many pages.
const MAX_CHECKED_PAGES: usize = 8192;
const MAX_SEARCHED_PAGES: usize = 32_768;

/// How many pages are read at a time: few enough to stay in the CPU's cache.
const READ_PAGES: usize = 16;

/// Has the pager evict those that are.
pub fn find_zeros(session: &Session) -> io::Result<()> {
    let (next_due, mut checked) = (|| session.vm.pager().poll_zero_check(now()), 0);
    while checked < MAX_CHECKED_PAGES
        && let Some(pages) = next_due()
    {
        // Memory that is in use mostly shows that in its first page.
        let (first, others) = pages.split_at(pages.len().min(1));
        if are_zero(session, first)? && are_zero(session, others)? {
            session.vm.pager().handle_zeros(&pages, now());
            checked += pages.len();
        }
        checked += 1;
    }
    Ok(())
}

/// Searches the resident blocks, if RAM is scarce.
pub fn find_zeroed(session: &Session) -> io::Result<()> {
    let next_due = || session.vm.pager().poll_zero_search(now());
    let mut checked = 0;
    while checked < MAX_SEARCHED_PAGES
        && let Some(pages) = next_due()
    {
        let probes = Vec::from_iter(
            pages
                .iter()
                .copied()
                .step_by(pages.len().div_ceil(2).max(1)),
        );
        if are_zero(session, &probes)? {
            let mut zeros = Vec::new();
            for page in &pages {
                zeros.extend(are_zero(session, &[*page])?.then_some(*page));
            }
            session.vm.pager().handle_zeroed(zeros, now());
            checked += pages.len();
        }
        checked += READ_PAGES;
    }
    Ok(())
}

fn are_zero(session: &Session, pages: &[Page]) -> io::Result<bool> {
    let mut buffer = vec![0; pages.len().min(READ_PAGES) * PAGE_BYTES];
    for run in pages.chunks(READ_PAGES).flat_map(PageRange::runs) {
        let content = &mut buffer[..len_of(run)];
        session.memory.read(run, content)?;
        if *content != ZEROS[..content.len()] {
            return Ok(false);
        }
    }
    Ok(true)
}
