//! A VM while its plug-in is connected: the descriptors, and the two threads that page it.
//!
//! Whatever goes wrong unforeseen ends the session. The plug-in reconnects, and the next session starts
//! over from the memfd and the page map, exactly as after a crash of the daemon.

use std::io;
use std::mem;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::Thread;

use ebb_policy::pager::{Action, BLOCK_PAGES, MAX_ZERO_PAGES};
use ebb_policy::{PAGE_BYTES, Page, PageRange};
use ebb_protocol::plugin::{Attach, Channel, Facts, Order, Span};
use parking_lot::{Mutex, MutexGuard};

use super::holds::Hold;
use super::huge_pages::SplitOrders;
use super::pause::Pause;
use super::placement::Placement;
use super::vm::Vm;
use super::vm::balloon::BalloonLink;
use super::{Error, Locked, Pager};
use crate::format::map_file::MAX_PAGES;
use crate::guest::GuestMemory;
use crate::guest::region::len_of;
use crate::problems::report_stop;
use crate::sabotage::{crash_point, is_taken_out};
use crate::store::Keys;
use crate::sys::clock::now;
use crate::sys::numa::Nodes;
use crate::sys::process::find_mapper;
use crate::sys::tracepoint::Recording;
use crate::sys::wakeup::Wakeup;

const ZERO_BYTES: usize = MAX_ZERO_PAGES as usize * PAGE_BYTES;
pub(super) static ZEROS: [u8; ZERO_BYTES] = [0; ZERO_BYTES];

/// A change to pages that only the fault thread may make.
#[derive(Clone, Copy, Debug)]
pub enum Command {
    /// Make the pages zero.
    Discard(PageRange),
    /// Make the pages resident and writable. None may have a stored copy.
    Fill(PageRange),
    /// Take the region away, and leave its memfd as it is.
    Unplug(PageRange),
    /// Carry out nothing but commands from now on.
    Pause,
}

/// The outcome of a barrier: its number, and what stood in its way.
pub type BarrierOutcome = (u64, Option<String>);

pub struct Session {
    pub vm: Arc<Vm>,
    pub memory: Arc<GuestMemory>,
    pub channel: Arc<Channel>,
    pub(super) keys: Arc<Keys>,
    /// The agent that speaks for the VMM, unless a plug-in does.
    pub(super) agent_pid: Option<u32>,
    pub balloon: Mutex<BalloonLink>,
    pub(super) facts: Mutex<Facts>,
    pub(super) is_disk: bool,
    /// Whether the VM has had a session before.
    pub(super) is_resumed: bool,
    pub(super) protocol: u32,
    /// Held while victims are chosen and protected, and while a hold for pins is decided. Whoever
    /// sets that hold under it knows that no page is protected afterwards.
    pub(super) protecting: Mutex<()>,
    /// Held while an order to unmap is decided and sent. Whoever takes it after the hold for sharing has
    /// begun knows that no such order follows.
    pub(super) unmapping: Mutex<()>,
    /// Where the VMM's memory belongs.
    pub placement: Placement,
    /// Wakes the fault thread.
    pub(super) wakeup: Wakeup,
    commands: Mutex<Vec<(Vec<Command>, mpsc::Sender<()>)>>,
    pub pause: Pause,
    pub barrier: Mutex<Option<BarrierOutcome>>,
    pub(super) splits: Mutex<SplitOrders>,
    /// What the fault thread has yet to take.
    pub(super) new_hints: Mutex<Vec<Recording>>,
    /// Why a swap disk's server would not end when it was last told to.
    pub disk_kept: Mutex<Option<String>>,
    evictor: OnceLock<Thread>,
    has_taken_over: AtomicBool,
    is_detaching: AtomicBool,
    has_ended: AtomicBool,
}

