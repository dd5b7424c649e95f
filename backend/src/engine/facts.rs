//! What a VM's front end can do, by its version and by what it reports, and so what the VM goes without.

use std::sync::atomic::Ordering;

use ebb_policy::PageRange;
use ebb_protocol::Lack;
use ebb_protocol::plugin::Facts;

use super::session::Session;
use crate::guest::pin_check;
use crate::sys::clock::now;
use crate::sys::userfault::Protection;

/// The first version of the protocol in which a plug-in makes and splits huge pages.
const PLUGIN_ADVISES_FROM: u32 = 3;

/// The first in which an agent does, and unmaps pages on any host.
const AGENT_ADVISES_FROM: u32 = 4;

impl Session {
    pub fn learn(&self, facts: Facts) {
        self.vm.pager().set_logs_writes(facts.logs_writes);
        let plugged_bytes = facts.plugged_bytes.unwrap_or(u64::MAX);
        (self.vm.plugged_bytes).store(plugged_bytes, Ordering::Relaxed);
        self.vm.resize(self.memory.size_bytes());
        *self.facts.lock() = facts;
        self.wake_evictor();
    }

    /// KVM would log the guest's first read of a writable page as a write.
    pub(super) fn protection_of_loads(&self) -> Protection {
        match self.facts.lock().logs_writes {
            true => Protection::ReadOnly,
            false => Protection::Writable,
        }
    }

    /// Has pages leave that the VMM has overwritten with zeros. Returns whether it may go on doing that.
    pub fn take_erasures(&self, erased: &[PageRange]) -> bool {
        for pages in erased {
            self.vm.pager().handle_erased(*pages, now());
        }
        self.wake_evictor();
        // An erasure holds the page for a moment, as a device would.
        self.has_pin_check() && self.vm.pager().takes_erasures()
    }

    /// Why the front end gives the kernel no advice on huge pages.
    fn why_no_advice(&self) -> Option<String> {
        let first_version = match self.agent_pid.is_some() {
            true => AGENT_ADVISES_FROM,
            false => PLUGIN_ADVISES_FROM,
        };
        match self.protocol < first_version {
            true => Some("it was started under an older release".into()),
            false => self.facts.lock().cannot_advise.clone(),
        }
    }

    /// Whether the front end follows orders to make and split huge pages.
    pub(super) fn takes_orders(&self) -> bool {
        !self.is_disk && self.why_no_advice().is_none()
    }

    /// Whether an order to unmap is sure to be carried out.
    fn can_unmap(&self) -> bool {
        self.agent_pid.is_none() || self.why_no_advice().is_none()
    }

    /// Whether the daemon has a pin check that serves this VM. No helper unmaps pages on request.
    pub(super) fn has_pin_check(&self) -> bool {
        let can_unmap = || self.can_unmap() && self.memory.mirrors().is_empty();
        pin_check::get().is_ok_and(|check| !check.needs_unmapping() || can_unmap())
    }

    pub(super) fn may_collapse(&self) -> bool {
        !self.is_disk && self.why_no_huge_pages().is_none()
    }

    fn why_no_huge_pages(&self) -> Option<String> {
        let cause = if pin_check::get().is_err() {
            "the daemon has no pin check"
        } else if !self.memory.mirrors().is_empty() {
            "a helper maps its memory too, and the kernel splits no huge page that two processes map"
        } else if self.agent_pid.is_some() && !self.memory.has_aligned_region() {
            "the VMM mapped its memory at an address that is no multiple of 2 MiB; `ebb run` aligns it"
        } else {
            return self.why_no_advice();
        };
        Some(cause.into())
    }

    /// An agent that gives no advice has the kernel reclaim pages, which only unmaps them if there is no swap.
    pub(super) fn is_blind(&self) -> bool {
        !self.can_unmap() && rustix::system::sysinfo().totalswap > 0
    }

    pub fn lacks(&self) -> Vec<Lack> {
        let wants_huge_pages = self.vm.config.tuning.huge_pages && !self.is_disk;
        let huge_pages = self.why_no_huge_pages().filter(|_| wants_huge_pages);
        let sampling = self.why_no_advice().filter(|_| self.is_blind());
        let size = self.facts.lock().cannot_follow_plugging.clone();
        [
            ("huge pages", huge_pages),
            ("sampling", sampling),
            ("size that follows virtio-mem", size),
        ]
        .into_iter()
        .filter_map(|(what, cause)| Some(Lack::new(what, cause?)))
        .collect()
    }
}
