//! One page: every interleaving of two vCPUs, a device, the fault thread, the evictor, discards and
//! crashes. A step is one call of the pager, or one system call.

use std::mem;

use super::{Content, Model, Pager, Step, fingerprint, only_if};
use crate::pager::{
    Access, Action, Eviction, Fault, Guard, Loaded, PageMap, PageState, Response, Verdict,
};
use crate::{Page, PageRange, Time};

const PAGE: Page = Page(0);
const MEMORY: PageRange = PageRange::new(PAGE, 1);
const NOW: Time = Time(0);

/// Each write makes the content one more than any before.
const WRITES: Content = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Vcpu {
    #[default]
    Running,
    Faulted(Access),
    /// The daemon has read its fault, and the kernel will not report it again.
    Waiting,
}

/// A direct read into the page, which ignores protection once it has begun.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Dma {
    is_page_punched: bool,
}

/// The fault thread's next step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum FaultThread {
    #[default]
    Idle,
    Serve(Access),
    Run(Action),
    ReportHole,
    Report(Action),
    Copy(Content),
    ReportCopy(Content),
    Restart,
}

/// The evictor's next step.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
enum Evictor {
    #[default]
    Idle,
    Run(Eviction),
    ReportPins(Eviction, bool),
    ReportContent(Content),
    Publish(Option<Content>),
    Punch,
    ReportPunch,
    Wake,
    /// It has copied the stored record, as cleaning does.
    Move(Content),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct World {
    /// What the guest last wrote, and how often it has written.
    truth: Content,
    writes: Content,
    vcpus: [Vcpu; 2],
    dma: Option<Dma>,
    /// The VMM waits for a discard, and meanwhile the page is neither written nor relied on.
    wants_discard: bool,
    is_discarding: bool,
    memfd: Option<Content>,
    is_protected: bool,
    /// A read from a tier that is in flight.
    load: Option<Content>,
    is_restarting: bool,
    fault_thread: FaultThread,
    evictor: Evictor,
}

impl Model for World {
    const PAGES: PageRange = MEMORY;
    const STEPS: &[Step<Self>] = &[
        |world, _| world.touch(0),
        |world, _| world.touch(1),
        |world, _| world.begin_dma(),
        |world, _| world.end_dma(),
        |world, _| only_if(world.dma.is_none()).map(|()| world.wants_discard = true),
        |world, _| world.read_fault(0),
        |world, _| world.read_fault(1),
        |world, _| world.read_stale_fault(Access::Write),
        |world, _| world.read_stale_fault(Access::WriteProtected),
        World::prefetch,
        |world, _| world.finish_read(),
        World::begin_discard,
        World::serve,
        |world, _| world.begin_eviction(Evictor::Run(Eviction::new(1))),
        |world, pager| world.begin_eviction(Evictor::Run(pager.retry_pinned(1, Time(u64::MAX))?)),
        |world, pager| world.begin_eviction(Evictor::Move(pager.map().entry(PAGE)?)),
        |world, pager| only_if(world.is_evictor_idle() && pager.drop_copy(PAGE)),
        World::evict,
        |world, _| world.crash(),
    ];

    fn flaw(&self, pager: &Pager) -> Option<&'static str> {
        let seen = self.memfd.or(pager.map().entry(PAGE)).unwrap_or(0);
        let is_idle = self.fault_thread == FaultThread::Idle && self.evictor == Evictor::Idle;
        if seen != self.truth && !(self.wants_discard && seen == 0) {
            Some("a wrong byte")
        } else if is_idle && self.load.is_none() && self.vcpus.contains(&Vcpu::Waiting) {
            Some("a hang")
        } else {
            None
        }
    }
}

/// The guest, its VMM and the kernel.
impl World {
    /// A read that does not fault changes nothing, and [`Self::flaw`] checks what it would see.
    fn touch(&mut self, vcpu: usize) -> Option<()> {
        only_if(self.vcpus[vcpu] == Vcpu::Running)?;
        match self.memfd {
            None => self.vcpus[vcpu] = Vcpu::Faulted(Access::Write),
            Some(_) if self.is_protected => {
                self.vcpus[vcpu] = Vcpu::Faulted(Access::WriteProtected);
            }
            Some(_) => self.memfd = Some(self.write()?),
        }
        Some(())
    }

