//! Finds huge pages that the VMM has come to map in small pages. NUMA balancing and compaction both drop
//! a huge mapping, and the kernel never makes one by itself of memory that has a userfaultfd.

use std::io;

use ebb_policy::pager::BLOCK_PAGES;
use ebb_policy::{Page, PageRange};

use crate::engine::session::Session;
use crate::sys::clock::now;

/// Looks at the next blocks in turn.
pub fn check_mappings(session: &Session) -> io::Result<()> {
    let runs = session.vm.pager().poll_mapping_check();
    for mut rest in runs {
        while let Some(page) = session.memory.first_small_page(rest) {
            let first = Page(page.0 - page.0 % BLOCK_PAGES);
            let block = PageRange::new(first, BLOCK_PAGES);
            let touched = session.memory.touched(block)?;
            session
                .vm
                .pager()
                .handle_small_mapping(block, &touched, now());
            rest.start = block.end;
        }
    }
    Ok(())
}
