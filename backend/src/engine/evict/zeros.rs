//! Looks whether pages that came in as zeros still are.

use std::io;

use ebb_policy::{PAGE_BYTES, Page};

use super::batch::Batch;
use crate::engine::session::Session;
use crate::sys::clock::now;

/// Victims get their turn after this many pages.
const MAX_CHECKED_PAGES: usize = 8192;

/// Has the pager evict those that are.
pub fn find_zeros(session: &Session, batch: &mut Batch) -> io::Result<()> {
    let (next_due, mut checked) = (|| session.vm.pager().poll_zero_check(now()), 0);
    while checked < MAX_CHECKED_PAGES
        && let Some(pages) = next_due()
    {
        // Memory that is in use mostly shows that in its first page.
        let (first, others) = pages.split_at(pages.len().min(1));
        if are_zero(session, batch, first)? && are_zero(session, batch, others)? {
            session.vm.pager().handle_zeros(&pages, now());
            checked += pages.len();
        }
        checked += 1;
    }
    Ok(())
}

fn are_zero(session: &Session, batch: &mut Batch, pages: &[Page]) -> io::Result<bool> {
    batch.all_resident(session, pages, |content| *content == [0; PAGE_BYTES])
}
