//! Which blocks are promoted, how victims leave them, and how an idle VM leaves and comes back.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use super::*;
use crate::budget::Qos;
use crate::cost::RunTime;
use crate::replacement::Kind;
use crate::{Class, VmId};

const BLOCK: PageRange = PageRange::new(Page(0), BLOCK_PAGES);

#[derive(Default)]
pub(super) struct Copies(BTreeSet<Page>);

impl PageMap for Copies {
    type Entry = ();

    fn entry(&self, page: Page) -> Option<()> {
        self.0.get(&page).map(drop)
    }

    fn tier(&self, page: Page) -> Option<Tier> {
        self.entry(page).map(|()| Tier::Ssd)
    }

    fn insert(&mut self, page: Page, (): ()) -> bool {
        self.0.insert(page);
        true
    }

    fn remove(&mut self, page: Page) {
        self.0.remove(&page);
    }

    fn free(&mut self, _: Page, (): ()) {}

    fn pages_from(&self, first: Page) -> impl Iterator<Item = Page> {
        self.0.range(first..).copied()
    }

    fn pool_pages(&self) -> u64 {
        0
    }
}

fn at(millis: u64) -> Time {
    Time(0) + Duration::from_millis(millis)
}

pub(super) fn pager_with(pages: u32) -> Pager<Copies> {
    let options = Options {
        replacement: Kind::Reuse,
        locality: Techniques::default(),
        priority: true,
    };
    let (mut pager, memory) = (
        Pager::new(Copies::default(), options),
        [PageRange::new(Page(0), pages)],
    );
    pager.handle_restart(&memory, &memory, at(0));
    pager
}

fn huge_pager() -> Pager<Copies> {
    let mut pager = pager_with(BLOCK_PAGES);
    pager.poll_collapse(at(1000));
    pager.handle_collapsed(true, at(1001));
    pager
}

fn touching(count: usize) -> Vec<bool> {
    Vec::from_iter((0..BLOCK_PAGES as usize).map(|index| index < count))
}

fn victims(pager: &mut Pager<Copies>, count: usize, now: Time) -> Victims {
    pager.set_reclaim(count as u64);
    choose(pager, count, now)
}

fn choose(pager: &mut Pager<Copies>, count: usize, now: Time) -> Victims {
    let mut step = Eviction::new(count);
    loop {
        step = match step {
            Eviction::Choose(victims) => pager.choose_victims(victims, now),
            Eviction::Protect(victims) => return victims,
            step => panic!("{step:?}"),
        }
    }
}

#[test]
fn whole_blocks_are_collapsed_one_at_a_time_and_with_pauses() {
    let mut pager = pager_with(3 * BLOCK_PAGES - 1);
    assert_eq!(pager.poll_collapse(at(999)), None);
    assert_eq!(pager.poll_collapse(at(1000)), Some(BLOCK));
    assert_eq!(pager.poll_collapse(at(1005)), None);
    pager.handle_collapsed(true, at(1010));
    assert_eq!(pager.next_collapse(at(1010)), Some(at(1020)));
    assert!(pager.poll_collapse(at(1020)).is_some());
    pager.handle_collapsed(false, at(1030));
    assert_eq!(pager.next_collapse(at(1030)), Some(at(2030)));
    assert_eq!(pager.huge_pages(), u64::from(BLOCK_PAGES));
}

#[test]
fn a_sampled_huge_page_is_mapped_again_for_one_touch_unless_ram_is_short() {
    for (is_short, touched, is_mapped) in [
        (false, 0, false),
        (false, 1, true),
        (true, 400, false),
        (true, 448, true),
    ] {
        let mut pager = huge_pager();
        pager.set_reclaim(is_short.into());
        pager.handle_sample(BLOCK, &touching(512), at(2000));
        let watch = pager.poll_watch(at(2001)).unwrap();
        pager.handle_watch(watch, &touching(touched), at(2001));
        assert_eq!(pager.poll_collapse(at(2001)).is_some(), is_mapped);
        assert_eq!(pager.next_watch().is_none(), is_mapped);
    }
}

