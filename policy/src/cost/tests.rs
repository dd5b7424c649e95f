use std::time::Duration;

use fastrand::Rng;

use super::curve::{Curve, Point};
use super::ghosts::Ghosts;
use super::prices::Prices;
use super::*;
use crate::replacement::Usage;
use crate::{Page, Tier, Time};

const TICK: Duration = Duration::from_millis(100);

impl Estimate {
    /// For a VM with `used_pages` that waits so often in a second, and whose pages compress to 0.4.
    pub(crate) fn of(
        waits: impl Fn(f64) -> f64,
        next_secs: f64,
        resident_pages: u64,
        used_pages: u64,
    ) -> Self {
        let steps = (0..=200).map(|step| used_pages as f64 * f64::from(step) / 200.0);
        let point = |pages| Point {
            pages,
            value: waits(pages),
        };
        let prices = Prices {
            pool_secs: 140e-6,
            dense_secs: Some(15e-6),
            next_secs,
            compressible_share: 1.0,
            frames_per_page: 0.4,
            scale: 1.0,
        };
        let sizes = sizes(resident_pages, used_pages);
        Self::new(
            Curve(steps.map(point).collect()),
            prices,
            used_pages,
            sizes,
            0,
        )
    }
}

fn sizes(resident_pages: u64, used_pages: u64) -> Sizes {
    Sizes {
        resident_pages,
        used_pages,
    }
}

/// Where the pool ends up, in a VM with 30,000 pages of RAM and 48,000 of data.
fn settled_split(waits: impl Fn(f64) -> f64, next_secs: f64) -> Split {
    let bounds = Bounds {
        least_resident: 0,
        most_resident: u64::MAX,
        most_pool: u64::MAX,
    };
    (0..20).fold(Split::default(), |split, _| {
        let estimate = Estimate::of(&waits, next_secs, 30_000 - split.pool_pages, 48_000);
        estimate.split(30_000, split, bounds)
    })
}

fn hot_set_of(hot_pages: f64) -> impl Fn(f64) -> f64 {
    move |pages| 20.0 * (hot_pages - pages).max(0.0) + (48_000.0 - pages).max(0.0) / 200.0
}

#[test]
fn there_is_no_pool_beside_fast_flash() {
    assert_eq!(settled_split(hot_set_of(16_000.0), 200e-6).pool_pages, 0);
}

#[test]
fn beside_a_hard_disk_the_pool_takes_all_but_the_hot_set_and_is_dense() {
    let split = settled_split(hot_set_of(24_000.0), 8e-3);
    assert!(
        (4000..=6000).contains(&split.pool_pages) && split.is_dense,
        "{split:?}"
    );
}

#[test]
fn a_ghosts_depth_is_the_pages_that_left_after_it_and_are_still_out() {
    let (mut ghosts, mut evicted, mut rng) = (Ghosts::default(), Vec::new(), Rng::with_seed(1));
    for page in (0..60_000).map(Page) {
        ghosts.insert(page);
        evicted.push(page);
        if page.0 % 3 == 0 && page.0 > 10_000 {
            let at = rng.usize(..evicted.len());
            let (page, depth) = (evicted.remove(at), (evicted.len() - at) as u64);
            let found = ghosts.remove(page);
            assert_eq!(found.is_some(), Ghosts::watches(page));
            let error = found.unwrap_or(depth).abs_diff(depth);
            assert!(error <= 200 + depth / 10, "{found:?} for {depth}");
        }
    }
}

#[test]
fn a_guest_that_thrashes_shows_how_often_it_would_wait_at_each_size() {
    // It would visit its 20,000 pages 100,000 times a second, in no order, and half of them are out.
    let (mut meter, mut rng, mut now) = (Meter::default(), Rng::with_seed(1), Time(0));
    let mut pages = Vec::from_iter((0..20_000).map(Page));
    pages[10_000..]
        .iter()
        .for_each(|page| meter.handle_eviction(*page));
    let wait = Duration::from_secs_f64(meter.pricer.wait_secs(Tier::Ssd));
    let step = wait + Duration::from_micros(20);
    let mut estimate = None;
    for _ in 0..20 {
        for _ in 0..5000 {
            let (wanted, victim) = (rng.usize(10_000..20_000), rng.usize(..10_000));
            meter.handle_load(pages[wanted], Tier::Ssd, true, sizes(10_000, 20_000));
            meter.handle_eviction(pages[victim]);
            pages.swap(wanted, victim);
            meter.handle_loss(wait);
            meter.pricer.handle_loss(wait - meter.pricer.costs.eviction);
            meter.handle_time(step);
            now = now + step;
        }
        estimate =
            Some(meter.new_estimate(20_000, sizes(10_000, 20_000), &Usage::default(), false, now));
    }
    let curve = estimate.unwrap().stall_curve(0);
    assert!(curve.is_sorted_by(|a, b| a.0 < b.0 && a.1 >= b.1));
    for (pages, stall) in curve
        .into_iter()
        .filter(|it| (2000..19_000).contains(&it.0))
    {
        let loss = 100_000.0 * (1.0 - pages as f64 / 20_000.0) * wait.as_secs_f64();
        assert!(
            (loss_of(stall) / loss - 1.0).abs() < 0.25,
            "{stall} with {pages}"
        );
    }
}

