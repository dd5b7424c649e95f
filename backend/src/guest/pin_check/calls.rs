//! Paces and counts the calls that interrupt every CPU.
//!
//! Before it migrates pages, the kernel waits for an RCU grace period, and then has every CPU empty its
//! lists of pages, under one mutex for the host. A collapse takes that mutex too.

use std::thread;
use std::time::Duration;

use ebb_policy::Time;
use ebb_policy::call_rate::CallRate;
use ebb_protocol::HostWideCalls;
use parking_lot::Mutex;

use crate::sys::clock::now;

static RATE: Mutex<CallRate> = Mutex::new(CallRate::UNUSED);

/// How long it is until there are turns to spare. A collapse waits for that, and batches grow meanwhile.
pub fn until_plenty() -> Duration {
    RATE.lock().until_plenty(now())
}

/// One VM's calls.
#[derive(Default)]
pub struct Calls(Mutex<Counts>);

#[derive(Default)]
struct Counts {
    calls: HostWideCalls,
    /// When their rate was that.
    since: Time,
}

impl Calls {
    pub fn counts(&self) -> HostWideCalls {
        self.change(|calls| *calls)
    }

    /// The caller has waited [`until_plenty`].
    pub fn count_collapse(&self) {
        RATE.lock().take_turn(now());
        self.change(|calls| {
            calls.collapses += 1;
            calls.per_second += 1.0;
        });
    }

    /// Returns once a pin check may make one call.
    pub(super) fn await_turn(&self) {
        let wait = RATE.lock().take_turn(now());
        thread::sleep(wait);
        self.change(|calls| {
            calls.pin_checks += 1;
            calls.per_second += 1.0;
            calls.waited_ns += u64::try_from(wait.as_nanos()).unwrap_or(0);
        });
    }

    /// The rate is a count that fades with a time constant of a second.
    fn change<T>(&self, change: impl FnOnce(&mut HostWideCalls) -> T) -> T {
        let (mut counts, now) = (self.0.lock(), now());
        counts.calls.per_second *= (-(now - counts.since).as_secs_f64()).exp();
        counts.since = now;
        change(&mut counts.calls)
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::io::Write;

    use ebb_policy::call_rate::MOST_PER_SECOND;
    use rustix::fs::{MemfdFlags, memfd_create};

    use super::*;
    use crate::guest::pin_check::{self, Asker};
    use crate::sys::numa::Nodes;

    #[test]
    fn checks_in_a_row_keep_to_the_rate() {
        let Ok(check) = pin_check::get() else { return };
        let mut file = File::from(memfd_create("page", MemfdFlags::CLOEXEC).unwrap());
        file.write_all(&[1]).unwrap();
        let (start, nodes, calls) = (now(), Nodes::default(), &Calls::default());
        for _ in 0..MOST_PER_SECOND * 5 / 4 {
            check.check(&file, 0, &[0], Asker { nodes, calls }).unwrap();
        }
        assert!(calls.counts().pin_checks > MOST_PER_SECOND.into());
        assert!(now() - start >= Duration::from_secs(1));
    }
}
