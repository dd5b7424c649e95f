//! The thread that serves one VM's faults, from the userfaultfd to the copy. A page that the guest
//! waits for is never handed to another thread, unless it is part of a large prefetch.

mod commands;
mod hints;
mod idle;
mod install;
mod retries;
mod waits;
mod warm;

use std::io;
use std::mem;

use ebb_policy::pager::{Action, Fault, Load, Pace, PageState, Response};
use ebb_policy::{Class, Page, Time};
use userfaultfd::EventBuffer;

use self::hints::Hints;
use self::idle::Idler;
use self::install::Installer;
use self::waits::Waits;
use super::session::Session;
use super::{Locked, describe};
use crate::sabotage::{crash_point, is_taken_out};
use crate::store::reader::{Arrived, DecodeThread, Decoder, MAX_DEMAND_PAGES, Reader, Wanted};
use crate::sys::clock::now;
use crate::sys::numa::Nodes;

const FAULTS_AT_ONCE: usize = 64;

/// A stream with smaller batches is not worth a second thread and its buffers.
const LARGE_BATCH_PAGES: usize = 256;

pub struct FaultThread<'a> {
    session: &'a Session,
    reader: Reader,
    installer: Installer<'a>,
    /// Only while the guest streams from a disk.
    decode_thread: Option<DecodeThread>,
    has_large_batches: bool,
    waits: Waits,
    hints: Hints,
    /// The VM's class at its last fault.
    class: Class,
    nodes: Nodes,
    /// Whether faults wait for room.
    is_pacing: bool,
    /// How far bringing every page back has got.
    restore_from: Option<Page>,
    /// Whether the pager may be bringing the working set back.
    is_warming: bool,
}

impl<'a> FaultThread<'a> {
    pub fn new(session: &'a Session) -> io::Result<Self> {
        Ok(Self {
            session,
            reader: Reader::new(&session.vm.tiers.shared, &session.keys)?,
            installer: Installer::new(session),
            decode_thread: None,
            has_large_batches: false,
            waits: Waits::default(),
            hints: Hints::default(),
            class: Class::BestEffort,
            nodes: Nodes::default(),
            is_pacing: false,
            restore_from: Some(Page(0)),
            is_warming: false,
        })
    }

    pub fn run(mut self) -> io::Result<()> {
        let (mut events, mut faults) = (EventBuffer::new(FAULTS_AT_ONCE), Vec::new());
        let mut idler = Idler::new();
        self.follow_nodes();
        while !self.session.has_ended() {
            if self.session.pause.is_on() {
                self.await_commands()?;
                continue;
            }
            // The hinted read starts first, since its fault is still on its way.
            let mut is_busy = self.follow_hints()?;
            if !is_busy {
                self.session.memory.read_faults(&mut events, &mut faults)?;
                is_busy = !faults.is_empty();
            }
            faults.drain(..).try_for_each(|fault| self.serve(fault))?;
            let next_paced = self.serve_paced()?;
            is_busy |= self.advance_loads(!idler.is_crowded())?;
            is_busy |= self.warm_some();
            // Nothing is installed after this, since the command may have begun a pause.
            is_busy |= self.run_commands()?;
            self.waits.count_stall(&self.session.vm, self.is_pacing);
            if is_busy {
                idler.note_work();
            } else {
                let due = [
                    self.reader.next_due(),
                    self.installer.next_due(),
                    self.waits.next_due(),
                    self.next_warming(),
                ];
                let alarm = due.into_iter().flatten().chain(next_paced).min();
                if !idler.spin() {
                    if idler.is_quiet() {
                        self.reader.shrink();
                        self.decode_thread.take_if(|thread| thread.is_idle());
                    }
                    idler.sleep(self.session, &self.reader, alarm)?;
                    self.hints.skip();
                    self.waits.note_sleep();
                }
            }
        }
        Ok(())
    }

    fn serve(&mut self, fault: Fault) -> io::Result<()> {
        crash_point!("fault-read");
        let Session { vm, memory, .. } = self.session;
        if vm.monitor().handle_fault(fault) {
            let (name, access) = (vm.name(), fault.access);
            let page = describe(&vm.pager(), fault.page);
            tracing::error!(
                vm = name.as_str(),
                page,
                ?access,
                "a fault that was lost has come again"
            );
        }
        self.hints.frames.handle_fault(fault.page);
        self.session.follow_vcpus();
        let mut pager = vm.pager();
        // A hint or another thread has asked for the page already, and its copy wakes everyone.
        if self.waits.find(fault.page).is_some() && pager.state(fault.page) == PageState::Loading {
            self.waits.add(fault, false, vm);
            return Ok(());
        }
        let response = pager.handle_fault(fault, |page| memory.region_of(page), now());
        self.respond(fault, response, pager)
    }