impl Session {
    pub fn new(
        vm: Arc<Vm>,
        memory: Arc<GuestMemory>,
        channel: Arc<Channel>,
        attach: &Attach,
        peer_pid: u32,
    ) -> io::Result<Self> {
        let (record, secret) = (vm.record(), &attach.secret);
        let keys = Keys::new(vm.tiers.owner, secret, record.encrypted)?;
        vm.unlock_stores(&keys)?;
        Ok(Self {
            agent_pid: attach.pid.map(|_| peer_pid),
            balloon: Mutex::default(),
            facts: Mutex::default(),
            is_disk: record.disk_socket.is_some(),
            is_resumed: attach.resume,
            protocol: attach.protocol,
            protecting: Mutex::default(),
            unmapping: Mutex::default(),
            placement: Placement::new(record.process.pid, &memory),
            keys: Arc::new(keys),
            vm,
            memory,
            channel,
            wakeup: Wakeup::new()?,
            commands: Mutex::default(),
            pause: Pause::default(),
            barrier: Mutex::default(),
            splits: Mutex::default(),
            new_hints: Mutex::default(),
            disk_kept: Mutex::default(),
            evictor: OnceLock::new(),
            has_taken_over: AtomicBool::new(false),
            is_detaching: AtomicBool::new(false),
            has_ended: AtomicBool::new(false),
        })
    }

    /// Brings the pager in line with the memfds, and wakes every thread that an earlier session left
    /// waiting. The session's threads must not run yet.
    pub fn take_over(&self) -> io::Result<()> {
        let present = self.memory.present(PageRange::new(Page(0), MAX_PAGES))?;
        let mut pager = self.vm.pager();
        pager.set_may_have_huge_pages(self.may_have_huge_pages());
        // The budget and the status get their turns meanwhile, however large the VM is.
        let (layout, now) = (self.memory.layout(), now());
        let action =
            Pager::restart_with_pauses(&mut pager, &present, &layout, now, MutexGuard::bump);
        if self.may_have_huge_pages() && !is_taken_out!("pieces") {
            for pages in present.iter().flat_map(|range| range.blocks(BLOCK_PAGES)) {
                pager.doubt_pages(&[pages]);
                MutexGuard::bump(&mut pager);
            }
        }
        drop(pager);
        self.has_taken_over.store(true, Ordering::Release);
        self.vm.monitor().reset();
        crash_point!("restart-adopted");
        self.check_helpers();
        self.act(action, self.vm.pager(), |_| {})
    }

    /// Carries out the pager's actions, each without the lock, until it has no more.
    pub(super) fn act(
        &self,
        mut next: Option<Action>,
        mut pager: Locked<'_>,
        mut cancel_loads: impl FnMut(PageRange),
    ) -> io::Result<()> {
        while let Some(action) = next {
            MutexGuard::unlocked(&mut pager, || self.call(action, &mut cancel_loads))?;
            next = pager.handle_done(action, now());
        }
        self.unlock(pager);
        Ok(())
    }

    fn call(&self, action: Action, cancel_loads: impl FnOnce(PageRange)) -> io::Result<()> {
        match action {
            Action::Wake(pages) => self.memory.wake(pages)?,
            Action::Zero(pages) => {
                self.memory.install(pages, &ZEROS[..len_of(pages)])?;
                crash_point!("fault-zeroed");
            }
            Action::Unprotect(pages) => {
                crash_point!("fault-unprotecting");
                self.memory.unprotect(pages)?;
                crash_point!("fault-unprotected");
            }
            Action::ClearProtection(pages) => self.memory.unprotect(pages)?,
            Action::CheckHole(page) if self.memory.is_hole(page)? => {
                self.vm.pager().handle_hole(page)
            }
            Action::CheckHole(_) => {}
            Action::CancelLoads(pages) => cancel_loads(pages),
            Action::Punch(pages) => {
                crash_point!("discard-forgotten");
                self.punch_discarded(pages)?;
                crash_point!("discard-punched");
            }
        }
        Ok(())
    }

    /// Unlocks the pager after pages were added.
    pub(super) fn unlock(&self, pager: Locked<'_>) {
        let needs_evictor = pager.has_work_for_evictor();
        drop(pager);
        if needs_evictor {
            self.wake_evictor();
        }
    }

    pub(super) fn set_evictor(&self, evictor: Thread) {
        self.evictor.get_or_init(|| evictor);
    }

