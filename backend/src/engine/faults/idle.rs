//! What the fault thread does with nothing to do.
//!
//! Waking a sleeping core costs more than the rest of a fault from the pool, so the thread stays awake
//! for a moment after each fault, for as long as that pays. On a crowded core it would take time from a
//! vCPU and then wait behind it. There it sleeps instead, and goes first when it wakes.

use std::io;
use std::thread;
use std::time::Duration;

use ebb_policy::Time;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use crate::engine::session::Session;
use crate::store::reader::Reader;
use crate::sys::clock::now;
use crate::sys::sched::{Priority, SHORTEST_SLICE};

/// Long enough for a read from flash.
const MAX_SPIN: Duration = Duration::from_micros(250);

/// Within this time a guest's next fault is likely to come, so the thread offers its core to nobody.
const YIELD_AFTER: Duration = Duration::from_micros(150);

/// A gap this long in its spinning went to another thread's whole turn, so the core is crowded.
const LOST_TURN: Duration = Duration::from_millis(2);
/// How long it then does not spin. This doubles if the core turns out to be crowded still.
const CROWDED_FOR: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(2));

const QUIET: Duration = Duration::from_secs(1);

pub struct Idler {
    last_work: Time,
    /// When it last spun, if it has done nothing else since.
    last_spin: Option<Time>,
    spin: Duration,
    crowded_for: Duration,
    crowded_until: Time,
    priority: Priority,
}

impl Idler {
    /// For the calling thread.
    pub fn new() -> Self {
        Self {
            last_work: Time::default(),
            last_spin: None,
            spin: Duration::ZERO,
            crowded_for: Duration::ZERO,
            crowded_until: Time::default(),
            priority: Priority::new(SHORTEST_SLICE),
        }
    }

    pub fn note_work(&mut self) {
        self.note_gap();
        self.last_work = now();
    }

    pub fn is_crowded(&self) -> bool {
        now() < self.crowded_until
    }

    /// Whether there has been no work for so long that spare buffers should be freed.
    pub fn is_quiet(&self) -> bool {
        now() - self.last_work >= QUIET
    }

    /// Returns whether the thread should look for work again at once.
    pub fn spin(&mut self) -> bool {
        self.note_gap();
        let (now, idle) = (now(), now() - self.last_work);
        let is_crowded = self.is_crowded();
        self.priority.set_raised(is_crowded);
        if is_crowded || idle >= self.spin {
            return false;
        }
        self.last_spin = Some(now);
        if idle > YIELD_AFTER {
            thread::yield_now();
        }
        true
    }

    fn note_gap(&mut self) {
        let now = now();
        if self.last_spin.take().is_some_and(|it| now - it > LOST_TURN) {
            let is_still_crowded = now - self.crowded_until < self.crowded_for;
            let doubled = self.crowded_for * 2 * u32::from(is_still_crowded);
            self.crowded_for = doubled.clamp(CROWDED_FOR.0, CROWDED_FOR.1);
            self.crowded_until = now + self.crowded_for;
        }
    }

    /// Returns when there may be work, and by `alarm`.
    pub fn sleep(
        &mut self,
        session: &Session,
        reader: &Reader,
        alarm: Option<Time>,
    ) -> io::Result<()> {
        let alarm = alarm.or((!self.is_quiet()).then_some(self.last_work + QUIET));
        let timeout = alarm.and_then(|alarm| Timespec::try_from(alarm - now()).ok());
        let mirrors = session.memory.mirrors();
        let mut sources = vec![
            PollFd::new(&session.memory.userfault, PollFlags::IN),
            PollFd::new(reader, PollFlags::IN),
            PollFd::new(&session.wakeup, PollFlags::IN),
            PollFd::new(&**reader.wakeup(), PollFlags::IN),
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
