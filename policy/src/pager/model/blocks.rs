//! A block of two pages: every interleaving of its collapse, its split, evictions, a discard of one page,
//! pins and crashes.
//!
//! The kernel is the worst of those measured. A collapse fills holes with zeros, and its pages pass for
//! holes meanwhile. A split may fail for no reason, and so may the split in a partial punch. Loads take
//! one step here, since the model of one page covers them.

use std::mem;

use super::{Content, Model, Pager, Step, fingerprint, only_if};
use crate::pager::{
    Access, Action, Discard, Eviction, Fault, Loaded, PageMap, Response, Verdict, Victims,
};
use crate::{Page, PageRange, Time};

const PAGES: [Page; 2] = [Page(0), Page(1)];
const BLOCK: PageRange = PageRange::new(PAGES[0], 2);
const DISCARDED: PageRange = PageRange::new(PAGES[1], 1);
const NOW: Time = Time(0);

/// The thread that talks to the daemon: in the VMM, or in an agent, which waits for each call of its adviser.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum PlugIn {
    #[default]
    Idle,
    /// It has found no hole, and taken the block off the userfaultfd.
    Unregistered,
    Collapsed(bool),
    /// It waits for a discard.
    Calling,
}

/// The fault thread's next step in a discard, or in a look for a hole under the first page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum FaultThread {
    #[default]
    Idle,
    Probe,
    ReportProbe(bool),
    Erase(Action),
    Run(Action),
    LookForHole,
    ReportHole,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
enum Evictor {
    #[default]
    Idle,
    Split(Victims),
    ReportSplit(Victims, bool),
    Complete(Victims),
    Run(Eviction),
    /// The victims, and how many of them have been stored.
    Store(Vec<Page>, usize),
    Punch(PageRange, Vec<Page>, usize),
    ReportPunch(PageRange, Vec<Page>, usize),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct World {
    truth: [Content; 2],
    memfd: [Option<Content>; 2],
    is_protected: [bool; 2],
    is_huge: bool,
    /// A device holds the second page.
    is_pinned: bool,
    /// On the channel.
    has_order: bool,
    answer: Option<bool>,
    is_daemon_dead: bool,
    has_failed_call: bool,
    plug_in: PlugIn,
    fault_thread: FaultThread,
    evictor: Evictor,
}

impl Model for World {
    const PAGES: PageRange = BLOCK;
    const STEPS: &[Step<Self>] = &[
        |world, pager| world.touch(pager, PAGES[0]),
        |world, pager| world.touch(pager, PAGES[1]),
        |world, _| world.pin_or_unpin(),
        World::order_collapse,
        |world, _| world.run_plug_in(true),
        |world, _| world.run_plug_in(false),
        |world, pager| {
            world
                .answer
                .take()
                .map(|it| pager.handle_collapsed(it, NOW))
        },
        |world, _| only_if(!world.is_pinned).map(|()| world.is_huge = false),
        |world, _| only_if(world.plug_in == PlugIn::Idle).map(|()| world.plug_in = PlugIn::Calling),
        World::discard,
        World::check_hole,
        |world, _| world.begin_eviction(1),
        |world, _| world.begin_eviction(2),
        World::evict,
        |world, _| world.crash(),
        |world, _| world.kill_worker(),
        World::restart,
    ];

    fn flaw(&self, pager: &Pager) -> Option<&'static str> {
        let is_wrong = |page: Page| {
            let seen = self.memfd[page.index()].or(pager.map().entry(page));
            let is_discarded = self.plug_in == PlugIn::Calling && DISCARDED.contains(page);
            seen.unwrap_or(0) != self.truth[page.index()] && !is_discarded
        };
        let wrong = PAGES.into_iter().any(is_wrong).then_some("a wrong byte");
        wrong.or(self.has_failed_call.then_some("a failed call"))
    }
}

