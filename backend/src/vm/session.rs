//! A VM while its plug-in is connected: the descriptors, and the two threads that page it.
//!
//! Whatever goes wrong unforeseen ends the session. The plug-in reconnects, and the next session starts
//! over from the memfd and the page map, exactly as after a crash of the daemon.

use std::io;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::{self, Scope, Thread};
use std::time::{Duration, Instant};

use ebb_policy::PageRange;
use ebb_protocol::plugin::{Attach, Channel, Order};
use parking_lot::Mutex;

use super::Vm;
use super::books::Holds;
use super::memory::GuestMemory;
use crate::evict::Evictor;
use crate::faults::FaultServer;
use crate::problems::{Finding, report_stop};
use crate::sys::bell::Bell;
use crate::sys::numa::Nodes;
use crate::sys::process::find_mapper;
use crate::tiers::cipher::Cipher;
use crate::tiers::remote::vault::Vault;

/// A session that fails lasts at least this long, so that one failure after another is no tight loop.
const SHORTEST_LIFE: Duration = Duration::from_millis(500);

/// A change to pages that only the fault thread may make.
#[derive(Clone, Copy, Debug)]
pub enum Chore {
    /// Make the pages zero.
    Discard(PageRange),
    /// Make the pages resident and writable. None may have a stored copy.
    Fill(PageRange),
    /// Take the region away, and leave its memfd as it is.
    Unplug(PageRange),
}

/// The outcome of a barrier: its number, and what stood in its way.
pub type BarrierOutcome = (u64, Option<String>);

pub struct Session {
    pub vm: Arc<Vm>,
    pub memory: Arc<GuestMemory>,
    pub channel: Arc<Channel>,
    /// For records on disk, if those are encrypted.
    pub cipher: Option<Cipher>,
    pub vault: Arc<Vault>,
    /// Whether an agent speaks for the VMM, and not a plug-in.
    pub has_agent: bool,
    pub is_disk: bool,
    /// Whether the VM has had a session before.
    pub is_resumed: bool,
    protocol: u32,
    /// Held while victims are chosen and protected, and while a hold for pins is decided. Whoever
    /// sets that hold under it knows that no page is protected afterwards. It comes before the books.
    pub protecting: Mutex<()>,
    /// Where the VMM's memory belongs.
    nodes: Mutex<Nodes>,
    /// Wakes the fault thread.
    pub bell: Bell,
    pub chores: Mutex<Vec<(Chore, mpsc::Sender<()>)>>,
    pub barrier: Mutex<Option<BarrierOutcome>>,
    /// Why a swap disk's server would not end when it was last told to.
    pub disk_kept: Mutex<Option<String>>,
    evictor: OnceLock<Thread>,
    has_ended: AtomicBool,
}

impl Session {
    pub fn new(
        vm: Arc<Vm>,
        memory: Arc<GuestMemory>,
        channel: Arc<Channel>,
        attach: &Attach,
    ) -> io::Result<Self> {
        let (record, secret) = (vm.record(), &attach.secret);
        Ok(Self {
            has_agent: attach.pid.is_some(),
            is_disk: record.disk_socket.is_some(),
            is_resumed: attach.resume,
            protocol: attach.protocol,
            protecting: Mutex::default(),
            nodes: Mutex::new(Nodes::of_process(record.process.pid)),
            vm,
            memory,
            channel,
            cipher: record.encrypted.then(|| Cipher::new(secret)),
            vault: Arc::new(Vault::new(record.serial, secret)?),
            bell: Bell::new()?,
            chores: Mutex::default(),
            barrier: Mutex::default(),
            disk_kept: Mutex::default(),
            evictor: OnceLock::new(),
            has_ended: AtomicBool::new(false),
        })
    }

