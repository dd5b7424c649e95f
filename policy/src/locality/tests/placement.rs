use std::time::Duration;

use super::guest::{DISKS, Guest};
use super::orders::{interleaved, shuffled, shuffled_runs, uniform, zipf};
use super::{LIMIT_PAGES, PAGES, new_guest, rng};
use crate::locality::{Disks, Layout, Techniques};
use crate::{Page, Tier, Time};

fn sweeps(passes: usize) -> impl Iterator<Item = u32> {
    std::iter::repeat_n(0..PAGES, passes).flatten()
}

/// How many pages at the start of a sweep are on SSD.
fn head_pages(guest: &Guest) -> usize {
    (0..PAGES)
        .take_while(|&page| guest.tier(page) == Some(Tier::Ssd))
        .count()
}

#[test]
fn a_repeating_sweep_writes_mostly_to_hard_disk() {
    for writes in [true, false] {
        let mut guest = new_guest().with_hdd();
        let first = guest.run(sweeps(1));
        guest.writes = writes;
        let later = guest.run(sweeps(4));
        assert!(
            first.hdd_percent() >= 60 && later.hdd_percent() >= 60,
            "{first:?} {later:?}"
        );
        assert_eq!(later.hdd_faults, 0);
    }
}

#[test]
fn a_recurring_order_comes_back_from_hard_disk_in_long_reads() {
    let downward = (0..PAGES).rev().collect();
    for order in [downward, shuffled(0..PAGES, &mut rng())] {
        let mut guest = new_guest().with_hdd();
        guest.run(order.repeat(4));
        let counts = guest.run(order);
        assert!(counts.hdd_percent() >= 60, "{counts:?}");
        assert!(counts.hdd_reads >= 512 * counts.hdd_seeks, "{counts:?}");
    }
}

#[test]
fn interleaved_sweeps_are_written_apart() {
    let (mut guest, mut rng) = (new_guest().with_hdd(), rng());
    guest.time_per_touch = Duration::from_micros(10);
    let sweep: Vec<u32> = sweeps(1).collect();
    guest.run(interleaved(&sweep, 4, &mut rng));
    guest.run(interleaved(&sweep, 4, &mut rng));
    let counts = guest.run(interleaved(&sweep, 4, &mut rng));
    assert!(counts.hdd_percent() >= 60, "{counts:?}");
    assert!(counts.hdd_reads >= 64 * counts.hdd_seeks, "{counts:?}");
}

#[test]
fn a_fault_on_the_head_fetches_the_tail_too_and_no_seek_is_felt() {
    let mut guest = new_guest().with_hdd();
    guest.time_per_touch = Duration::from_micros(10);
    guest.run(sweeps(4));
    let first_in_tail = Page(head_pages(&guest).try_into().unwrap());
    guest.run(0..3);
    assert!(guest.prefetch.pages.contains(&first_in_tail));
    let counts = guest.run(3..PAGES);
    assert!(
        counts.hdd_reads > 20_000 && counts.hdd_waits == 0,
        "{counts:?}"
    );
}

#[test]
fn the_head_lasts_as_long_as_a_seek() {
    for (latency_ms, touch_us) in [(8, 10), (8, 50), (20, 50)] {
        let mut guest = new_guest().swapped_out();
        let hdd_latency = Duration::from_millis(latency_ms);
        guest.disks = Some(Disks {
            hdd_latency,
            ..DISKS
        });
        guest.time_per_touch = Duration::from_micros(touch_us);
        guest.run(sweeps(3));
        let head_time = guest.time_per_touch * head_pages(&guest).try_into().unwrap();
        assert!(
            (hdd_latency..2 * hdd_latency).contains(&head_time),
            "{head_time:?}"
        );
    }
}

#[test]
fn scattered_workloads_stay_on_ssd_even_after_a_sequential_start() {
    for draw in [uniform, zipf] {
        let order = draw(PAGES, 12 * PAGES, &mut rng());
        assert_eq!(
            new_guest()
                .swapped_out()
                .with_hdd()
                .run(order.clone())
                .hdd_writes,
            0
        );
        let counts = new_guest().with_hdd().run(sweeps(1).chain(order));
        assert!(counts.hdd_percent() <= 30, "{counts:?}");
    }
}

