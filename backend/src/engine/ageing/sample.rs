//! Learns which resident pages the guest uses: a page that is mapped has been touched since the
//! plug-in last unmapped it.

use std::io;

use ebb_policy::pager::BlockState;
use ebb_policy::{PageRange, Time};
use ebb_protocol::plugin::MAX_SPANS;

use crate::engine::session::Session;
use crate::guest::region::span_of;
use crate::sys::clock::now;

/// Samples the ranges that the policy says are due.
pub fn sample(session: &Session) -> io::Result<()> {
    let next_swept = || {
        let mut pager = session.vm.pager();
        pager
            .poll_swept(MAX_SPANS)
            .or_else(|| pager.poll_restored(now()))
    };
    // A VMM that is stopped reads no orders, and eviction must not wait for it.
    while session.channel.has_room() {
        match next_swept() {
            Some(ranges) => unmap(session, ranges)?,
            None => return unmap(session, take_samples(session)?),
        }
    }
    Ok(())
}

/// Looks at the surveyed blocks that are due. Returns when the next is.
pub fn survey(session: &Session) -> io::Result<Option<Time>> {
    let next_due = || session.vm.pager().poll_look(now());
    while let Some(block) = next_due() {
        let touched = session.memory.touched(block)?;
        session.vm.pager().handle_look(block, &touched);
    }
    Ok(session.vm.pager().next_look(now()))
}

fn unmap(session: &Session, ranges: Vec<PageRange>) -> io::Result<()> {
    if ranges.is_empty() {
        return Ok(());
    }
    session.order_unmap(ranges.into_iter().map(span_of).collect())
}

/// Returns the ranges to unmap.
fn take_samples(session: &Session) -> io::Result<Vec<PageRange>> {
    let mut ranges = Vec::new();
    let next_due = || session.vm.pager().poll_sample(now());
    while ranges.len() < MAX_SPANS
        && let Some(range) = next_due()
    {
        let (touched, now) = (session.memory.touched(range)?, now());
        let mut pager = session.vm.pager();
        pager.handle_sample(range, &touched, now);
        let state = pager.block_state(range.start);
        let unmaps = pager.samples_unmap() && touched.contains(&true);
        drop(pager);
        if unmaps && state == BlockState::Huge {
            let _protecting = session.protecting.lock();
            session.unmap_huge_page(range.start)?;
        }
        let pages = range.pages().zip(&touched).filter(|(_, touched)| **touched);
        session
            .vm
            .monitor()
            .trace(pages.map(|(page, _)| page), false, now);
        // Nothing would map a block whole again that is unmapped just after its collapse.
        ranges.extend((unmaps && state != BlockState::Collapsing).then_some(range));
    }
    Ok(ranges)
}