#[test]
fn stall_is_an_average_over_the_busy_vcpus() {
    let (costs, mut stall, mut lost) = (Costs::default(), Stall::default(), Duration::ZERO);
    // In a second, each of 64 vCPUs loses 10 ms, at a time of its own.
    for turn in 0..64 {
        let start = Time(0) + Duration::from_millis(15) * turn;
        stall.handle_fault(true, start);
        stall.handle_change(0, false, start + (Duration::from_millis(10) - costs.unseen));
        lost += stall.take(&costs, 64);
    }
    assert_eq!(lost, Duration::from_millis(10));
}

#[test]
fn one_vcpu_loses_no_more_than_its_time_to_faults_that_overlap() {
    let (costs, mut stall) = (Costs::default(), Stall::default());
    (0..8).for_each(|_| stall.handle_fault(false, Time(0)));
    stall.handle_change(0, false, Time(0) + TICK);
    assert_eq!(stall.take(&costs, 1), TICK + costs.unseen_awake);
}

/// For each tick, whether a guest rests that runs in the ticks that `runs` names.
fn rests(runs: impl Fn(u32) -> bool) -> Vec<bool> {
    let mut state = RunState::default();
    let tick = |number: u32| {
        let ran = if runs(number) { TICK } else { TICK / 200 };
        state.handle_run_time(
            &RunTime::new(vec![ran], Duration::ZERO),
            Time(0) + TICK * number,
        );
        state.is_resting()
    };
    (0..200).map(tick).collect()
}

#[test]
fn a_guest_rests_soon_after_its_turn_but_not_between_its_requests() {
    let turns = rests(|tick| tick % 100 < 20);
    assert!(!turns[119] && turns[123] && turns[199]);
    assert!(!rests(|tick| tick % 10 == 0)[20..].contains(&true));
}

#[test]
fn a_footprint_gives_the_waits_of_a_hot_set_with_strays() {
    let (hot, cold, strays_per_sec) = (16_000.0, 32_000.0, 400.0);
    let touched = |secs: f64| {
        hot * (1.0 - (-secs * 50.0).exp()) + cold * (1.0 - (-secs * strays_per_sec / cold).exp())
    };
    let mut found = Findings {
        watched_pages: 48_000,
        resident_pages: 48_000,
        used_pages: 48_000,
        secs: 20.0,
        work_secs: 20.0,
        vcpu_secs: 20.0,
        ..Findings::default()
    };
    let mut age = 0.0;
    while let Some(next) = FirstTouches::next_end(age) {
        found.touches.add(touched(next) - touched(age), age, next);
        age = next;
    }
    let mut footprint = footprint::Footprint::default();
    footprint.add(&found);
    // A survey of a guest at rest changes nothing.
    footprint.add(&Findings {
        touches: FirstTouches::default(),
        work_secs: 0.0,
        ..found
    });
    let curve = footprint.curve(48_000);
    assert!(curve.at(12_000.0) > 10_000.0);
    for pages in [18_000.0, 32_000.0, 44_000.0] {
        let exact = strays_per_sec * (hot + cold - pages) / cold;
        assert!(
            (curve.at(pages) / exact - 1.0).abs() < 0.05,
            "{pages}: {}",
            curve.at(pages)
        );
    }
}

#[test]
fn a_moment_of_faults_after_a_rest_leaves_the_sizing_as_it_was() {
    let (mut meter, sizes) = (Meter::default(), sizes(10_000, 20_000));
    let need_after = |meter: &mut Meter, secs, faults| {
        (0..faults).for_each(|page| meter.handle_load(Page(page), Tier::Ssd, true, sizes));
        meter.handle_time(Duration::from_secs(secs));
        meter.new_estimate(20_000, sizes, &Usage::default(), false, Time(0));
        meter.renew_sizing(20_000, sizes, false);
        meter.sizing().unwrap().need_pages(0.05, 0)
    };
    meter.handle_survey(&Findings {
        watched_pages: 10_000,
        resident_pages: 10_000,
        used_pages: 20_000,
        secs: 20.0,
        ..Findings::default()
    });
    let need = need_after(&mut meter, 1, 0);
    meter.handle_rest(false);
    assert_eq!(need_after(&mut meter, 1, 1000), need);
    assert!(need_after(&mut meter, 4, 40_000) > need);
}

#[test]
fn a_guest_with_a_slower_disk_keeps_more_of_its_cache() {
    let waits = |pages: f64| (40.0 * (1.0 - pages / 40_000.0)).max(0.0);
    let estimate = Estimate::of(waits, 200e-6, 100_000, 100_000);
    let kept =
        |micros| estimate.worth_keeping(Duration::from_micros(micros), 0.05, &Costs::default());
    assert_eq!(kept(150), 0, "its disk is faster than a fault");
    assert_eq!(kept(8000), 40_000, "only what it never uses");
}