#[test]
fn a_tail_that_is_read_at_random_leaves_the_hard_disk_in_few_seeks() {
    for order in [
        sweeps(1).collect(),
        shuffled(0..PAGES, &mut rng()).repeat(3),
    ] {
        let mut guest = new_guest().with_hdd();
        guest.run(order);
        guest.writes = false;
        let counts = guest.run(uniform(PAGES, 2 * PAGES, &mut rng()));
        assert!(counts.hdd_reads > 16_000, "{counts:?}");
        assert!(counts.hdd_seeks * 20 <= counts.hdd_reads, "{counts:?}");
        assert_eq!(guest.run(uniform(PAGES, PAGES, &mut rng())).hdd_faults, 0);
    }
}

#[test]
fn one_stray_fault_moves_only_its_own_page() {
    let mut guest = new_guest().with_hdd();
    guest.run(sweeps(2));
    assert_eq!(guest.run([10_000]).hdd_reads, 1);
    assert!(guest.locality.belongs_on_ssd(Page(10_000)));
    assert!(!guest.locality.belongs_on_ssd(Page(10_001)));
}

#[test]
fn a_clean_tail_moves_to_hard_disk_once_it_recurs() {
    let mut guest = new_guest().swapped_out().with_hdd();
    guest.writes = false;
    assert_eq!(guest.run(sweeps(1)).hdd_writes, 0);
    assert!(guest.run(sweeps(3)).hdd_writes > 24_000);
    assert!(!guest.locality.belongs_on_hdd(Page(100), DISKS));
    let settled = guest.run(sweeps(1));
    assert_eq!(settled.hdd_writes + settled.ssd_writes, 0);
}

#[test]
fn the_share_scales_what_goes_to_hard_disk() {
    let percent = |hdd_share| {
        let mut guest = new_guest();
        guest.disks = Some(Disks { hdd_share, ..DISKS });
        guest.run(sweeps(3)).hdd_percent()
    };
    assert_eq!(percent(0.0), 0);
    assert!((30..=60).contains(&percent(0.5)));
    assert!(percent(1.0) >= 80);
}

#[test]
fn everything_goes_to_ssd_with_placement_off_or_no_hard_disk() {
    let techniques = Techniques {
        placement: false,
        ..Techniques::default()
    };
    for mut guest in [
        Guest::new(PAGES, LIMIT_PAGES, techniques).with_hdd(),
        new_guest(),
    ] {
        assert_eq!(guest.run(sweeps(2)).hdd_writes, 0);
    }
}

#[test]
fn victims_are_written_in_the_order_of_their_faults() {
    let mut guest = new_guest().swapped_out();
    let order = shuffled(0..PAGES, &mut rng())[..500].to_vec();
    guest.run(order.clone());
    let faulted: Vec<Page> = order.into_iter().map(Page).collect();
    let (mut victims, mut layout) = (faulted.clone(), Layout::default());
    victims.sort_unstable();
    guest
        .locality
        .arrange(&victims, Time(0), Some(DISKS), &mut layout);
    assert_eq!(
        layout,
        Layout {
            ssd: faulted,
            hdd: Vec::new()
        }
    );
}

#[test]
fn short_runs_are_not_mistaken_for_the_head_of_a_sweep() {
    let mut rng = rng();
    let objects = uniform(PAGES / 32, 20 * PAGES / 32, &mut rng);
    let at_random = objects
        .iter()
        .flat_map(|object| object * 32..(object + 1) * 32);
    let recurring = [32, 64, 128].map(|longest| shuffled_runs(PAGES, longest, &mut rng).repeat(20));
    for order in recurring.into_iter().chain([at_random.collect()]) {
        let counts = new_guest().swapped_out().with_hdd().run(order);
        assert!(counts.wasted * 2 <= counts.touches, "{counts:?}");
    }
}