    /// Has the plug-in unmap pages, unless the VM shares its memory. Its VMM may then have put private
    /// memory in their place, which an older plug-in would zero.
    pub(super) fn order_unmap(&self, spans: Vec<Span>) -> io::Result<()> {
        let _unmapping = self.unmapping.lock();
        match self.vm.has_hold(Hold::Shared) {
            true => Ok(()),
            false => self.channel.send(&Order::Unmap(spans)),
        }
    }

    /// Has the plug-in let go of the memory, which must be whole.
    pub fn order_detach(&self) -> io::Result<()> {
        self.is_detaching.store(true, Ordering::Release);
        self.channel.send(&Order::Detach)
    }

    pub fn is_detaching(&self) -> bool {
        self.is_detaching.load(Ordering::Acquire)
    }

    pub fn end(&self) {
        self.stop_threads();
        self.channel.close();
    }

    /// Has the plug-in connect again. One that is to let go keeps the channel, for its answer.
    pub(super) fn start_over(&self) {
        match self.is_detaching() {
            true => self.stop_threads(),
            false => self.end(),
        }
    }

    fn stop_threads(&self) {
        self.has_ended.store(true, Ordering::Release);
        self.commands.lock().clear();
        self.wake();
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended.load(Ordering::Acquire)
    }

    /// Whether the pager knows which pages are resident.
    pub fn has_taken_over(&self) -> bool {
        self.has_taken_over.load(Ordering::Acquire)
    }

    /// Whether it has taken the VM over, and not ended.
    pub fn is_running(&self) -> bool {
        self.evictor.get().is_some() && !self.has_ended()
    }

    /// Says why victims cannot leave, or that they can.
    pub(super) fn set_write_error(&self, error: Option<Error>) {
        let is_blocked = error.is_some();
        self.vm.pager().set_write_blocked(is_blocked);
        if self.vm.monitor().set_write_error(error).is_none() && is_blocked {
            self.wakeup.wake();
        }
    }

    /// With nothing left to evict, a reclaim is over, and so is any error.
    pub(super) fn end_eviction_if_done(&self) {
        let mut pager = self.vm.pager();
        if pager.excess() == 0 {
            pager.set_reclaim(0);
            drop(pager);
            self.set_write_error(None);
        }
    }

    /// A process that maps the VM's memory and is none of its own.
    pub fn other_user(&self) -> Option<u32> {
        let record = self.vm.record();
        let own = record.helpers.iter().chain([&record.process]);
        find_mapper(&self.memory.files(), &Vec::from_iter(own.map(|id| id.pid)))
    }

    pub fn nodes(&self) -> Nodes {
        self.placement.nodes()
    }

    /// Has both threads, and the VM's upkeep, look for work.
    pub fn wake(&self) {
        self.vm.scheduler.wake(self.vm.id());
        self.wakeup.wake();
        self.wake_evictor();
    }

    pub fn wake_evictor(&self) {
        if let Some(evictor) = self.evictor.get() {
            evictor.unpark();
        }
    }

    /// Returns once the fault thread has done it.
    pub fn run_command(&self, command: Command) -> io::Result<()> {
        self.run_commands(&[command])
    }

    pub fn run_commands(&self, batch: &[Command]) -> io::Result<()> {
        let (done, is_done) = mpsc::channel();
        let mut commands = self.commands.lock();
        if !self.has_ended() {
            commands.push((batch.into(), done));
        } else {
            drop(done);
        }
        drop(commands);
        self.wakeup.wake();
        is_done
            .recv()
            .map_err(|_| io::ErrorKind::ConnectionAborted.into())
    }

    pub(super) fn take_commands(&self) -> Vec<(Vec<Command>, mpsc::Sender<()>)> {
        mem::take(&mut self.commands.lock())
    }

    /// Has the VMM end itself, because the guest could go on only with wrong data.
    pub fn stop_vm(&self, cause: &str) -> io::Result<()> {
        let record = self.vm.record();
        let message = report_stop(&record.name, record.uid, record.process.pid, cause);
        self.channel.send(&Order::Stop(message))
    }
}
