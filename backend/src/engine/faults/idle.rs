//! What the fault thread does with nothing to do.
//!
//! Waking a sleeping core costs more than the rest of a fault from the pool, so the thread stays awake
//! for a moment after each fault, for as long as that pays. On a crowded core it would take time from a
//! vCPU and then wait behind it. There it sleeps instead, and goes first when it wakes.

use std::io;
use std::thread;
use std::time::Duration;

use ebb_policy::Time;
use ebb_policy::crowding::Crowding;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use crate::engine::session::Session;
use crate::store::reader::Reader;
use crate::sys::clock::{now, thread_cpu_time};
use crate::sys::sched::{Priority, SHORTEST_SLICE};

/// Long enough for a read from flash.
const MAX_SPIN: Duration = Duration::from_micros(250);

/// Within this time a guest's next fault is likely to come, so the thread offers its core to nobody.
const YIELD_AFTER: Duration = Duration::from_micros(150);

/// How much time awake the thread lets pass before it asks how much of that it ran.
const MEASURE_AFTER: Duration = Duration::from_millis(4);

const QUIET: Duration = Duration::from_secs(1);

pub struct Idler {
    last_work: Time,
    spin: Duration,
    crowding: Crowding,
    /// Its CPU time when that was last measured, and the time then, moved on by each sleep since.
    measured: (Duration, Time),
    priority: Priority,
}

impl Idler {
    /// For the calling thread.
    pub fn new() -> Self {
        Self {
            last_work: Time::default(),
            spin: Duration::ZERO,
            crowding: Crowding::default(),
            measured: (thread_cpu_time(), now()),
            priority: Priority::new(Duration::ZERO, SHORTEST_SLICE),
        }
    }

    pub fn note_work(&mut self) {
        self.last_work = now();
        self.measure(self.last_work);
    }

    pub fn is_crowded(&self) -> bool {
        self.crowding.is_crowded(now())
    }

    /// Whether there has been no work for so long that spare buffers should be freed.
    pub fn is_quiet(&self) -> bool {
        now() - self.last_work >= QUIET
    }

    /// Returns whether the thread should look for work again at once.
    pub fn spin(&mut self) -> bool {
        let idle = now() - self.last_work;
        if self.is_crowded() || idle >= self.spin {
            return false;
        }
        if idle > YIELD_AFTER {
            thread::yield_now();
        }
        true
    }

    fn measure(&mut self, now: Time) {
        let (cpu_before, since) = self.measured;
        if now - since >= MEASURE_AFTER {
            self.measured = (thread_cpu_time(), now);
            let ran = self.measured.0.saturating_sub(cpu_before);
            self.crowding.handle_interval(now - since, ran, now);
        }
        self.priority.set_raised(self.crowding.is_crowded(now));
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
        let asleep_from = now();
        match poll(&mut sources, timeout.as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        self.measured.1 = self.measured.1 + (now() - asleep_from);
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
