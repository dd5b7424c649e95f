//! What an attached plug-in asks for and reports.

use std::io;
use std::sync::atomic::Ordering;

use ebb_protocol::plugin::{Call, HUGE_PAGE_BYTES, Message, Order, Span};

use super::{helper, refuse};
use crate::engine::holds;
use crate::engine::session::{Command, Session};
use crate::guest::region::pages_of;

/// Returns the answer, unless the call is itself the answer to an order.
pub fn carry_out(session: &Session, message: Message) -> io::Result<Option<Order>> {
    match message {
        Message::Call(call) => carry_out_call(session, call),
        Message::Facts(facts) => {
            session.learn(facts);
            Ok(Some(Order::Done))
        }
        Message::Balloon(balloon) => {
            session.balloon.lock().latest = Some(balloon);
            Ok(None)
        }
        Message::Erased(spans) => Ok(Some(take_erasures(session, &spans))),
        // A held VM may share its memory, and then another process may fill a hole.
        Message::Pause if session.vm.hold_reason().is_some() => Ok(Some(refuse("it is held"))),
        Message::Pause => session
            .run_command(Command::Pause)
            .map(|()| Some(Order::Done)),
        Message::Discards(spans) => discard(session, &spans).map(Some),
        Message::Resume => {
            session.end_pause();
            Ok(None)
        }
        Message::AttachPaused(_) => Ok(Some(refuse("it is attached already"))),
        _ => Ok(Some(refuse("this daemon does not know that message"))),
    }
}

fn discard(session: &Session, spans: &[Span]) -> io::Result<Order> {
    let commands = spans
        .iter()
        .map(|span| pages_of(*span).map(Command::Discard));
    match commands.collect::<Option<Vec<_>>>() {
        Some(commands) => session.run_commands(&commands).map(|()| Order::Done),
        None => Ok(refuse("a discard must be of whole pages")),
    }
}

fn take_erasures(session: &Session, spans: &[Span]) -> Order {
    let pages = |span: &Span| pages_of(*span).filter(|_| span.len <= HUGE_PAGE_BYTES);
    match spans.iter().map(pages).collect::<Option<Vec<_>>>() {
        Some(erased) if session.take_erasures(&erased) => Order::Done,
        Some(_) => refuse("no erased page could leave now"),
        None => refuse("an erasure must be of whole pages, and at most a block"),
    }
}

fn carry_out_call(session: &Session, call: Call) -> io::Result<Option<Order>> {
    let answer = match call {
        Call::Barrier { id, obstacle } => {
            *session.barrier.lock() = Some((id, obstacle));
            session.wake_evictor();
            return Ok(None);
        }
        Call::Collapsed { is_huge } => {
            session.handle_collapsed(is_huge);
            return Ok(None);
        }
        Call::Split => {
            session.handle_split_answer();
            return Ok(None);
        }
        Call::DiskKept(reason) => {
            *session.disk_kept.lock() = Some(reason);
            return Ok(None);
        }
        Call::Detached => return Ok(None),
        Call::Discard(span) => discard(session, &[span])?,
        Call::Share { reason } => holds::for_sharing(session, reason).map(|()| Order::Done)?,
        Call::Pin { reason, span } => match pages_of(span) {
            Some(pages) => holds::for_device(session, reason, pages).map(|()| Order::Done)?,
            None => refuse("a pin must be of whole pages"),
        },
        Call::Unpaged { bytes } => {
            session.vm.unpaged_bytes.store(bytes, Ordering::Relaxed);
            Order::Done
        }
        Call::IsHelper { pid } if helper::is_helper(session, pid) => Order::Done,
        Call::IsHelper { .. } => refuse("it is no helper of this daemon"),
        Call::Attach(_) => refuse("it is attached already"),
    };
    Ok(Some(answer))
}