#[test]
fn a_block_that_is_hot_in_a_few_pages_is_split_and_keeps_them() {
    let mut pager = huge_pager();
    for (seconds, touched) in [(2, 512), (22, 4), (42, 4)] {
        pager.handle_sample(BLOCK, &touching(touched), at(seconds * 1000));
    }
    let mut victims = victims(&mut pager, 256, at(43_000));
    pager.set_reclaim(512);
    assert_eq!(pager.begin_splits(&victims, true), [BLOCK]);
    pager.handle_split(BLOCK, true);
    pager.complete_blocks(&mut victims, at(43_000));
    assert!(victims.ascending().len() == 256 && victims.ascending()[0] >= Page(4));
}

#[test]
fn a_block_that_cannot_be_split_leaves_whole() {
    let mut pager = huge_pager();
    let mut victims = victims(&mut pager, 8, at(2000));
    assert_eq!(pager.begin_splits(&victims, true), [BLOCK]);
    pager.handle_split(BLOCK, false);
    pager.complete_blocks(&mut victims, at(2000));
    let pages = victims.ascending();
    assert!(pages.iter().copied().eq(BLOCK.pages()));
    for page in &pages {
        assert!(pager.poll_stored_blocks(&pages).is_empty());
        assert!(!pager.handle_stored(*page, Some(()), at(2000)));
    }
    assert_eq!(pager.poll_stored_blocks(&pages), [BLOCK]);
    pager.handle_punched(&pages);
    assert_eq!(pager.block_state(BLOCK.start), BlockState::Small);
}

#[test]
fn a_reclaim_waits_for_a_collapse_unless_the_vmm_does_not_answer() {
    let mut pager = pager_with(BLOCK_PAGES);
    pager.poll_collapse(at(1000));
    for (now, is_over) in [(1001, false), (1002, false), (2001, true)] {
        assert!(victims(&mut pager, 512, at(now)).is_empty());
        assert_eq!(pager.reclaim_pages() == 0, is_over);
    }
    pager.handle_collapsed(true, at(3000));
    assert_eq!(victims(&mut pager, 512, at(3000)).ascending().len(), 512);
}

#[test]
fn a_reclaim_asks_again_about_the_pages_that_were_pinned_before_it() {
    let mut pager = pager_with(64);
    let judge = |pager: &mut Pager<Copies>, step: Option<Eviction>, verdict| {
        let Some(Eviction::CheckPins(victims)) = step else {
            panic!("{step:?}");
        };
        let verdicts = vec![verdict; victims.ascending().len()];
        pager.handle_verdicts(victims, &verdicts, None, at(0));
    };
    let first = victims(&mut pager, 64, at(0)).handle_protected();
    judge(&mut pager, Some(first), Verdict::Pinned);
    let retry = pager.retry_pinned(64, at(0));
    judge(&mut pager, retry, Verdict::Pinned);
    assert!(pager.retry_pinned(64, at(0)).is_none());

    assert!(victims(&mut pager, 64, at(0)).is_empty());
    for verdict in [Verdict::Free, Verdict::Pinned] {
        choose(&mut pager, 64, at(0));
        assert!(pager.reclaim_pages() > 0);
        let retry = pager.retry_pinned(64, at(0));
        judge(&mut pager, retry, verdict);
    }
    choose(&mut pager, 64, at(0));
    assert_eq!(pager.reclaim_pages(), 0);
}

#[test]
fn an_erased_page_counts_as_discarded_even_if_it_leaves_before_the_report_comes() {
    let mut pager = pager_with(1);
    let pages = victims(&mut pager, 1, at(0)).ascending();
    assert!(pager.handle_stored(pages[0], Some(()), at(0)));
    pager.handle_erased(PageRange::new(pages[0], 1), at(0));
    assert_eq!(pager.counts().discarded_pages, 1);
}

