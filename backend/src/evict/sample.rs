//! Learns which resident pages the guest uses: a page that is mapped has been touched since the
//! plug-in last unmapped it.

use std::io;

use ebb_protocol::plugin::{MAX_SPANS, Order};

use crate::sys::clock::now;
use crate::vm::region::span_of;
use crate::vm::session::Session;

/// Samples the ranges that the policy says are due.
pub fn sample(session: &Session) -> io::Result<()> {
    // A VMM that is stopped reads no orders, and eviction must not wait for it.
    if !session.channel.has_room() {
        return Ok(());
    }
    let mut spans = Vec::new();
    let mut books = session.vm.books.lock();
    while spans.len() < MAX_SPANS
        && !books.holds.any()
        && let Some(range) = books.replacement.poll_sample(now())
    {
        drop(books);
        let touched = session.memory.touched(range)?;
        books = session.vm.books.lock();
        let now = now();
        books.replacement.handle_sample(range, &touched, now);
        if books.trace.is_some() {
            let pages = range.pages().zip(&touched).filter(|(_, touched)| **touched);
            pages.for_each(|(page, _)| books.record(page, false, now));
        }
        if touched.contains(&true) {
            spans.push(span_of(range));
        }
    }
    drop(books);
    if spans.is_empty() {
        Ok(())
    } else {
        session.channel.send(&Order::Unmap(spans))
    }
}
