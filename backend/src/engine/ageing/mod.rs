//! Watches a VM's resident pages: which are in use, which are zero, and which should be huge.
//!
//! This runs between the evictor's batches, on its thread. The orders that it sends to the VMM must not
//! come between a pin check's barrier and its verdicts.

mod mappings;
mod sample;
mod zeros;

use std::io;
use std::time::Duration;

use ebb_policy::Time;

use super::hints::VcpuFinder;
use super::session::Session;
use crate::sys::clock::now;

/// How often to look for huge mappings that were lost.
const MAPPINGS_PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Ageing {
    vcpus: VcpuFinder,
    next_mappings: Time,
}

impl Ageing {
    /// Does what is due. Returns when more is, if that is known.
    pub fn step(&mut self, session: &Session) -> io::Result<Option<Time>> {
        if now() >= self.next_mappings && !session.vm.pager().is_dormant() {
            self.next_mappings = now() + MAPPINGS_PERIOD;
            mappings::check_mappings(session)?;
        }
        self.vcpus.step(session);
        sample::sample(session)?;
        let next_look = sample::survey(session)?;
        let next_promotion = session.promote()?;
        zeros::find_zeros(session)?;
        zeros::find_zeroed(session)?;
        let next_restored = session
            .vm
            .pager()
            .next_restored()
            .filter(|_| session.channel.has_room());
        Ok([next_look, next_promotion, next_restored]
            .into_iter()
            .flatten()
            .min())
    }
}
