//! The NUMA policies that a VMM has given its memfds, as QEMU does for `host-nodes`.

use super::GuestMemory;
use super::region::Region;
use crate::sys::mapping::Mapping;
use crate::sys::numa::{Nodes, Policy};

impl GuestMemory {
    /// The nodes of each region that is bound to some.
    pub fn bindings(&self) -> Vec<Nodes> {
        // A check changes the policy for as long as it lasts.
        let _checking = self.pin_checking.lock();
        let binding = |region: &Region| {
            let offset = region.file_range(region.window.pages).start;
            let first = Mapping::of_page(&region.file, offset).ok()?;
            let policy = Policy::at(first.address_of(0)).ok()?;
            policy.is_binding().then_some(policy.nodes)
        };
        self.regions.read().iter().filter_map(binding).collect()
    }
}
