//! The reasons for which a VM must stay resident, and how each begins.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::thread;
use std::time::Duration;

use ebb_policy::PageRange;
use ebb_policy::pager::MAX_ZERO_PAGES;
use ebb_protocol::plugin::Order;

use super::session::{Command, Session};
use crate::sabotage::is_taken_out;
use crate::sys::clock::now;

const POLL_PERIOD: Duration = Duration::from_millis(5);

/// Why a VM is held. The operator is told of the first that applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hold {
    /// Something else maps its memory. This never ends.
    Shared,
    /// The VMM has a device or a lock that needs every page, or may have pins that cannot be found.
    Pinned,
    /// Its front end is not ready for eviction.
    FrontEnd,
    /// It was handed its memory by a process that still maps it.
    Inherited,
    /// A helper maps its memory, and has not reconnected.
    AbsentHelper,
    /// `ebb hold`.
    Operator,
    /// `ebb detach`.
    Detaching,
}

impl Session {
    /// Begins or ends one kind of hold, and tells the log and the VMM of one that begins.
    pub(super) fn set_hold(&self, hold: Hold, cause: Option<String>) {
        if let (false, Some(cause)) = (self.vm.set_hold(hold, cause.as_deref()), cause) {
            let name = self.vm.name();
            tracing::warn!(vm = name.as_str(), cause, "holding this VM resident");
            self.warn(format!("this VM is held resident: {cause}"));
            self.wake();
        }
    }

    /// Has the VMM print this, if it can without a wait.
    pub fn warn(&self, message: String) {
        if self.protocol >= 2 && self.channel.has_room() {
            // A broken channel ends the session by itself.
            let _ = self.channel.send(&Order::Warn(message));
        }
    }

    /// Drops the mirrors of helpers that have ended, and holds the VM while a living one has none.
    pub fn check_helpers(&self) {
        self.memory.drop_ended_mirrors();
        // A helper gets its mirror before it is put on record.
        let (helpers, mirrors) = (self.vm.living_helpers(), self.memory.mirrors());
        let is_absent = helpers
            .iter()
            .any(|id| mirrors.iter().all(|it| it.process.id != *id));
        let cause = is_absent.then_some("waiting for its helper to reconnect");
        self.vm.set_hold(Hold::AbsentHelper, cause);
    }
}

/// Returns once another mapping of the memory can do no harm.
pub fn for_sharing(session: &Session, reason: String) -> io::Result<()> {
    if is_taken_out!("share") {
        return Ok(());
    }
    session.set_hold(Hold::Shared, Some(reason));
    // An order to unmap that is on its way arrives before the answer does.
    drop(session.unmapping.lock());
    wait_until_whole(session)
}

/// Returns once `pages` can be pinned with no fault. The evictor ends the hold when the VMM has closed
/// the device.
pub fn for_device(session: &Session, reason: String, pages: PageRange) -> io::Result<()> {
    if is_taken_out!("device") {
        return Ok(());
    }
    let protecting = session.protecting.lock();
    session.set_hold(Hold::Pinned, Some(reason));
    drop(protecting);
    wait_until_whole(session)?;
    // In steps, so that a running guest's faults are served in between.
    session
        .memory
        .layout()
        .into_iter()
        .filter_map(|region| region.intersect(pages))
        .flat_map(|part| part.blocks(MAX_ZERO_PAGES))
        .try_for_each(|block| session.run_command(Command::Fill(block)))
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

/// For a region with data that joins a running session, whose pager knows nothing of that data.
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
    session.set_hold(Hold::Inherited, cause);
    Ok(())
}

/// The VMM waits meanwhile, so the watchdog applies the read deadline.
fn wait_until_whole(session: &Session) -> io::Result<()> {
    let mut loaded = None;
    while !session.vm.pager().is_whole() {
        let count = session.vm.counts().loaded_pages;
        if loaded.replace(count) != Some(count) {
            session.vm.monitor().set_vmm_wait(Some(now()));
        }
        if session.has_ended() {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        session.wake();
        thread::sleep(POLL_PERIOD);
    }
    session.vm.monitor().set_vmm_wait(None);
    Ok(())
}
