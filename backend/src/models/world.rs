//! One page, and the steps that each party can take with it. A step is one hold of the lock, or one
//! system call.

use ebb_policy::{Page, PageRange};

use crate::state::place::Entry;
use crate::vm::ledger::{Ledger, PageState};

pub const PAGE: Page = Page(0);

/// What the page holds. Each write makes it one more than any before, and zero is a page of zeros.
type Content = u64;
const WRITES: Content = 3;

/// Something that the daemon does, and that a search may leave out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    ProtectVictims,
    ProtectCleanPages,
    PinCheck,
    CancelLoads,
    WakeAfterPunch,
    WakeAfterDiscard,
    WakeAfterRestart,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Fault {
    Missing,
    Protected,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Vcpu {
    #[default]
    Running,
    Faulted(Fault),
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
enum Server {
    #[default]
    Idle,
    Serve(Fault),
    Wake,
    LiftStaleProtection,
    CopyZeros,
    FinishLoad {
        is_clean: bool,
    },
    Unprotect,
    FinishOpen,
    PunchDiscarded,
    WakeDiscarded,
    Adopt,
    UnprotectAll,
}

/// The evictor's next step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Evictor {
    #[default]
    Idle,
    Protect,
    CheckPin,
    Take,
    Read,
    Publish(Option<Content>),
    Punch,
    FinishPunch,
    Wake,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct World {
    /// What the guest last wrote, and how often it has written.
    truth: Content,
    writes: Content,
    vcpus: [Vcpu; 2],
    dma: Option<Dma>,
    /// The VMM waits for a discard, and meanwhile the page is neither written nor relied on.
    is_discarding: bool,
    memfd: Option<Content>,
    is_protected: bool,
    pub state: PageState,
    pub entry: Option<Content>,
    /// A read from a tier that is in flight.
    load: Option<Content>,
    has_punch_waiter: bool,
    server: Server,
    evictor: Evictor,
}

/// One actor's step. It returns `None` if it cannot be taken now.
type Step = fn(&mut World, &mut Ledger, Option<Guard>) -> Option<()>;

pub const STEPS: [Step; 14] = [
    |world, _, _| world.touch(0),
    |world, _, _| world.touch(1),
    |world, _, _| world.begin_dma(),
    |world, _, _| world.end_dma(),
    |world, _, _| world.ask_for_discard(),
    |world, _, _| world.read_fault(0),
    |world, _, _| world.read_fault(1),
    |world, ledger, _| world.prefetch(ledger),
    |world, _, without| world.install(true, without),
    |world, _, without| world.install(false, without),
    World::begin_discard,
    World::serve,
    World::evict,
    |world, _, _| world.crash(),
];

fn only_if(condition: bool) -> Option<()> {
    condition.then_some(())
}

/// The guest, its VMM and the kernel.
impl World {
    /// A read that does not fault changes nothing, and [`Self::flaw`] checks what it would see.
    fn touch(&mut self, vcpu: usize) -> Option<()> {
        only_if(self.vcpus[vcpu] == Vcpu::Running)?;
        match self.memfd {
            None => self.vcpus[vcpu] = Vcpu::Faulted(Fault::Missing),
            Some(_) if self.is_protected => self.vcpus[vcpu] = Vcpu::Faulted(Fault::Protected),
            Some(_) => self.memfd = Some(self.write()?),
        }
        Some(())
    }

    fn write(&mut self) -> Option<Content> {
        only_if(self.writes < WRITES && !self.is_discarding)?;
        self.writes += 1;
        self.truth = self.writes;
        Some(self.truth)
    }

    fn begin_dma(&mut self) -> Option<()> {
        let is_writable = self.memfd.is_some() && !self.is_protected;
        only_if(is_writable && self.dma.is_none() && !self.is_discarding)?;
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

    fn ask_for_discard(&mut self) -> Option<()> {
        only_if(self.dma.is_none()).map(|()| self.is_discarding = true)
    }

    /// Protection outlasts the page, as the kernel's markers may.
    fn punch(&mut self) {
        self.memfd = None;
        self.dma
            .iter_mut()
            .for_each(|dma| dma.is_page_punched = true);
    }

    fn copy(&mut self, content: Content, is_protected: bool) {
        if self.memfd.is_none() {
            (self.memfd, self.is_protected) = (Some(content), is_protected);
        }
        self.wake();
    }

    fn wake(&mut self) {
        self.vcpus = [Vcpu::Running; 2];
    }

    fn crash(&mut self) -> Option<()> {
        (self.server, self.evictor) = (Server::Adopt, Evictor::Idle);
        (self.load, self.has_punch_waiter) = (None, false);
        Some(())
    }

    pub fn flaw(&self) -> Option<&'static str> {
        let seen = self.memfd.or(self.entry).unwrap_or(0);
        let is_idle = self.server == Server::Idle && self.evictor == Evictor::Idle;
        if seen != self.truth && !(self.is_discarding && seen == 0) {
            Some("a wrong byte")
        } else if is_idle && self.load.is_none() && self.vcpus.contains(&Vcpu::Waiting) {
            Some("a hang")
        } else {
            None
        }
    }
}

/// The fault thread.
impl World {
    fn read_fault(&mut self, vcpu: usize) -> Option<()> {
        let (Server::Idle, Vcpu::Faulted(fault)) = (self.server, self.vcpus[vcpu]) else {
            return None;
        };
        (self.server, self.vcpus[vcpu]) = (Server::Serve(fault), Vcpu::Waiting);
        Some(())
    }

    fn prefetch(&mut self, ledger: &mut Ledger) -> Option<()> {
        only_if(self.server == Server::Idle && ledger.evicted_to(PAGE).is_some())?;
        self.load = ledger.begin_load(PAGE).map(content_of);
        Some(())
    }

    fn install(&mut self, is_clean: bool, without: Option<Guard>) -> Option<()> {
        only_if(self.server == Server::Idle)?;
        let content = self.load.take()?;
        assert_eq!(
            self.memfd, None,
            "the VM would be stopped for a second mapping"
        );
        self.copy(
            content,
            is_clean && without != Some(Guard::ProtectCleanPages),
        );
        self.server = Server::FinishLoad { is_clean };
        Some(())
    }

    fn begin_discard(&mut self, ledger: &mut Ledger, without: Option<Guard>) -> Option<()> {
        only_if(self.server == Server::Idle && self.is_discarding)?;
        self.load.take_if(|_| without != Some(Guard::CancelLoads));
        ledger.forget(PAGE);
        self.server = Server::PunchDiscarded;
        Some(())
    }

    fn serve(&mut self, ledger: &mut Ledger, without: Option<Guard>) -> Option<()> {
        let step = std::mem::take(&mut self.server);
        match step {
            Server::Idle => return None,
            Server::Serve(fault) => self.dispatch(fault, ledger),
            Server::Wake => self.wake(),
            Server::LiftStaleProtection => {
                self.is_protected = false;
                self.wake();
            }
            Server::CopyZeros => {
                self.copy(0, false);
                self.server = Server::FinishLoad { is_clean: false };
            }
            // A load that was not cancelled would trip the ledger's assertion, after the harm.
            Server::FinishLoad { .. }
                if without == Some(Guard::CancelLoads) && !ledger.is_loading(PAGE) => {}
            Server::FinishLoad { is_clean } => ledger.finish_load(PAGE, is_clean),
            Server::Unprotect => {
                self.wake();
                (self.is_protected, self.server) = (false, Server::FinishOpen);
            }
            Server::FinishOpen => ledger.finish_open(PAGE),
            Server::PunchDiscarded => {
                self.punch();
                self.server = Server::WakeDiscarded;
            }
            Server::WakeDiscarded => {
                (self.is_discarding, self.truth) = (false, 0);
                if without != Some(Guard::WakeAfterDiscard) {
                    self.wake();
                }
            }
            Server::Adopt => {
                let present = self.memfd.map(|_| PageRange::new(PAGE, 1));
                ledger.adopt(present.as_slice(), |_| true);
                self.server = Server::UnprotectAll;
            }
            Server::UnprotectAll => {
                self.is_protected = false;
                if without != Some(Guard::WakeAfterRestart) {
                    self.wake();
                }
            }
        }
        Some(())
    }

    fn dispatch(&mut self, fault: Fault, ledger: &mut Ledger) {
        match (ledger.state(PAGE), fault) {
            (PageState::Punching, _) => self.has_punch_waiter = true,
            (PageState::Loading, _) => {}
            (PageState::Absent, Fault::Missing) => match ledger.begin_load(PAGE) {
                Some(entry) => self.load = Some(content_of(entry)),
                None => self.server = Server::CopyZeros,
            },
            (PageState::Absent, Fault::Protected) if ledger.is_untouched(PAGE) => {
                self.server = Server::LiftStaleProtection;
            }
            (PageState::Absent, Fault::Protected) | (_, Fault::Missing) => {
                self.server = Server::Wake
            }
            (_, Fault::Protected) => {
                ledger.begin_open(PAGE);
                self.server = Server::Unprotect;
            }
        }
    }
}

/// The evictor.
impl World {
    fn evict(&mut self, ledger: &mut Ledger, without: Option<Guard>) -> Option<()> {
        only_if(!matches!(self.server, Server::Adopt | Server::UnprotectAll))?;
        let (is_victim, is_clean) = (
            ledger.state(PAGE) == PageState::Victim,
            ledger.entry(PAGE).is_some(),
        );
        self.evictor = match self.evictor {
            Evictor::Idle if !ledger.choose(PAGE) => return None,
            Evictor::Idle if is_clean => Evictor::CheckPin,
            Evictor::Idle => Evictor::Protect,
            Evictor::Protect => {
                self.is_protected |= without != Some(Guard::ProtectVictims);
                Evictor::CheckPin
            }
            // A pinned page is set aside, and tried again for as long as it is a victim.
            Evictor::CheckPin
                if is_victim && self.dma.is_some() && without != Some(Guard::PinCheck) =>
            {
                return None;
            }
            Evictor::CheckPin => Evictor::Take,
            Evictor::Take | Evictor::Publish(_) if !is_victim => Evictor::Idle,
            Evictor::Take if is_clean => Evictor::Publish(None),
            Evictor::Take => Evictor::Read,
            Evictor::Read => Evictor::Publish(Some(self.memfd.unwrap_or(0))),
            Evictor::Publish(new) => {
                ledger.begin_punch(PAGE, new.map(Entry::Filled)).unwrap();
                Evictor::Punch
            }
            Evictor::Punch => {
                self.punch();
                Evictor::FinishPunch
            }
            Evictor::FinishPunch => {
                ledger.finish_punch(PAGE);
                let must_wake = std::mem::take(&mut self.has_punch_waiter)
                    && without != Some(Guard::WakeAfterPunch);
                if must_wake {
                    Evictor::Wake
                } else {
                    Evictor::Idle
                }
            }
            Evictor::Wake => {
                self.wake();
                Evictor::Idle
            }
        };
        Some(())
    }
}

pub fn content_of(entry: Entry) -> Content {
    match entry {
        Entry::Filled(word) => word,
        other => unreachable!("{other:?} was never stored"),
    }
}
