//! Starts a session's fault thread and its evictor, and ends the session when either fails.

use std::io;
use std::sync::Arc;
use std::thread::{self, Scope, Thread};
use std::time::{Duration, Instant};

use super::evict::Evictor;
use super::faults::FaultThread;
use super::session::Session;
use crate::problems::Finding;
use crate::sys::abort_on_panic;

/// A session that fails lasts at least this long, so that one failure after another is no tight loop.
const SHORTEST_LIFE: Duration = Duration::from_millis(500);

impl Session {
    /// The threads run until [`Self::end`].
    pub fn start<'scope>(&'scope self, scope: &'scope Scope<'scope, '_>) -> io::Result<()> {
        self.vm.tiers.set_keys(Arc::clone(&self.keys));
        let (faults, evictor) = (FaultThread::new(self)?, Evictor::new(self));
        self.set_evictor(self.spawn(scope, "evict", move || evictor.run())?);
        self.spawn(scope, "faults", move || faults.run()).map(drop)
    }

    fn spawn<'scope>(
        &'scope self,
        scope: &'scope Scope<'scope, '_>,
        name: &str,
        work: impl FnOnce() -> io::Result<()> + Send + 'scope,
    ) -> io::Result<Thread> {
        let thread = thread::Builder::new().name(format!("{name}-{}", self.vm.id().0));
        let handle = thread.spawn_scoped(scope, move || {
            let start = Instant::now();
            // A panic may leave the pager half changed, and the page map never is.
            match abort_on_panic(work) {
                // Work in hand fails once the plug-in lets go.
                Err(_) if self.is_detaching() => {}
                // The VMM's memory goes before its process does.
                Err(error) if !self.has_ended() && !is_vmm_gone(&error) => {
                    let cause = format!("starting over with this VM: {error}");
                    let remedy = "if this repeats, report it with the daemon's log";
                    Finding::warning("session_failed", cause, remedy)
                        .of_vm(&self.vm.record())
                        .raise();
                    thread::sleep(SHORTEST_LIFE.saturating_sub(start.elapsed()));
                }
                _ => {}
            }
            self.start_over();
        })?;
        Ok(handle.thread().clone())
    }
}

fn is_vmm_gone(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    error.raw_os_error() == Some(libc::ESRCH)
        || matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof)
}
