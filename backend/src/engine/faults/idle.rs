//! What the fault thread does with nothing to do.
//!
//! Waking a sleeping core costs more than the rest of a fault from the pool, so the thread stays awake
//! for a moment after each fault, for as long as that pays.

use std::io;
use std::thread;
use std::time::Duration;

use ebb_policy::Time;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use crate::engine::session::Session;
use crate::store::reader::Reader;
use crate::sys::clock::now;

/// Long enough for a read from flash.
const MAX_SPIN: Duration = Duration::from_micros(250);

/// A yield that lasts this long went to another thread's whole turn, and a fault would have waited
/// for all of it. A sleeping thread is woken sooner, so there is no spinning for [`CROWDED_FOR`].
const LOST_TURN: Duration = Duration::from_millis(2);
const CROWDED_FOR: Duration = Duration::from_millis(250);

/// After this long without work, spare buffers are freed.
const QUIET: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Idler {
    last_work: Time,
    spin: Duration,
    crowded_until: Time,
}

impl Idler {
    pub fn note_work(&mut self) {
        self.last_work = now();
    }

    /// Returns when there may be work, and by `alarm`.
    pub fn wait(
        &mut self,
        session: &Session,
        reader: &mut Reader,
        alarm: Option<Time>,
    ) -> io::Result<()> {
        let start = now();
        if start - self.last_work < self.spin && start >= self.crowded_until {
            thread::yield_now();
            if now() - start > LOST_TURN {
                self.crowded_until = now() + CROWDED_FOR;
            }
            return Ok(());
        }
        let is_quiet = now() - self.last_work >= QUIET;
        if is_quiet {
            reader.shrink();
        }
        let alarm = alarm.or((!is_quiet).then_some(self.last_work + QUIET));
        let timeout = alarm.and_then(|alarm| Timespec::try_from(alarm - now()).ok());
        let mirrors = session.memory.mirrors();
        let mut sources = vec![
            PollFd::new(&session.memory.userfault, PollFlags::IN),
            PollFd::new(&*reader, PollFlags::IN),
            PollFd::new(&session.wakeup, PollFlags::IN),
            PollFd::new(reader.wakeup(), PollFlags::IN),
        ];
        sources.extend(
            mirrors
                .iter()
                .map(|mirror| PollFd::new(&mirror.userfault, PollFlags::IN)),
        );
        match poll(&mut sources, timeout.as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        if sources
            .iter()
            .any(|source| source.revents().contains(PollFlags::ERR))
        {
            return Err(io::Error::other(
                "the userfaultfd was changed behind the daemon's back",
            ));
        }
        let would_have_paid = now() - self.last_work < MAX_SPIN;
        self.spin = if would_have_paid {
            MAX_SPIN
        } else {
            self.spin / 2
        };
        if !sources[2].revents().is_empty() {
            session.wakeup.drain();
        }
        if !sources[3].revents().is_empty() {
            reader.wakeup().drain();
        }
        Ok(())
    }
}
