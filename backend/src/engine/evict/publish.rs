//! Makes written records the pages' copies, and punches victims out.

use std::io;

use ebb_policy::pager::PageMap;
use ebb_policy::{Page, PageRange};

use super::batch::Record;
use super::target::Target;
use crate::engine::Pager;
use crate::engine::session::Session;
use crate::format::entry::{Entry, Place};
use crate::sabotage::crash_point;
use crate::sys::clock::now;

/// Punching holds up faults on the same memfd, so a long run is punched in parts. A huge page never is.
const MAX_PUNCH_PAGES: usize = 128;

/// Each record has been written to its place. Victims are punched, and moved records leave their old places.
pub fn publish(target: &Target<'_>, records: &[Record], places: &[Place]) -> io::Result<()> {
    let mut victims = Vec::new();
    for (record, place) in records.iter().zip(places) {
        let (page, new) = (record.page, record.entry_at(*place));
        if record.origin.is_none() && target.shared.is_none() {
            victims.push((page, Some(new), record.replica));
            continue;
        }
        crash_point!("move-written");
        let mut pager = target.pager();
        let before = pager.map().tier(page);
        let is_current = match record.origin {
            Some(old) => pager.handle_moved(page, old, new),
            None => pager.edit_entry(page, |table| table.insert_or_free(page, new)),
        };
        keep_replica_if(is_current, &mut pager, page, record.replica);
        if let Some(store) = target
            .shared
            .as_ref()
            .filter(|_| pager.map().tier(page) != before)
        {
            store.note_change();
        }
    }
    if !victims.is_empty() {
        crash_point!("evict-written");
    }
    punch(target.session, victims)
}

/// Each victim comes with its new entry, unless it keeps its old one, and with its replica.
pub fn punch(
    session: &Session,
    victims: impl IntoIterator<Item = (Page, Option<Entry>, Option<Place>)>,
) -> io::Result<()> {
    let (mut pager, now) = (session.vm.pager(), now());
    let (mut pages, mut others) = (Vec::new(), Vec::new());
    for (page, new, replica) in victims {
        match pager.handle_stored(page, new, now) {
            true => pages.push(page),
            false => others.push(page),
        }
        let is_current = pager.map().entry(page) == new;
        if is_current && matches!(new, Some(Entry::Delta { .. })) {
            pager.count_delta();
        }
        keep_replica_if(is_current, &mut pager, page, replica);
    }
    let blocks = pager.poll_stored_blocks(&others);
    drop(pager);
    pages.sort_unstable();
    let blocks = Vec::from_iter(blocks.into_iter().map(|it| Vec::from_iter(it.pages())));
    for part in pages
        .chunks(MAX_PUNCH_PAGES)
        .chain(blocks.iter().map(Vec::as_slice))
    {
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

/// Gives the page a replica that was just written if its entry `is_current`, and frees that otherwise.
pub fn keep_replica_if(is_current: bool, pager: &mut Pager, page: Page, replica: Option<Place>) {
    match replica {
        Some(_) if is_current => pager.edit_entry(page, |table| table.set_replica(page, replica)),
        Some(place) => pager.map().free_replica(page, place),
        None => {}
    }
}
