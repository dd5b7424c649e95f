//! The model checker: every interleaving of the steps in a small world, of one page or of one block.
//!
//! The kernel is modelled. Which step a thread takes next is up to the pager that the daemon runs.

mod blocks;
mod page;
mod pieces;
mod snapshot;

use std::collections::{HashSet, VecDeque};
use std::fmt::Debug;
use std::hash::Hash;

use self::snapshot::{Snapshot, Stored};
use super::{BlockState, Eviction, Fingerprint, Guard, Options, PageState};
use crate::locality::Techniques;
use crate::replacement::Kind;
use crate::{Page, PageRange, Time};

type Pager = super::Pager<Stored>;

/// What a page holds. Zero is a page of zeros.
type Content = u8;

/// One party's step. It returns `None` if it cannot be taken now.
type Step<W> = fn(&mut W, &mut Pager) -> Option<()>;

trait Model: Clone + Debug + Default + Eq + Hash + 'static {
    const PAGES: PageRange;
    const BLOCK_PAGES: u32 = 2;
    const STEPS: &[Step<Self>];

    fn flaw(&self, pager: &Pager) -> Option<&'static str>;
}

type State<W> = (W, Snapshot);
type Flawed<W> = (&'static str, Box<State<W>>);

fn fingerprint(content: Content) -> Fingerprint {
    Fingerprint([content; 16])
}

fn only_if(condition: bool) -> Option<()> {
    condition.then_some(())
}

fn pager() -> Pager {
    let options = Options {
        replacement: Kind::Clock,
        locality: Techniques::default(),
        priority: true,
    };
    let mut pager = Pager::new(Stored::default(), options);
    pager.pages.blocks.size = 2;
    pager.set_may_have_huge_pages(true);
    pager
}

/// Returns every state that can be reached, or the nearest flawed one.
fn search<W: Model>(without: Option<Guard>) -> Result<HashSet<State<W>>, Flawed<W>> {
    let mut pager = pager();
    pager.missing_guard = without;
    pager.pages.blocks.size = W::BLOCK_PAGES;
    let (mut seen, mut queue) = (HashSet::new(), VecDeque::from([State::<W>::default()]));
    while let Some((before, snapshot)) = queue.pop_front() {
        for step in W::STEPS {
            let mut world = before.clone();
            snapshot.restore(&mut pager, W::PAGES);
            if step(&mut world, &mut pager).is_none() {
                continue;
            }
            let state = (world, Snapshot::take(&pager));
            if let Some(flaw) = state.0.flaw(&pager) {
                return Err((flaw, state.into()));
            }
            queue.extend(seen.insert(state.clone()).then_some(state));
        }
    }
    Ok(seen)
}

fn flaw_without<W: Model>(guard: Guard) -> Option<&'static str> {
    search::<W>(Some(guard)).err().map(|(flaw, _)| flaw)
}

#[test]
fn no_interleaving_gives_a_wrong_byte_or_a_hang() {
    let worlds = search::<page::World>(None).unwrap();
    let states: HashSet<PageState> = worlds.iter().map(|(_, it)| it.pages[0].state).collect();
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
        assert_eq!(flaw_without::<page::World>(guard), Some(flaw), "{guard:?}");
    }
}

#[test]
fn no_interleaving_with_huge_pages_gives_a_wrong_byte() {
    let worlds = search::<blocks::World>(None).unwrap();
    let states: HashSet<BlockState> = worlds.iter().map(|(_, it)| it.block).collect();
    assert_eq!(states.len(), 5, "only {states:?} were reached");
    println!("{} worlds", worlds.len());
}

#[test]
fn the_search_of_a_block_fails_without_any_one_guard() {
    for (guard, flaw) in [
        (Guard::CollapseWholeBlocks, "a wrong byte"),
        (Guard::KeepCollapsingBlocks, "a failed call"),
        (Guard::ProveSplits, "a wrong byte"),
        (Guard::PunchWholeBlocks, "a wrong byte"),
        (Guard::EraseInHugePages, "a wrong byte"),
        (Guard::DoubtBlocksAfterRestart, "a wrong byte"),
        (Guard::IgnoreStaleHoles, "a wrong byte"),
    ] {
        assert_eq!(
            flaw_without::<blocks::World>(guard),
            Some(flaw),
            "{guard:?}"
        );
    }
}

#[test]
fn no_punch_cuts_a_piece_of_any_size() {
    let worlds = search::<pieces::World>(None).unwrap();
    let layouts: HashSet<_> = worlds.iter().map(|(it, _)| it.sizes).collect();
    assert_eq!(layouts.len(), 5, "only {layouts:?} were reached");
    println!("{} worlds", worlds.len());
}

#[test]
fn the_search_of_pieces_fails_without_any_one_guard() {
    for guard in [
        Guard::ProveSplits,
        Guard::ProveEachPair,
        Guard::PunchWholeBlocks,
        Guard::EraseInHugePages,
        Guard::DoubtPiecesAfterRestart,
    ] {
        assert!(flaw_without::<pieces::World>(guard).is_some(), "{guard:?}");
    }
}

#[test]
fn a_page_that_is_written_while_victims_are_chosen_is_a_victim_once() {
    let (mut pager, now) = (pager(), Time(0));
    let (page, mut snapshot) = (Page(0), Snapshot::default());
    snapshot.pages[0].state = PageState::Dirty;
    snapshot.restore(&mut pager, page::World::PAGES);
    let mut step = Eviction::new(1024);
    while let Eviction::Choose(victims) = step {
        // As the guest's write leaves it.
        snapshot.restore(&mut pager, page::World::PAGES);
        step = pager.choose_victims(victims, now);
    }
    let Eviction::Protect(victims) = step else {
        panic!("{step:?}");
    };
    assert_eq!(victims.ascending(), [page, page]);
    assert!(
        matches!(victims.handle_protected(), Eviction::CheckPins(it) if it.ascending() == [page])
    );
}
