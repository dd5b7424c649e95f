//! Learns which resident pages the guest uses: a page that is mapped has been touched since the
//! plug-in last unmapped it.

use std::io;

use ebb_policy::pager::BlockState;
use ebb_protocol::plugin::MAX_SPANS;

use crate::engine::session::Session;
use crate::guest::region::span_of;
use crate::sys::clock::now;

/// Samples the ranges that the policy says are due.
pub fn sample(session: &Session) -> io::Result<()> {
    // A VMM that is stopped reads no orders, and eviction must not wait for it.
    if !session.channel.has_room() {
        return Ok(());
    }
    let mut spans = Vec::new();
    let next_due = || session.vm.pager().poll_sample(now());
    while spans.len() < MAX_SPANS
        && let Some(range) = next_due()
    {
        let (touched, now) = (session.memory.touched(range)?, now());
        session.vm.pager().handle_sample(range, &touched, now);
        let state = session.vm.pager().block_state(range.start);
        if state == BlockState::Huge && touched.contains(&true) {
            let _protecting = session.protecting.lock();
            session.unmap_huge_page(range.start)?;
        }
        let pages = range.pages().zip(&touched).filter(|(_, touched)| **touched);
        session
            .vm
            .monitor()
            .trace(pages.map(|(page, _)| page), false, now);
        // Nothing would map a block whole again that is unmapped just after its collapse.
        let unmaps = touched.contains(&true) && state != BlockState::Collapsing;
        spans.extend(unmaps.then(|| span_of(range)));
    }
    if spans.is_empty() {
        Ok(())
    } else {
        session.order_unmap(spans)
    }
}