#[test]
fn a_survey_outlasts_the_vmms_chores_but_not_a_save() {
    for (vmm_touches, is_known) in [(8, true), (512, false)] {
        let (mut pager, mut touched) = (pager_with(4 * BLOCK_PAGES), 4);
        for tick in 0..450 {
            let (now, is_vmm_alone) = (at(100 * tick), tick == 300);
            let (busy, none) = (Duration::from_millis(100), Duration::ZERO);
            let (guest, vmm) = if is_vmm_alone {
                (none, busy)
            } else {
                (busy, none)
            };
            pager.handle_run_time(&RunTime::new(vec![guest], vmm), now);
            touched = if is_vmm_alone { vmm_touches } else { touched };
            while let Some(block) = pager.poll_look(now) {
                pager.handle_look(block, &touching(touched));
            }
            while let Some(block) = pager.poll_sample(now) {
                pager.handle_sample(block, &touching(touched), now);
                touched = 4;
            }
            pager.estimate(2048, now);
        }
        assert_eq!(pager.sizing().is_some(), is_known);
    }
}

#[test]
fn a_fault_with_no_room_waits_longer_for_the_evictor_if_its_vm_is_best_effort() {
    for (class, pause_us) in [(Class::LatencyCritical, 800), (Class::BestEffort, 6000)] {
        let mut pager = pager_with(BLOCK_PAGES);
        let qos = Qos {
            class,
            limit_pages: Some(BLOCK_PAGES.into()),
            ..Qos::default()
        };
        let report = pager.report(VmId(0), qos, 1 << 20, at(0));
        pager.take_grant(&report, pager.grant(), false, at(0));
        pager.raise_grant(&report, BLOCK_PAGES.into());
        // The ceiling follows a new limit down only as pages are evicted.
        pager.count_evictions(BLOCK_PAGES.into());
        let fault = Fault {
            page: Page(1000),
            access: Access::Read,
            read_at: at(0),
        };
        let response = pager.handle_fault(fault, |_| None, at(0));
        assert!(matches!(response, Response::Paced), "{response:?}");
        let due = at(0) + Duration::from_micros(pause_us);
        assert!(matches!(pager.poll_paced(at(0)), Pace::Until(it) if it == due));
        assert!(matches!(pager.poll_paced(due), Pace::Serve(_)));
    }
}

#[test]
fn a_partly_used_huge_page_stays_in_small_mappings_if_its_vm_is_to_be_emptied() {
    for after in [None, Some(Duration::from_secs(60))] {
        let mut pager = pager_with(BLOCK_PAGES);
        pager.set_reclaim_idle(after);
        pager.poll_collapse(at(1000));
        pager.handle_collapsed(true, at(1000));
        pager.handle_sample(BLOCK, &[true; 512], at(20_000));
        let watch = pager.poll_watch(at(20_001)).unwrap();
        let touched = Vec::from_iter(BLOCK.pages().map(is_in_working_set));
        pager.handle_watch(watch, &touched, at(20_001));
        assert_eq!(pager.poll_collapse(at(20_001)).is_some(), after.is_none());
    }
}

/// Samples all resident memory every ten seconds, and finds the pages touched that `is_used` names.
fn sample_during(pager: &mut Pager<Copies>, seconds: Range<u64>, is_used: fn(Page) -> bool) {
    for now in seconds.step_by(10).map(|second| at(1000 * second)) {
        for range in PageRange::new(Page(0), IDLE_PAGES).blocks(BLOCK_PAGES) {
            pager.handle_sample(range, &Vec::from_iter(range.pages().map(is_used)), now);
        }
        pager.poll_sample(now);
    }
}

/// Returns the pages in the order in which they left.
fn evict_all(pager: &mut Pager<Copies>, now: Time) -> Vec<Page> {
    let mut order = Vec::new();
    while pager.resident_pages() > 0 {
        let pages = victims(pager, 256, now).pages;
        assert!(
            pages
                .iter()
                .all(|page| pager.handle_stored(*page, Some(()), now))
        );
        pager.handle_punched(&pages);
        order.extend(pages);
    }
    order
}

const IDLE_PAGES: u32 = 4 * BLOCK_PAGES;

fn is_in_working_set(page: Page) -> bool {
    page.0 % 4 == 1
}

/// It used a quarter of its pages, and has been idle for hours but for a timer.
fn idle_pager() -> Pager<Copies> {
    let mut pager = pager_with(IDLE_PAGES);
    sample_during(&mut pager, 0..101, is_in_working_set);
    assert!(!pager.is_idle());
    sample_during(&mut pager, 110..10_000, |page| page == Page(8));
    assert!(pager.is_idle());
    pager
}