/// The guest, its VMM and the kernel.
impl World {
    /// Brings the page in, or lifts its protection, or writes to it.
    fn touch(&mut self, pager: &mut Pager, page: Page) -> Option<()> {
        let at = page.index();
        match self.memfd[at] {
            None if self.is_unregistered() => self.memfd[at] = Some(0),
            None => self.fault(pager, page, Access::Write)?,
            Some(_) if self.is_protected[at] => self.fault(pager, page, Access::WriteProtected)?,
            Some(content) => {
                let is_discarded = self.plug_in == PlugIn::Calling && DISCARDED.contains(page);
                only_if(content == 0 && !is_discarded)?;
                (self.memfd[at], self.truth[at]) = (Some(1), 1);
            }
        }
        Some(())
    }

    fn pin_or_unpin(&mut self) -> Option<()> {
        let may_pin = self.memfd[1].is_some() && !self.is_protected[1];
        only_if(self.is_pinned || may_pin).map(|()| self.is_pinned ^= true)
    }

    fn is_unregistered(&self) -> bool {
        matches!(self.plug_in, PlugIn::Unregistered | PlugIn::Collapsed(_))
    }

    /// A collapse may report a failure and have made the huge page.
    fn run_plug_in(&mut self, reports_success: bool) -> Option<()> {
        self.plug_in = match self.plug_in {
            PlugIn::Idle | PlugIn::Calling => {
                only_if(mem::take(&mut self.has_order))?;
                if self.plug_in == PlugIn::Calling || self.memfd.contains(&None) {
                    self.answer = Some(false);
                    return Some(());
                }
                self.is_protected = [false; 2];
                PlugIn::Unregistered
            }
            PlugIn::Unregistered if self.is_pinned => PlugIn::Collapsed(false),
            PlugIn::Unregistered => {
                (self.memfd, self.is_huge) = (self.memfd.map(|it| it.or(Some(0))), true);
                PlugIn::Collapsed(reports_success)
            }
            PlugIn::Collapsed(is_huge) => {
                self.answer = (!self.is_daemon_dead).then_some(is_huge);
                PlugIn::Idle
            }
        };
        Some(())
    }

    fn set_protection(&mut self, pages: impl IntoIterator<Item = Page>, is_protected: bool) {
        for page in pages {
            self.has_failed_call |= self.is_unregistered();
            self.is_protected[page.index()] = is_protected;
        }
    }

    fn punch(&mut self, pages: PageRange) {
        self.is_huge &= pages != BLOCK;
        for page in pages.pages() {
            self.memfd[page.index()] = self.is_huge.then_some(0);
            self.is_pinned &= self.is_huge || page != PAGES[1];
        }
    }

    fn crash(&mut self) -> Option<()> {
        (self.fault_thread, self.evictor) = Default::default();
        (self.has_order, self.answer, self.is_daemon_dead) = (false, None, true);
        Some(())
    }

    /// An agent's worker can die alone, which ends the session. A collapse that its adviser has begun goes on, or
    /// else none is made, and the next worker waits for either before it registers the block again.
    fn kill_worker(&mut self) -> Option<()> {
        only_if(self.plug_in == PlugIn::Unregistered)?;
        self.plug_in = PlugIn::Collapsed(false);
        self.crash()
    }

    /// The plug-in reconnects only after it has finished an order.
    fn restart(&mut self, pager: &mut Pager) -> Option<()> {
        only_if(self.is_daemon_dead && !self.is_unregistered())?;
        let present = PAGES
            .into_iter()
            .filter(|page| self.memfd[page.index()].is_some());
        let present = Vec::from_iter(present.map(|page| PageRange::new(page, 1)));
        pager.handle_restart(&present, &[BLOCK], NOW);
        (self.is_daemon_dead, self.is_protected) = (false, [false; 2]);
        Some(())
    }
}