    fn write(&mut self) -> Option<Content> {
        only_if(self.writes < WRITES && !self.wants_discard)?;
        self.writes += 1;
        self.truth = self.writes;
        Some(self.truth)
    }

    fn begin_dma(&mut self) -> Option<()> {
        let is_writable = self.memfd.is_some() && !self.is_protected;
        only_if(is_writable && self.dma.is_none() && !self.wants_discard)?;
        self.dma = Some(Dma {
            is_page_punched: false,
        });
        Some(())
    }

    fn end_dma(&mut self) -> Option<()> {
        let dma = self.dma.take()?;
        if let Some(content) = self.write().filter(|_| !dma.is_page_punched) {
            self.memfd = Some(content);
        }
        Some(())
    }

    /// Protection outlasts the page, as the kernel's markers may.
    fn punch(&mut self) {
        self.memfd = None;
        self.dma
            .iter_mut()
            .for_each(|dma| dma.is_page_punched = true);
    }

    fn copy(&mut self, content: Content) {
        if self.memfd.is_none() {
            (self.memfd, self.is_protected) = (Some(content), false);
        }
        self.wake();
    }

    fn wake(&mut self) {
        self.vcpus = [Vcpu::Running; 2];
    }

    fn crash(&mut self) -> Option<()> {
        (self.fault_thread, self.evictor) = (FaultThread::Restart, Evictor::Idle);
        (self.load, self.is_discarding, self.is_restarting) = (None, false, true);
        Some(())
    }
}

/// The fault thread.
impl World {
    fn read_fault(&mut self, vcpu: usize) -> Option<()> {
        let (FaultThread::Idle, Vcpu::Faulted(access)) = (self.fault_thread, self.vcpus[vcpu])
        else {
            return None;
        };
        (self.fault_thread, self.vcpus[vcpu]) = (FaultThread::Serve(access), Vcpu::Waiting);
        Some(())
    }

    /// Faults are read in batches, so one may be served long after its thread was woken.
    fn read_stale_fault(&mut self, access: Access) -> Option<()> {
        only_if(self.fault_thread == FaultThread::Idle)?;
        self.fault_thread = FaultThread::Serve(access);
        Some(())
    }

    fn prefetch(&mut self, pager: &mut Pager) -> Option<()> {
        only_if(self.fault_thread == FaultThread::Idle && pager.begin_load(PAGE))?;
        self.load = pager.map().entry(PAGE);
        Some(())
    }

    fn finish_read(&mut self) -> Option<()> {
        only_if(self.fault_thread == FaultThread::Idle)?;
        self.fault_thread = FaultThread::Copy(self.load.take()?);
        Some(())
    }

    fn begin_discard(&mut self, pager: &mut Pager) -> Option<()> {
        only_if(self.fault_thread == FaultThread::Idle && self.wants_discard)?;
        self.fault_thread = FaultThread::Run(pager.handle_discard(MEMORY));
        self.is_discarding = true;
        Some(())
    }

    fn serve(&mut self, pager: &mut Pager) -> Option<()> {
        let next = |action: Option<Action>| action.map_or(FaultThread::Idle, FaultThread::Run);
        self.fault_thread = match self.fault_thread {
            FaultThread::Idle => return None,
            FaultThread::Serve(access) => next(self.respond(pager, access)),
            FaultThread::Run(action) => self.run(action),
            FaultThread::ReportHole => {
                pager.handle_hole(PAGE);
                FaultThread::Report(Action::CheckHole(PAGE))
            }
            FaultThread::Report(action) => next(pager.handle_done(action, NOW)),
            FaultThread::Copy(content) => {
                let is_shared = self.memfd.is_some() && pager.has(Guard::CancelLoads);
                assert!(!is_shared, "the VM would be stopped for a second mapping");
                self.copy(content);
                FaultThread::ReportCopy(content)
            }
            FaultThread::ReportCopy(content) => {
                // A load that was not cancelled would trip the pager's assertion, after the harm.
                if pager.has(Guard::CancelLoads) || pager.state(PAGE) == PageState::Loading {
                    let loaded = Loaded {
                        page: PAGE,
                        is_awaited: true,
                        fingerprint: Some(fingerprint(content)),
                    };
                    pager.handle_loaded(loaded, NOW);
                }
                FaultThread::Idle
            }
            FaultThread::Restart => {
                let present = self.memfd.map(|_| MEMORY);
                next(pager.handle_restart(present.as_slice(), &[MEMORY], NOW))
            }
        };
        if self.fault_thread == FaultThread::Idle {
            self.is_restarting = false;
            if mem::take(&mut self.is_discarding) {
                (self.wants_discard, self.truth) = (false, 0);
            }
        }
        Some(())
    }