#[test]
fn an_idle_vms_working_set_leaves_last_and_in_order() {
    let order = evict_all(&mut idle_pager(), at(10_000_000));
    let pages = PageRange::new(Page(0), IDLE_PAGES).pages();
    let working_set = Vec::from_iter(pages.filter(|page| is_in_working_set(*page)));
    let (timer, others) = order.split_last().unwrap();
    assert_eq!(*timer, Page(8));
    assert!(others.ends_with(&working_set));
}

#[test]
fn faults_wake_an_idle_vm_and_more_of_them_once_it_has_not_woken() {
    let mut pager = idle_pager();
    for (start, needed) in [(10_000, 16), (10_100, 32)] {
        let now = at(1000 * start);
        evict_all(&mut pager, now);
        let mut faults = 0;
        while pager.warming_pages() == 0 {
            let fault = Fault {
                page: Page(faults * faults * 4 % IDLE_PAGES + 1),
                access: Access::Write,
                read_at: now,
            };
            let Response::Load(load) = pager.serve(fault, |_| None, now) else {
                panic!("{fault:?}");
            };
            for page in load.demand.into_iter().chain(load.prefetch) {
                pager.handle_read_error(page);
            }
            faults += 1;
        }
        assert_eq!(faults, needed);
        while let Some(pages) = pager.poll_warm(now) {
            for page in pages {
                assert!(is_in_working_set(page), "{page:?} at {start}");
                pager.handle_loaded(
                    Loaded {
                        page,
                        is_awaited: false,
                        fingerprint: None,
                    },
                    now,
                );
            }
        }
        assert_eq!(pager.resident_pages(), u64::from(IDLE_PAGES / 4));
        sample_during(&mut pager, start..start + 100, |_| false);
    }
}

/// The same as [`sample_during`], while the vCPU and the VMM take these percentages of a core.
fn run_during(
    pager: &mut Pager<Copies>,
    seconds: Range<u64>,
    percents: [u32; 2],
    is_used: fn(Page) -> bool,
) {
    for second in seconds.step_by(10) {
        let [vcpu, vmm] = percents.map(|percent| Duration::from_millis(100) * percent);
        pager.handle_run_time(&RunTime::new(vec![vcpu], vmm), at(1000 * second));
        sample_during(pager, second..second + 1, is_used);
    }
}

#[test]
fn what_the_vmm_reads_while_the_guest_stands_by_is_no_use_no_demand_and_no_stall() {
    let (mut pager, now) = (idle_pager(), at(10_010_000));
    pager.set_scan_resistance(true);
    let evicted = evict_all(&mut pager, now);
    run_during(&mut pager, 10_000..10_011, [0, 80], |_| false);
    let stalled_ns = pager.counts().stalled_ns;
    for page in evicted {
        pager.begin_load(page);
        let (is_awaited, fingerprint) = (true, None);
        pager.handle_loaded(
            Loaded {
                page,
                is_awaited,
                fingerprint,
            },
            now,
        );
        pager.count_stall(Duration::from_micros(100));
    }
    let activity = pager.activity(Duration::ZERO, now);
    assert_eq!(activity.transient_pages, u64::from(IDLE_PAGES));
    assert_eq!(pager.counts().stalled_ns, stalled_ns);
    run_during(&mut pager, 10_020..10_041, [0, 0], |_| true);
    run_during(&mut pager, 10_050..10_200, [0, 0], |_| false);
    assert!(pager.is_idle());
    assert_eq!(pager.working_set_pages(), u64::from(IDLE_PAGES / 4));
}

#[test]
fn a_guest_that_computes_or_keeps_faulting_is_not_idle_however_little_it_touches() {
    for (percent, waits, is_idle) in [(1, 0, true), (50, 0, false), (1, 1000, false)] {
        let mut pager = idle_pager();
        for second in (10_000..10_100).step_by(10) {
            (0..waits).for_each(|_| pager.run_state.count_wait());
            run_during(&mut pager, second..second + 1, [percent, 0], |page| {
                page == Page(8)
            });
        }
        assert_eq!(pager.is_idle(), is_idle);
    }
}
