//! The model checker: every interleaving of two vCPUs, a device, the fault thread, the evictor,
//! discards and crashes, on one page.
//!
//! The kernel is modelled. Which step a thread takes next is up to the [`Pager`] that the daemon runs.

mod world;

use std::collections::{HashSet, VecDeque};

use self::world::{Content, PAGE, STEPS, World};
use super::{Eviction, Fingerprint, Guard, Options, PageMap, PageState, Pager, Pinned};
use crate::locality::Techniques;
use crate::replacement::{Arrival, Kind};
use crate::{Page, Tier, Time};

/// The page's stored copy.
struct Stored(Option<Content>);

impl PageMap for Stored {
    type Entry = Content;

    fn entry(&self, page: Page) -> Option<Content> {
        self.0.filter(|_| page == PAGE)
    }

    fn tier(&self, page: Page) -> Option<Tier> {
        self.entry(page).map(|_| Tier::Ssd)
    }

    fn insert(&mut self, _: Page, content: Content) -> bool {
        self.0 = Some(content);
        true
    }

    fn remove(&mut self, _: Page) {
        self.0 = None;
    }

    fn free(&mut self, _: Page, _: Content) {}

    fn pages_from(&self, _: Page) -> impl Iterator<Item = Page> {
        self.0.map(|_| PAGE).into_iter()
    }

    fn pool_pages(&self) -> u64 {
        0
    }
}

/// All that the pager knows of the page. The search goes back to one of these, since a pager cannot be
/// copied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Snapshot {
    state: PageState,
    entry: Option<Content>,
    fingerprint: Option<Fingerprint>,
    has_punch_waiter: bool,
    is_pinned: bool,
}

impl Snapshot {
    fn take(pager: &Pager<Stored>) -> Self {
        Self {
            state: pager.state(PAGE),
            entry: pager.map().0,
            fingerprint: pager.pages.fingerprint(PAGE),
            has_punch_waiter: !pager.punch_waiters.is_empty(),
            is_pinned: pager.next_retry().is_some(),
        }
    }

    fn restore(self, pager: &mut Pager<Stored>) {
        use PageState::{Clean, Dirty, Unprotecting};
        pager.pages.step(PAGE, pager.state(PAGE), self.state);
        pager.edit_entry(PAGE, |map| map.0 = self.entry);
        pager.pages.fingerprints = Default::default();
        if let Some(fingerprint) = self.fingerprint {
            pager.pages.fingerprints.insert(PAGE, fingerprint);
        }
        pager.punch_waiters = Vec::from_iter(self.has_punch_waiter.then_some(PAGE));
        pager.pinned = Pinned::default();
        let pinned = Vec::from_iter(self.is_pinned.then_some(PAGE));
        pager.pinned.set_aside(pinned, None, Time(0));
        pager.replacement.remove(PAGE);
        if matches!(self.state, Clean | Dirty | Unprotecting) {
            pager
                .replacement
                .admit(PAGE, Arrival::Fault, self.state == Clean, Time(0));
        }
    }
}

type State = (World, Snapshot);

fn pager() -> Pager<Stored> {
    let options = Options {
        replacement: Kind::Clock,
        locality: Techniques::default(),
        priority: true,
    };
    Pager::new(Stored(None), options)
}

/// Returns every state that can be reached, or the nearest flawed one.
fn search(without: Option<Guard>) -> Result<HashSet<State>, (&'static str, Box<State>)> {
    let mut pager = pager();
    pager.missing_guard = without;
    let (mut seen, mut queue) = (HashSet::new(), VecDeque::from([State::default()]));
    while let Some((before, snapshot)) = queue.pop_front() {
        for step in STEPS {
            let mut world = before.clone();
            snapshot.restore(&mut pager);
            if step(&mut world, &mut pager).is_none() {
                continue;
            }
            let state = (world, Snapshot::take(&pager));
            if let Some(flaw) = state.0.flaw(state.1.entry) {
                return Err((flaw, state.into()));
            }
            queue.extend(seen.insert(state.clone()).then_some(state));
        }
    }
    Ok(seen)
}

#[test]
fn no_interleaving_gives_a_wrong_byte_or_a_hang() {
    let worlds = search(None).unwrap();
    let states: HashSet<PageState> = worlds.iter().map(|(_, page)| page.state).collect();
    assert_eq!(states.len(), 7, "only {states:?} were reached");
    println!("{} worlds", worlds.len());
}

#[test]
fn the_search_fails_without_any_one_guard() {
    for (guard, flaw) in [
        (Guard::ProtectVictims, "a wrong byte"),
        (Guard::CompareContent, "a wrong byte"),
        (Guard::PinCheck, "a wrong byte"),
        (Guard::CancelLoads, "a wrong byte"),
        (Guard::WakeAfterPunch, "a hang"),
        (Guard::WakeAfterDiscard, "a hang"),
        (Guard::WakeAfterRestart, "a hang"),
    ] {
        assert_eq!(
            search(Some(guard)).err().map(|(flaw, _)| flaw),
            Some(flaw),
            "{guard:?}"
        );
    }
}

#[test]
fn a_page_that_is_written_while_victims_are_chosen_is_a_victim_once() {
    let (mut pager, now) = (pager(), Time(0));
    let snapshot = Snapshot {
        state: PageState::Dirty,
        ..Snapshot::default()
    };
    snapshot.restore(&mut pager);
    let mut step = Eviction::new(1024);
    while let Eviction::Choose(victims) = step {
        // As the guest's write leaves it.
        snapshot.restore(&mut pager);
        step = pager.choose_victims(victims, now);
    }
    let Eviction::Protect(victims) = step else {
        panic!("{step:?}");
    };
    assert_eq!(victims.ascending(), [PAGE, PAGE]);
    assert!(
        matches!(victims.handle_protected(), Eviction::CheckPins(it) if it.ascending() == [PAGE])
    );
}