    /// Serves the faults that wait for room, as far as they may be. Returns when the next one may.
    fn serve_paced(&mut self) -> io::Result<Option<Time>> {
        let Session { vm, memory, .. } = self.session;
        while self.is_pacing {
            let (mut pager, now) = (vm.pager(), now());
            match pager.poll_paced(now) {
                Pace::Idle => self.is_pacing = false,
                Pace::Until(due) => return Ok(Some(due)),
                Pace::Serve(fault) => {
                    let response = pager.serve(fault, |page| memory.region_of(page), now);
                    self.respond(fault, response, pager)?;
                }
            }
        }
        Ok(None)
    }

    /// Sees to it that the faulting thread is woken, now or when its page has come.
    fn respond(&mut self, fault: Fault, response: Response, pager: Locked<'a>) -> io::Result<()> {
        match response {
            Response::Run(action) => return self.act(Some(action), pager),
            Response::Load(load) => return self.load(fault, false, &load, pager),
            Response::Wait => {}
            Response::Paced => {
                drop(pager);
                self.is_pacing = true;
                self.session.wake_evictor();
            }
        }
        Ok(())
    }

    fn act(&mut self, action: Option<Action>, pager: Locked<'a>) -> io::Result<()> {
        self.session.act(action, pager, |pages| {
            if !is_taken_out!("cancel") {
                self.reader.cancel(pages);
                self.decode_thread
                    .iter_mut()
                    .for_each(|it| it.cancel(pages));
            }
            self.installer.cancel(pages);
            self.waits.remove(pages);
        })
    }

    fn load(
        &mut self,
        mut fault: Fault,
        is_guess: bool,
        load: &Load,
        pager: Locked<'a>,
    ) -> io::Result<()> {
        let wanted = |page: &Page| Wanted::new(pager.map(), *page);
        let demand = load.demand.as_ref().map(wanted);
        let mut prefetch = Vec::from_iter(load.prefetch.iter().map(wanted));
        (self.class, self.is_warming) = (pager.class(), pager.warming_pages() > 0);
        self.session.unlock(pager);

        let failing_since = self.installer.failing_since(fault.page);
        fault.read_at = failing_since.unwrap_or(fault.read_at);
        self.waits.add(fault, is_guess, &self.session.vm);
        if let Some(wanted) = demand {
            // A guest that woke before a few neighbours were in would only fault on the next. A page
            // that has failed is read alone, since the bad sector may be a neighbour's.
            let are_awaited = load.trigger.is_none()
                && prefetch.len() < MAX_DEMAND_PAGES
                && failing_since.is_none();
            let neighbours = prefetch.split_off(if are_awaited { 0 } else { prefetch.len() });
            self.reader.demand(wanted, neighbours);
        } else {
            self.reader.hurry(fault.page);
        }
        self.installer.want(fault.page, &mut self.waits)?;
        if let Some(page) = load.trigger {
            self.has_large_batches = prefetch.len() >= LARGE_BATCH_PAGES;
            self.installer.hold_back(page, &mut self.waits)?;
        }
        self.reader.prefetch(prefetch);
        Ok(())
    }

    /// Starts what reads may start, and takes one that has ended a step further. Returns whether one had.
    fn advance_loads(&mut self, may_share: bool) -> io::Result<bool> {
        self.installer.do_due(&mut self.waits)?;
        let Some(mut arrived) = self.reader.advance(self.class)? else {
            return self.install_shared();
        };
        crash_point!("fault-fetched");
        mem::take(&mut arrived.missed)
            .iter()
            .for_each(|it| self.session.vm.drop_replica(it));
        if may_share && self.has_large_batches && DecodeThread::suits(&arrived) {
            match self.share(arrived) {
                Some(declined) => arrived = declined,
                None => return self.install_shared().map(|_| true),
            }
        }
        self.installer.install(&mut arrived, &mut self.waits)?;
        self.reader.recycle(arrived);
        self.install_shared()?;
        Ok(true)
    }

    /// Has a second thread decode the load, or gives it back.
    fn share(&mut self, arrived: Arrived) -> Option<Arrived> {
        if self.decode_thread.is_none() {
            let decoder = Decoder::new(&self.session.vm.tiers, &self.session.keys);
            self.decode_thread = DecodeThread::start(decoder, self.reader.wakeup().clone()).ok();
        }
        match &mut self.decode_thread {
            Some(thread) => thread.offer(arrived),
            None => Some(arrived),
        }
    }

    /// Installs a load that the second thread has decoded. Returns whether there was one.
    fn install_shared(&mut self) -> io::Result<bool> {
        let Some(thread) = &mut self.decode_thread else {
            return Ok(false);
        };
        let Some((arrived, mut decoded)) = thread.next_result() else {
            return Ok(false);
        };
        self.installer
            .install_decoded(&mut decoded, &mut self.waits)?;
        thread.recycle(decoded);
        self.reader.recycle(arrived);
        Ok(true)
    }
}
