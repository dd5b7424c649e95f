//! Holds a VM before something reaches its memory that cannot wait for a fault.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::thread;
use std::time::Duration;

use ebb_policy::{Page, PageRange};

use crate::faults::MAX_FILL_PAGES;
use crate::sabotage::is_taken_out;
use crate::sys::clock::now;
use crate::vm::session::{Chore, Session};

const POLL_PERIOD: Duration = Duration::from_millis(5);

/// Returns once another mapping of the memory can do no harm.
pub fn for_sharing(session: &Session, reason: String) -> io::Result<()> {
    if is_taken_out!("share") {
        return Ok(());
    }
    session.set_hold(|holds| &mut holds.shared, Some(reason));
    wait_until_whole(session)
}

/// Returns once `pages` can be pinned with no fault. The evictor ends the hold when the VMM has closed
/// the device.
pub fn for_device(session: &Session, reason: String, pages: PageRange) -> io::Result<()> {
    if is_taken_out!("device") {
        return Ok(());
    }
    let protecting = session.protecting.lock();
    session.set_hold(|holds| &mut holds.pinned, Some(reason));
    drop(protecting);
    wait_until_whole(session)?;
    let regions = session.memory.layout().into_iter();
    for part in regions.filter_map(|region| region.intersect(pages)) {
        // In steps, so that a running guest's faults are served in between.
        for start in part.pages().step_by(MAX_FILL_PAGES) {
            let last = (start.index() + MAX_FILL_PAGES).min(part.end.index());
            let end = Page(u32::try_from(last).map_err(io::Error::other)?);
            session.run_chore(Chore::Fill(PageRange { start, end }))?;
        }
    }
    Ok(())
}

/// Memory that `is_new` and has data in it was handed over, as in a live update. The process that
/// had it may still run the guest, and would read evicted pages as zeros.
pub fn while_inherited(session: &Session, is_new: bool) -> io::Result<()> {
    let has_data = || session.memory.files().iter().any(|file| file.blocks() > 0);
    let was_inherited = session.vm.record().inherited;
    let is_suspect = (was_inherited || is_new && has_data()) && !is_taken_out!("inherited");
    let other = is_suspect.then(|| session.other_user()).flatten();
    hold_inherited(
        session,
        other.map(|pid| format!("process {pid} still maps the memory that it handed over")),
    )
}

/// For a region with data that joins a running session, whose books know nothing of that data.
pub fn for_inherited_region(session: &Session) -> io::Result<()> {
    hold_inherited(
        session,
        Some("it was handed memory that another process may still map".into()),
    )
}

fn hold_inherited(session: &Session, cause: Option<String>) -> io::Result<()> {
    if session.vm.record().inherited != cause.is_some() {
        let saved = session
            .vm
            .edit_record(|record| record.inherited = cause.is_some());
        saved.map_err(io::Error::other)?;
    }
    session.set_hold(|holds| &mut holds.inherited, cause);
    Ok(())
}

/// The VMM waits meanwhile, so the watchdog applies the read deadline.
fn wait_until_whole(session: &Session) -> io::Result<()> {
    let mut loaded = None;
    loop {
        let mut books = session.vm.books.lock();
        if books.ledger.is_whole() {
            books.vmm_waits_since = None;
            return Ok(());
        }
        let count = books.counts.loaded_pages;
        if loaded.replace(count) != Some(count) {
            books.vmm_waits_since = Some(now());
        }
        drop(books);
        if session.has_ended() {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        session.stir();
        thread::sleep(POLL_PERIOD);
    }
}
