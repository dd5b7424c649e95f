//! Takes stored victims out of guest memory.

use std::io;

use ebb_policy::PageRange;
use ebb_policy::store::Published;

use crate::engine::session::Session;
use crate::sabotage::crash_point;

/// Punching holds up faults on the same memfd, so a long run is punched in parts. A huge page never is.
const MAX_PUNCH_PAGES: usize = 128;

pub fn punch(session: &Session, published: &Published) -> io::Result<()> {
    let blocks = Vec::from_iter(published.blocks.iter().map(|it| Vec::from_iter(it.pages())));
    let parts = published.pages.chunks(MAX_PUNCH_PAGES);
    for part in parts.chain(blocks.iter().map(Vec::as_slice)) {
        crash_point!("evict-published");
        PageRange::runs(part).try_for_each(|run| session.punch_victims(run))?;
        crash_point!("evict-punched");
        let mut pager = session.vm.pager();
        let waiters = pager.handle_punched(part);
        let is_awaited = pager.wants_room() || pager.is_held();
        drop(pager);
        if is_awaited {
            session.wakeup.wake();
        }
        PageRange::runs(&waiters).try_for_each(|run| session.memory.wake(run))?;
    }
    Ok(())
}
