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

/// How often to look whether the VMM has moved to other NUMA nodes, or has lost huge mappings.
const PLACEMENT_PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Ageing {
    vcpus: VcpuFinder,
    next_placement: Time,
}

impl Ageing {
    /// Does what is due. Returns when a block is next due to become a huge page.
    pub fn step(&mut self, session: &Session) -> io::Result<Option<Time>> {
        if now() >= self.next_placement {
            self.next_placement = now() + PLACEMENT_PERIOD;
            session.follow_vmms_nodes();
            mappings::check_mappings(session)?;
        }
        self.vcpus.step(session);
        sample::sample(session)?;
        let next_promotion = session.promote()?;
        zeros::find_zeros(session)?;
        Ok(next_promotion)
    }
}