/// The fault thread.
impl World {
    fn fault(&mut self, pager: &mut Pager, page: Page, access: Access) -> Option<()> {
        only_if(!self.is_daemon_dead && self.fault_thread == FaultThread::Idle)?;
        let fault = Fault {
            page,
            access,
            read_at: NOW,
        };
        let mut next = match pager.serve(fault, |page| Some(PageRange::new(page, 1)), NOW) {
            Response::Run(action) => Some(action),
            Response::Load(load) => {
                load.prefetch
                    .iter()
                    .for_each(|it| pager.handle_read_error(*it));
                let content = pager.map().entry(page)?;
                (self.memfd[page.index()], self.is_protected[page.index()]) =
                    (Some(content), false);
                let loaded = Loaded {
                    page,
                    is_awaited: true,
                    fingerprint: Some(fingerprint(content)),
                };
                pager.handle_loaded(loaded, NOW);
                None
            }
            Response::Wait | Response::Paced => return None,
        };
        while let Some(action) = next {
            next = self.run(pager, action);
        }
        Some(())
    }

    fn run(&mut self, pager: &mut Pager, action: Action) -> Option<Action> {
        match action {
            Action::Zero(pages) => {
                self.memfd[pages.start.index()].get_or_insert(0);
                self.is_protected[pages.start.index()] = false;
            }
            Action::Unprotect(pages) | Action::ClearProtection(pages) => {
                self.set_protection(pages.pages(), false);
            }
            Action::Punch(pages) => self.punch(pages),
            Action::Wake(_) | Action::CheckHole(_) | Action::CancelLoads(_) => {}
        }
        pager.handle_done(action, NOW)
    }

    /// Faults are read in batches, so one may be served long after its page has come. No eviction overlaps
    /// with the look, which keeps the search short.
    fn check_hole(&mut self, pager: &mut Pager) -> Option<()> {
        let (page, check) = (PAGES[0], Action::CheckHole(PAGES[0]));
        self.fault_thread = match self.fault_thread {
            FaultThread::Idle if self.is_evictor_idle() && pager.state(page).is_settled() => {
                let fault = Fault {
                    page,
                    access: Access::Write,
                    read_at: NOW,
                };
                let response = pager.serve(fault, |_| Some(BLOCK), NOW);
                only_if(matches!(response, Response::Run(action) if action == check))?;
                FaultThread::LookForHole
            }
            FaultThread::LookForHole if self.memfd[0].is_none() || self.is_unregistered() => {
                FaultThread::ReportHole
            }
            FaultThread::LookForHole | FaultThread::ReportHole => {
                if self.fault_thread == FaultThread::ReportHole {
                    pager.handle_hole(page);
                }
                pager.handle_done(check, NOW);
                FaultThread::Idle
            }
            _ => return None,
        };
        Some(())
    }

    fn discard(&mut self, pager: &mut Pager) -> Option<()> {
        only_if(self.plug_in == PlugIn::Calling && !self.is_daemon_dead && self.answer.is_none())?;
        self.fault_thread = match self.fault_thread {
            FaultThread::Idle if pager.block_in_the_way(DISCARDED).is_some() => FaultThread::Probe,
            FaultThread::Idle => FaultThread::Run(pager.handle_discard(DISCARDED)),
            FaultThread::LookForHole | FaultThread::ReportHole => return None,
            FaultThread::Probe => FaultThread::ReportProbe(self.is_proved_small()),
            FaultThread::ReportProbe(is_small) => {
                match pager.handle_discard_in_block(DISCARDED, is_small, NOW) {
                    Discard::Punch(action) => FaultThread::Run(action),
                    Discard::Erase(action) => FaultThread::Erase(action),
                }
            }
            FaultThread::Erase(action) => {
                self.memfd[1] = Some(0);
                FaultThread::Run(action)
            }
            FaultThread::Run(action) => match self.run(pager, action) {
                Some(next) => FaultThread::Run(next),
                None => {
                    (self.plug_in, self.truth[1]) = (PlugIn::Idle, 0);
                    FaultThread::Idle
                }
            },
        };
        Some(())
    }

    fn is_proved_small(&self) -> bool {
        !self.is_huge && !self.is_pinned
    }
}

