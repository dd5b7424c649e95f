//! Hears of a vCPU's fault early, from a tracepoint.
//!
//! KVM hands a fault to a worker thread, and only that thread's fault reaches the userfaultfd. A fault
//! thread that is spinning can start the read meanwhile. A hint may be late, lost or wrong: it only
//! loads a page, as a prefetch does.

use std::collections::BTreeSet;
use std::sync::LazyLock;
use std::time::Duration;

use ebb_policy::Time;

use super::session::Session;
use crate::sys::clock::now;
use crate::sys::tracepoint::Field;

/// The pause between searches for new vCPUs. It doubles while they find none.
const PAUSES: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(60));

static FRAME: LazyLock<Option<Field>> = LazyLock::new(|| {
    Field::find("kvm/kvm_try_async_get_page", "gfn")
        .inspect_err(|error| tracing::debug!(%error, "no early hints of faults"))
        .ok()
});

/// Finds a VM's vCPUs once it has evicted pages, and passes their hints to the fault thread.
#[derive(Default)]
pub struct VcpuFinder {
    known: BTreeSet<u32>,
    next_search: Time,
    pause: Duration,
}

impl VcpuFinder {
    pub fn step(&mut self, session: &Session) {
        let vm = &session.vm;
        let is_due = vm.config.tuning.early_hints && now() >= self.next_search;
        let Some(field) = (is_due && vm.evicted_pages() > 0).then(|| *FRAME).flatten() else {
            return;
        };
        let mut threads = vm.process.vcpu_threads();
        threads.retain(|thread| self.known.insert(*thread));
        self.pause = (self.pause * 2 * u32::from(threads.is_empty())).clamp(PAUSES.0, PAUSES.1);
        self.next_search = now() + self.pause;
        for thread in threads {
            match field.record(thread) {
                Ok(recording) => session.new_hints.lock().push(recording),
                Err(error) => tracing::debug!(%error, thread, "no early hints of faults"),
            }
            session.wakeup.wake();
        }
    }
}
