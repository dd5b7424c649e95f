//! Every interleaving of a guest, a device, the fault thread, the evictor, discards and crashes, on
//! one page.
//!
//! Each change of the page's state or entry is made by the real [`Ledger`], with its assertions. The
//! kernel is modelled, and so is the order of each thread's steps, which follows `faults` and `evict`.

use std::collections::{HashSet, VecDeque};
use std::process;

use super::world::{Guard, PAGE, STEPS, World, content_of};
use super::{Host, admit};
use crate::state::place::Entry;
use crate::vm::ledger::{Ledger, PageState};

/// Takes the ledger to the world's state and entry, since a ledger cannot be copied.
fn rewind(ledger: &mut Ledger, World { state, entry, .. }: World) {
    if ledger.state(PAGE) == PageState::Punching {
        ledger.finish_punch(PAGE);
    }
    ledger.forget(PAGE);
    let load = |ledger: &mut Ledger| {
        let is_clean = ledger.begin_load(PAGE).is_some();
        ledger.finish_load(PAGE, is_clean);
    };
    if entry.is_some() || state == PageState::Punching {
        load(ledger);
        ledger.choose(PAGE);
        ledger
            .begin_punch(PAGE, Some(Entry::Filled(entry.unwrap_or(0))))
            .unwrap();
        if state != PageState::Punching {
            ledger.finish_punch(PAGE);
        } else if entry.is_none() {
            ledger.forget(PAGE);
        }
    }
    match state {
        PageState::Absent | PageState::Punching => {}
        PageState::Loading => drop(ledger.begin_load(PAGE)),
        _ => load(ledger),
    }
    match state {
        PageState::Opening => ledger.begin_open(PAGE),
        PageState::Victim => drop(ledger.choose(PAGE)),
        _ => {}
    }
    assert_eq!(
        (ledger.state(PAGE), ledger.entry(PAGE).map(content_of)),
        (state, entry)
    );
}

/// Returns every world that can be reached, or the nearest flawed one.
fn search(without: Option<Guard>) -> Result<HashSet<World>, (&'static str, World)> {
    let host = Host::new();
    let vm = admit(&host.open(), process::id());
    let ledger = &mut vm.books.lock().ledger;
    let (mut seen, mut queue) = (HashSet::new(), VecDeque::from([World::default()]));
    while let Some(before) = queue.pop_front() {
        for step in STEPS {
            let mut world = before;
            if (ledger.state(PAGE), ledger.entry(PAGE).map(content_of))
                != (world.state, world.entry)
            {
                rewind(ledger, world);
            }
            if step(&mut world, ledger, without).is_none() {
                continue;
            }
            (world.state, world.entry) = (ledger.state(PAGE), ledger.entry(PAGE).map(content_of));
            if let Some(flaw) = world.flaw() {
                return Err((flaw, world));
            }
            queue.extend(seen.insert(world).then_some(world));
        }
    }
    Ok(seen)
}

#[test]
fn no_interleaving_gives_a_wrong_byte_or_a_hang() {
    let worlds = search(None).unwrap();
    let states: HashSet<PageState> = worlds.iter().map(|world| world.state).collect();
    assert_eq!(states.len(), 7, "only {states:?} were reached");
    println!("{} worlds", worlds.len());
}

#[test]
fn the_search_fails_without_any_one_guard() {
    for (guard, flaw) in [
        (Guard::ProtectVictims, "a wrong byte"),
        (Guard::ProtectCleanPages, "a wrong byte"),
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