/// The evictor.
impl World {
    fn is_evictor_idle(&self) -> bool {
        self.evictor == Evictor::Idle && !self.is_daemon_dead
    }

    fn order_collapse(&mut self, pager: &mut Pager) -> Option<()> {
        // The daemon orders one only between batches, so this allows more than it does.
        let has_protected = !matches!(
            self.evictor,
            Evictor::Split(_)
                | Evictor::ReportSplit(..)
                | Evictor::Complete(_)
                | Evictor::Run(Eviction::Protect(_))
        );
        only_if(has_protected && !self.is_daemon_dead && !pager.promotion.awaits_answer(NOW))?;
        pager.begin_collapse(PAGES[0], NOW)?;
        self.has_order = true;
        Some(())
    }

    fn begin_eviction(&mut self, count: usize) -> Option<()> {
        let looks = [FaultThread::LookForHole, FaultThread::ReportHole];
        only_if(!looks.contains(&self.fault_thread))?;
        only_if(self.is_evictor_idle()).map(|()| self.evictor = Evictor::Run(Eviction::new(count)))
    }

    fn evict(&mut self, pager: &mut Pager) -> Option<()> {
        self.evictor = match mem::take(&mut self.evictor) {
            Evictor::Idle => return None,
            Evictor::Run(Eviction::Choose(victims)) => match pager.choose_victims(victims, NOW) {
                Eviction::Protect(victims) if pager.begin_splits(&victims, true).is_empty() => {
                    Evictor::Complete(victims)
                }
                Eviction::Protect(victims) => Evictor::Split(victims),
                step => Evictor::Run(step),
            },
            Evictor::Split(victims) => Evictor::ReportSplit(victims, self.is_proved_small()),
            Evictor::ReportSplit(victims, is_small) => {
                pager.handle_split(BLOCK, is_small);
                Evictor::Complete(victims)
            }
            Evictor::Complete(mut victims) => {
                pager.complete_blocks(&mut victims, NOW);
                Evictor::Run(Eviction::Protect(victims))
            }
            Evictor::Run(Eviction::Protect(victims)) => {
                self.set_protection(victims.to_protect(), true);
                Evictor::Run(victims.handle_protected())
            }
            Evictor::Run(Eviction::CheckPins(victims)) => {
                let verdict = |page| match self.is_pinned && (self.is_huge || page == PAGES[1]) {
                    true => Verdict::Unknown,
                    false => Verdict::Free,
                };
                let verdicts = Vec::from_iter(victims.ascending().into_iter().map(verdict));
                Evictor::Run(pager.handle_verdicts(victims, &verdicts, None, NOW))
            }
            Evictor::Run(Eviction::Store { clean, dirty }) => {
                Evictor::Store([clean, dirty].concat(), 0)
            }
            Evictor::Store(victims, done) => self.store(pager, victims, done),
            Evictor::Punch(pages, victims, done) => {
                self.punch(pages);
                Evictor::ReportPunch(pages, victims, done)
            }
            Evictor::ReportPunch(pages, victims, done) => {
                pager.handle_punched(&Vec::from_iter(pages.pages()));
                Evictor::Store(victims, done)
            }
        };
        Some(())
    }

    fn store(&mut self, pager: &mut Pager, victims: Vec<Page>, done: usize) -> Evictor {
        let Some(&page) = victims.get(done) else {
            pager.spare(victims, NOW);
            return Evictor::Idle;
        };
        let content = self.memfd[page.index()].unwrap_or(0);
        let new = (!pager.handle_content(page, fingerprint(content))).then_some(content);
        let leaving = match pager.handle_stored(page, new, NOW) {
            true => Some(PageRange::new(page, 1)),
            false => pager.poll_stored_blocks(&[page]).pop(),
        };
        match leaving {
            Some(pages) => Evictor::Punch(pages, victims, done + 1),
            None => Evictor::Store(victims, done + 1),
        }
    }
}
