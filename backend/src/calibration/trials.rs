//! The trials that the guest is put through.

use std::io;
use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use kvm_ioctls::Kvm;

use super::guest::Guest;
use super::pager::{Pager, Wait};
use super::ram::Ram;
use super::{Calibration, decoding, median};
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

pub fn run(kvm: &Kvm, deadline: Instant) -> io::Result<Calibration> {
    let (ram, userfault) = Ram::new()?;
    thread::scope(|scope| {
        let trials = Trials {
            guest: Guest::new(kvm, &ram, scope, deadline)?,
            pager: Pager::new(&ram, userfault, deadline),
            ram: &ram,
        };
        let (lz4_decode, zstd_decode) = (decoding::time(Codec::Lz4)?, decoding::time(Codec::Zstd)?);
        let (unseen, copy) = trials.faults(LONE, LONE_PAUSE, Wait::Asleep)?;
        let (unseen_awake, _) = trials.faults(IN_A_ROW, Duration::ZERO, Wait::Spinning)?;
        Ok(Calibration {
            unseen,
            unseen_awake,
            copy,
            retouch: trials.retouch()?,
            eviction: trials.eviction()?,
            lz4_decode,
            zstd_decode,
        })
    })
}

impl Trials<'_> {
    /// Returns the part of a fault that the pager does not see, and the part that it does.
    fn faults(
        &self,
        targets: Range<usize>,
        pause: Duration,
        wait: Wait,
    ) -> io::Result<(Duration, Duration)> {
        let serve = || self.pager.serve(targets.clone(), wait);
        let (lost, seen) = self.guest.time_reads(targets.clone(), pause, serve)?;
        let limit = undisturbed_limit(&lost);
        let (unseen, seen): (Vec<_>, Vec<_>) = (lost.into_iter().zip(seen))
            .filter(|(lost, _)| *lost < limit)
            .map(|(lost, seen)| (lost.saturating_sub(seen), seen))
            .unzip();
        Ok((median(unseen), median(seen)))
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
