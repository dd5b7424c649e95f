//! The trials that the guest is put through.

use std::io;
use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use ebb_policy::cost::Costs;
use kvm_ioctls::Kvm;

use super::guest::Guest;
use super::pager::{Pager, Wait};
use super::ram::Ram;
use super::{decoding, median};
use crate::config::Codec;

const BATCH_PAGES: u32 = 64;

// The targets of each trial.
const LONE: Range<usize> = 0..32;
const IN_A_ROW: Range<usize> = LONE.end..LONE.end + 64;
const VICTIMS: Range<usize> = IN_A_ROW.end..IN_A_ROW.end + 5 * BATCH_PAGES as usize;

/// Long enough for the pager's core to go idle.
const LONE_PAUSE: Duration = Duration::from_micros(1500);

/// A fault or a batch that costs this much more than the cheapest has waited out another program's time
/// slice. It is left out, because the figures outlast a busy moment such as the host's boot.
const WAIT_FOR_A_CORE: Duration = Duration::from_micros(500);

/// The pager is dropped first, because the guest cannot end while it waits for a page.
struct Trials<'ram> {
    pager: Pager<'ram>,
    guest: Guest<'ram>,
    ram: &'ram Ram,
}

pub fn run(kvm: &Kvm, deadline: Instant) -> io::Result<Costs> {
    let (ram, userfault) = Ram::new()?;
    thread::scope(|scope| {
        let trials = Trials {
            guest: Guest::new(kvm, &ram, scope, deadline)?,
            pager: Pager::new(&ram, userfault, deadline),
            ram: &ram,
        };
        let mut costs = Costs::default();
        costs.fast_decode = decoding::time(Codec::Lz4)?;
        costs.dense_decode = decoding::time(Codec::Zstd)?;
        costs.unseen = trials.unseen(LONE, LONE_PAUSE, Wait::Asleep)?;
        costs.unseen_awake = trials.unseen(IN_A_ROW, Duration::ZERO, Wait::Spinning)?;
        // On a crowded host a spinning thread is the slower, and the daemon does not spin there.
        costs.unseen_awake = costs.unseen_awake.min(costs.unseen);
        costs.retouch = trials.retouch()?;
        costs.eviction = trials.eviction()?;
        Ok(costs)
    })
}

impl Trials<'_> {
    /// The part of a fault that the pager does not see.
    fn unseen(&self, targets: Range<usize>, pause: Duration, wait: Wait) -> io::Result<Duration> {
        let serve = || self.pager.serve(targets.clone(), wait);
        let (lost, seen) = self.guest.time_reads(targets.clone(), pause, serve)?;
        let limit = undisturbed_limit(&lost);
        let undisturbed = lost.into_iter().zip(seen).filter(|(lost, _)| *lost < limit);
        Ok(median(
            undisturbed.map(|(lost, seen)| lost.saturating_sub(seen)),
        ))
    }

    /// Leaves the victims mapped in the guest.
    fn retouch(&self) -> io::Result<Duration> {
        let read_all = || self.guest.time_reads(VICTIMS, Duration::ZERO, || Ok(()));
        for target in VICTIMS {
            self.pager.install(target)?;
        }
        read_all()?;
        self.ram.unmap_targets()?;
        Ok(median(read_all()?.0))
    }

    /// Leaves the guest running.
    fn eviction(&self) -> io::Result<Duration> {
        self.guest.keep_busy(LONE)?;
        let mut losses = Vec::new();
        for first in VICTIMS.step_by(BATCH_PAGES as usize) {
            let before = self.guest.delays()?;
            self.pager.evict(first..first + BATCH_PAGES as usize)?;
            losses.push(self.guest.delays()?.saturating_sub(before));
        }
        let limit = undisturbed_limit(&losses);
        Ok(median(losses.into_iter().filter(|loss| *loss < limit)) / BATCH_PAGES)
    }
}

fn undisturbed_limit(losses: &[Duration]) -> Duration {
    losses.iter().min().copied().unwrap_or_default() + WAIT_FOR_A_CORE
}