    /// Starts the fault thread and the evictor. They run until [`Self::end`].
    pub fn start<'scope>(&'scope self, scope: &'scope Scope<'scope, '_>) -> io::Result<()> {
        let faults = FaultServer::new(self)?;
        let evictor = Evictor::new(self)?;
        let evictor = self.spawn(scope, "evict", move || evictor.run())?;
        self.vm.tiers.set_evictor(self.vm.id(), evictor.clone());
        self.evictor.get_or_init(|| evictor);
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
            match catch_unwind(AssertUnwindSafe(work)) {
                // The VMM's memory goes before its process does.
                Ok(Err(error)) if !self.has_ended() && !is_vmm_gone(&error) => {
                    let cause = format!("starting over with this VM: {error}");
                    let remedy = "if this repeats, report it with the daemon's log";
                    Finding::warning("session_failed", cause, remedy)
                        .of_vm(&self.vm.record())
                        .raise();
                    thread::sleep(SHORTEST_LIFE.saturating_sub(start.elapsed()));
                }
                Ok(_) => {}
                // The books may be half changed, and the page map never is: leave it to the next daemon.
                Err(_) => std::process::abort(),
            }
            self.end();
        })?;
        Ok(handle.thread().clone())
    }

    pub fn end(&self) {
        self.has_ended.store(true, Ordering::Release);
        self.channel.close();
        self.chores.lock().clear();
        self.stir();
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended.load(Ordering::Acquire)
    }

    /// Whether it has taken the VM over, and not ended.
    pub fn is_running(&self) -> bool {
        self.evictor.get().is_some() && !self.has_ended()
    }

    /// Drops the mirrors of helpers that have ended, and holds the VM while a living one has none.
    pub fn check_helpers(&self) {
        self.memory.drop_ended_mirrors();
        // A helper gets its mirror before it is put on record.
        let (helpers, mirrors) = (self.vm.living_helpers(), self.memory.mirrors());
        let is_absent = helpers
            .iter()
            .any(|helper| mirrors.iter().all(|mirror| mirror.process.id != *helper));
        self.vm.books.lock().holds.absent_helper = is_absent;
    }

    /// Begins or ends one kind of hold, and tells the log and the VMM of one that begins.
    pub fn set_hold(&self, kind: fn(&mut Holds) -> &mut Option<String>, cause: Option<String>) {
        let before = mem::replace(kind(&mut self.vm.books.lock().holds), cause.clone());
        if let (None, Some(cause)) = (before, cause) {
            let name = self.vm.name();
            tracing::warn!(vm = name.as_str(), cause, "holding this VM resident");
            if self.protocol >= 2 && self.channel.has_room() {
                // A broken channel ends the session by itself.
                let _ =
                    (self.channel).send(&Order::Warn(format!("this VM is held resident: {cause}")));
            }
            self.stir();
        }
    }

    /// Says why victims cannot leave, or that they can.
    pub fn set_store_trouble(&self, cause: Option<String>) {
        let before = mem::replace(&mut self.vm.books.lock().store_trouble, cause.clone());
        if before.is_none() && cause.is_some() {
            self.bell.ring();
        }
    }

    /// A process that maps the VM's memory and is none of its own.
    pub fn other_user(&self) -> Option<u32> {
        let record = self.vm.record();
        let own = record.helpers.iter().chain([&record.process]);
        find_mapper(&self.memory.files(), &Vec::from_iter(own.map(|id| id.pid)))
    }

    pub fn nodes(&self) -> Nodes {
        *self.nodes.lock()
    }

    /// Looks whether the VMM has been moved to other NUMA nodes, and tells the fault thread.
    pub fn follow_vmms_nodes(&self) {
        let nodes = Nodes::of_process(self.vm.process.id.pid);
        if mem::replace(&mut *self.nodes.lock(), nodes) != nodes {
            self.bell.ring();
        }
    }

    /// Has both threads look at the books again.
    pub fn stir(&self) {
        self.bell.ring();
        self.wake_evictor();
    }

    pub fn wake_evictor(&self) {
        if let Some(evictor) = self.evictor.get() {
            evictor.unpark();
        }
    }

    /// Returns once the fault thread has done it.
    pub fn run_chore(&self, chore: Chore) -> io::Result<()> {
        let (done, is_done) = mpsc::channel();
        let mut chores = self.chores.lock();
        if !self.has_ended() {
            chores.push((chore, done));
        } else {
            drop(done);
        }
        drop(chores);
        self.bell.ring();
        is_done
            .recv()
            .map_err(|_| io::ErrorKind::ConnectionAborted.into())
    }

    /// Has the VMM end itself, because the guest could go on only with wrong data.
    pub fn stop_vm(&self, cause: &str) -> io::Result<()> {
        let record = self.vm.record();
        let message = report_stop(&record.name, record.uid, record.process.pid, cause);
        self.channel.send(&Order::Stop(message))
    }
}

fn is_vmm_gone(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    error.raw_os_error() == Some(libc::ESRCH)
        || matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof)
}