    fn respond(&mut self, pager: &mut Pager, access: Access) -> Option<Action> {
        let fault = Fault {
            page: PAGE,
            access,
            read_at: NOW,
        };
        match pager.handle_fault(fault, |_| Some(MEMORY), NOW) {
            Response::Run(action) => return Some(action),
            Response::Load(load) if load.demand.is_some() => self.load = pager.map().entry(PAGE),
            Response::Load(_) | Response::Wait => {}
            Response::Paced => unreachable!("the VM has no limit"),
        }
        None
    }

    fn run(&mut self, action: Action) -> FaultThread {
        match action {
            Action::Wake(_) => self.wake(),
            Action::Zero(_) => self.copy(0),
            Action::Unprotect(_) | Action::ClearProtection(_) => {
                self.is_protected = false;
                self.wake();
            }
            Action::CheckHole(_) if self.memfd.is_none() => return FaultThread::ReportHole,
            Action::CheckHole(_) => {}
            Action::CancelLoads(_) => self.load = None,
            Action::Punch(_) => self.punch(),
        }
        FaultThread::Report(action)
    }
}

/// The evictor.
impl World {
    fn is_evictor_idle(&self) -> bool {
        self.evictor == Evictor::Idle && !self.is_restarting
    }

    fn begin_eviction(&mut self, first: Evictor) -> Option<()> {
        only_if(self.is_evictor_idle()).map(|()| self.evictor = first)
    }

    fn evict(&mut self, pager: &mut Pager) -> Option<()> {
        self.evictor = match mem::take(&mut self.evictor) {
            Evictor::Idle => return None,
            Evictor::Run(Eviction::Choose(victims)) => {
                Evictor::Run(pager.choose_victims(victims, NOW))
            }
            Evictor::Run(Eviction::Protect(victims)) => {
                self.is_protected |= !victims.to_protect().is_empty();
                Evictor::Run(victims.handle_protected())
            }
            Evictor::Run(check @ Eviction::CheckPins(_)) => {
                Evictor::ReportPins(check, self.dma.is_some())
            }
            Evictor::ReportPins(Eviction::CheckPins(victims), is_pinned) => {
                let verdict = [Verdict::Free, Verdict::Pinned][usize::from(is_pinned)];
                let verdicts = vec![verdict; victims.ascending().len()];
                Evictor::Run(pager.handle_verdicts(victims, &verdicts, None, NOW))
            }
            Evictor::Run(Eviction::Store { clean, .. }) if !clean.is_empty() => {
                Evictor::ReportContent(self.memfd.unwrap_or(0))
            }
            Evictor::ReportContent(content) => {
                match pager.handle_content(PAGE, fingerprint(content)) {
                    true => Evictor::Publish(None),
                    false => Evictor::Run(Eviction::Store {
                        clean: Vec::new(),
                        dirty: vec![PAGE],
                    }),
                }
            }
            Evictor::Run(Eviction::Store { dirty, .. }) if !dirty.is_empty() => {
                Evictor::Publish(Some(self.memfd.unwrap_or(0)))
            }
            Evictor::Publish(new) if pager.handle_stored(PAGE, new, NOW) => Evictor::Punch,
            Evictor::Punch => {
                self.punch();
                Evictor::ReportPunch
            }
            Evictor::ReportPunch if !pager.handle_punched(&[PAGE]).is_empty() => Evictor::Wake,
            Evictor::Wake => {
                self.wake();
                Evictor::Idle
            }
            Evictor::Move(content) => {
                pager.handle_moved(PAGE, content, content);
                Evictor::Idle
            }
            _ => Evictor::Idle,
        };
        Some(())
    }
}
