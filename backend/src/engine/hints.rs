//! Hears of a vCPU's fault early, from a tracepoint.
//!
//! KVM hands a fault to a worker thread, and only that thread's fault reaches the userfaultfd. A fault
//! thread that is spinning can start the read meanwhile. A hint may be late, lost or wrong: it only
//! loads a page, as a prefetch does.

use std::collections::BTreeSet;
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ebb_policy::Time;

use super::session::Session;
use crate::sys::clock::now;
use crate::sys::tracepoint::{Field, Recording};

/// The pause between searches for new vCPUs. It doubles while they find none.
const PAUSES: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(60));

/// It is looked for until it is found, since KVM may be loaded after the daemon has started.
static FRAME: OnceLock<Field> = OnceLock::new();

/// Whether the latest try to record it worked.
static DO_HINTS_WORK: AtomicBool = AtomicBool::new(false);

/// Stands for the thread that calls.
const THIS_THREAD: u32 = 0;

/// Why this process gets no hints.
#[derive(Debug, thiserror::Error)]
pub enum Lack {
    #[error(
        "cannot read KVM's tracepoint: {0}; load KVM, mount tracefs at /sys/kernel/tracing, and run the daemon as root"
    )]
    NoTracepoint(io::Error),
    #[error(
        "perf_event_open fails: {0}; give the daemon CAP_PERFMON, and set the sysctl kernel.perf_event_paranoid to 2 or less"
    )]
    Refused(io::Error),
}

/// Tries it out, unless it is known to work: a recording that works is slow to end.
pub fn lack() -> Option<Lack> {
    let is_in_doubt = !DO_HINTS_WORK.load(Ordering::Relaxed);
    is_in_doubt.then(|| record(THIS_THREAD).err()).flatten()
}

fn record(thread: u32) -> Result<Recording, Lack> {
    let find =
        || Field::find("kvm/kvm_try_async_get_page", "gfn").map(|it| *FRAME.get_or_init(|| it));
    let field = FRAME.get().copied().map_or_else(find, Ok);
    let outcome = (field.map_err(Lack::NoTracepoint))
        .and_then(|field| field.record(thread).map_err(Lack::Refused));
    DO_HINTS_WORK.store(outcome.is_ok(), Ordering::Relaxed);
    outcome
}

/// Finds a VM's vCPUs once it has evicted pages, and passes their hints to the fault thread.
#[derive(Default)]
pub struct VcpuFinder {
    known: BTreeSet<u32>,
    next_search: Time,
    pause: Duration,
    has_logged: bool,
}

impl VcpuFinder {
    pub fn step(&mut self, session: &Session) {
        let vm = &session.vm;
        let is_due = vm.config.tuning.early_hints && now() >= self.next_search;
        if !is_due || vm.evicted_pages() == 0 {
            return;
        }
        let (mut threads, count) = (vm.process.vcpu_threads(), self.known.len());
        threads.retain(|thread| !self.known.contains(thread));
        // A thread that fails is tried again, since the operator may remove the cause.
        let outcome = threads.into_iter().try_for_each(|thread| {
            let recording = record(thread)?;
            session.new_hints.lock().push(recording);
            session.wakeup.wake();
            self.known.insert(thread);
            Ok::<_, Lack>(())
        });
        if let Some(lack) = outcome.err().filter(|_| !self.has_logged) {
            let (name, cause) = (vm.name(), lack.to_string());
            tracing::info!(vm = name.as_str(), cause, "no early hints of faults");
            self.has_logged = true;
        }
        let has_found_none = self.known.len() == count;
        self.pause = (self.pause * 2 * u32::from(has_found_none)).clamp(PAUSES.0, PAUSES.1);
        self.next_search = now() + self.pause;
    }
}
