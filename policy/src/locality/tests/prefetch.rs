use fastrand::Rng;

use super::guest::{Counts, Guest};
use super::orders::{interleaved, shuffled, shuffled_runs, uniform, zipf};
use super::{LIMIT_PAGES, PAGES, new_guest, rng};
use crate::cost::PrefetchPrices;
use crate::locality::{Locality, Prefetch, Techniques};
use crate::{Page, Tier, Time};

#[track_caller]
fn assert_well_prefetched(counts: Counts) {
    assert!(counts.blocking_faults * 50 <= counts.touches, "{counts:?}");
    assert!(counts.wasted * 8 <= counts.touches, "{counts:?}");
}

#[track_caller]
fn assert_hardly_prefetched(counts: Counts) {
    assert!(
        counts.prefetched * 25 <= counts.blocking_faults,
        "{counts:?}"
    );
}

/// One pass with a random touch after one page in twenty. The noise's own faults are not counted.
fn run_with_noise(guest: &mut Guest, order: &[u32], rng: &mut fastrand::Rng) -> Counts {
    guest.counts = Counts::default();
    for &page in order {
        guest.touch(page);
        if rng.u32(..20) == 0 {
            let before = guest.counts.blocking_faults;
            guest.touch(rng.u32(..PAGES));
            guest.counts.blocking_faults = before;
        }
    }
    guest.counts
}

#[test]
fn a_sweep_is_prefetched_in_either_direction_on_its_first_pass() {
    assert_well_prefetched(new_guest().swapped_out().run(0..PAGES));
    assert_well_prefetched(new_guest().swapped_out().run((0..PAGES).rev()));
}

#[test]
fn a_stride_fetches_only_its_own_pages() {
    for step in [2, 7, 64] {
        let counts = new_guest().swapped_out().run((0..PAGES).step_by(step));
        assert_well_prefetched(counts);
        assert_eq!(counts.prefetched + counts.blocking_faults, counts.touches);
    }
}

#[test]
fn a_sweep_steps_over_resident_pages() {
    let mut guest = new_guest().swapped_out();
    guest.run(uniform(4096, 3000, &mut rng()));
    assert_well_prefetched(guest.run(0..4096));
}

#[test]
fn eight_sweeps_interleave_with_noise() {
    let (mut guest, mut rng) = (new_guest().swapped_out(), rng());
    let sweep: Vec<u32> = (0..PAGES).collect();
    for _ in 0..3 {
        let order = interleaved(&sweep, 8, &mut rng);
        assert_well_prefetched(run_with_noise(&mut guest, &order, &mut rng));
    }
}

#[test]
fn a_permutation_is_learned_in_one_pass_and_survives_being_prefetched() {
    let mut guest = new_guest().swapped_out();
    let order = shuffled(0..PAGES, &mut rng());
    assert_hardly_prefetched(guest.run(order.clone()));
    for _ in 0..10 {
        let counts = guest.run(order.clone());
        assert!(
            counts.blocking_faults <= 8 && counts.wasted == 0,
            "{counts:?}"
        );
    }
}

#[test]
fn four_permutations_interleave_differently_on_each_pass() {
    let (mut guest, mut rng) = (new_guest().swapped_out(), rng());
    let order = shuffled(0..PAGES, &mut rng);
    guest.run(interleaved(&order, 4, &mut rng));
    for _ in 0..5 {
        assert_well_prefetched(guest.run(interleaved(&order, 4, &mut rng)));
    }
}

#[test]
fn noise_does_not_wear_a_permutation_down() {
    let (mut guest, mut rng) = (new_guest().swapped_out(), rng());
    let order = shuffled(0..PAGES, &mut rng);
    for pass in 0..20 {
        let counts = run_with_noise(&mut guest, &order, &mut rng);
        if pass >= 2 {
            assert_well_prefetched(counts);
        }
    }
}

#[test]
fn a_recurring_order_of_short_runs_is_learned() {
    for longest in [8, 64, 1024] {
        let mut guest = new_guest().swapped_out();
        let order = shuffled_runs(PAGES, longest, &mut rng());
        guest.run(order.repeat(2));
        assert_well_prefetched(guest.run(order));
    }
}

#[test]
fn members_that_missed_the_first_pass_are_learned_later() {
    let (mut guest, mut rng) = (new_guest().swapped_out(), rng());
    let order = shuffled(0..PAGES, &mut rng);
    guest.run(order.iter().copied().filter(|_| rng.u32(..3) > 0));
    guest.run(order.clone());
    assert_well_prefetched(guest.run(order));
}

#[test]
fn a_new_order_replaces_an_old_one() {
    let (mut guest, mut rng) = (new_guest().swapped_out(), rng());
    guest.run(shuffled(0..PAGES, &mut rng).repeat(6));
    let order = shuffled(0..PAGES, &mut rng);
    guest.run(order.repeat(4));
    assert_well_prefetched(guest.run(order));
}

#[test]
fn huge_pages_in_any_order_are_fetched_with_no_overshoot() {
    let blocks = shuffled(0..PAGES / 512, &mut rng());
    let pages = blocks
        .iter()
        .flat_map(|block| block * 512..(block + 1) * 512);
    let counts = new_guest().swapped_out().run(pages);
    assert_well_prefetched(counts);
    assert_eq!(counts.wasted, 0);
}

#[test]
fn uniform_and_zipf_faults_prefetch_next_to_nothing() {
    for draw in [uniform, zipf] {
        let order = draw(PAGES, 16 * PAGES, &mut rng());
        assert_hardly_prefetched(new_guest().swapped_out().run(order));
    }
}

#[test]
fn prefetch_stops_when_a_sweep_turns_random() {
    let mut guest = new_guest().swapped_out();
    guest.run((0..PAGES).chain(0..PAGES / 2));
    assert_hardly_prefetched(guest.run(uniform(PAGES, PAGES, &mut rng())));
}

#[test]
fn strides_that_end_at_once_waste_next_to_nothing_and_a_sweep_is_still_found() {
    let mut guest = new_guest().swapped_out();
    let objects = uniform(PAGES / 4, PAGES / 4, &mut rng());
    let downward = |object: &u32| (object * 4..object * 4 + 4).rev();
    let counts = guest.run(objects.iter().flat_map(downward));
    assert!(counts.wasted * 25 <= counts.blocking_faults, "{counts:?}");
    assert_well_prefetched(guest.run(0..PAGES));
}

#[test]
fn an_object_that_straddles_two_pages_takes_one_wait_from_either_end() {
    for order in [[0, 1], [1, 0]] {
        let objects = uniform(PAGES / 2, PAGES, &mut rng());
        let pages = objects
            .iter()
            .flat_map(|object| order.map(|half| 2 * object + half));
        let counts = new_guest().swapped_out().run(pages);
        assert!(
            counts.blocking_faults * 100 <= 115 * (counts.prefetched - counts.wasted),
            "{counts:?}"
        );
        assert!(counts.wasted * 10 <= counts.prefetched, "{counts:?}");
    }
}

#[test]
fn reading_around_in_dense_blocks_does_not_hide_a_sweep() {
    for seed in 0..200 {
        let (mut guest, mut rng) = (new_guest().swapped_out(), Rng::with_seed(seed));
        guest.locality.set_prices(PrefetchPrices {
            victim_chance: 1e-4,
            mean_chance: 1e-4,
            room_pages: 8192.0,
            ..PrefetchPrices::default()
        });
        for _ in 0..rng.u32(10..100) {
            let first = rng.u32(..1000);
            guest.run(first..first + rng.u32(1..12));
        }
        let counts = guest.run(2048..6144);
        assert!(counts.blocking_faults <= 20, "{seed}: {counts:?}");
    }
}

#[test]
fn windows_shrink_to_what_a_small_guest_can_hold() {
    let mut guest = Guest::new(PAGES, 1024, Techniques::default()).swapped_out();
    let (sweep, mut rng): (Vec<u32>, _) = ((0..PAGES).collect(), rng());
    guest.run(interleaved(&sweep, 8, &mut rng));
    assert_well_prefetched(guest.run(interleaved(&sweep, 8, &mut rng)));
}

#[test]
fn each_technique_can_be_turned_off() {
    let second_pass = |strides, sequences, order: &[u32]| {
        let techniques = Techniques {
            strides,
            sequences,
            placement: true,
        };
        let mut guest = Guest::new(PAGES, LIMIT_PAGES, techniques).swapped_out();
        guest.run(order.to_vec());
        guest.run(order.to_vec())
    };
    let sweep: Vec<u32> = (0..PAGES).collect();
    assert_well_prefetched(second_pass(true, false, &sweep));
    assert_well_prefetched(second_pass(false, true, &sweep));
    assert_eq!(second_pass(false, false, &sweep).prefetched, 0);
    assert_hardly_prefetched(second_pass(true, false, &shuffled(0..PAGES, &mut rng())));
}

#[test]
fn faults_on_pages_in_flight_do_not_run_the_window_away() {
    let (mut locality, mut out) = (Locality::new(Techniques::default()), Prefetch::default());
    let mut fetched_end = 0;
    for page in 0..10_000 {
        let stored = |page: Page| (page.0 >= fetched_end).then_some(Tier::Ssd);
        locality.handle_fault(Page(page), Time(0), 64, stored, &mut out);
        assert!(out.pages.is_sorted());
        fetched_end = out
            .pages
            .last()
            .map_or(fetched_end, |last| last.0 + 1)
            .max(page + 1);
        assert!(fetched_end <= page + 2 * 64 + 4);
    }
    assert!(fetched_end >= 10_000 + 64);
}

#[test]
fn any_room_is_respected_whatever_the_faults() {
    let (mut locality, mut out) = (Locality::new(Techniques::default()), Prefetch::default());
    let (mut rng, mut page) = (rng(), 0_u32);
    for round in 0..200_000 {
        page = match rng.u32(..40) {
            0 => rng.u32(..4096),
            _ if round / 5000 % 2 == 0 => (page + 1) % 4096,
            _ => page.saturating_sub(1),
        };
        let (room_pages, salt) = (
            rng.choice([0, 1, 5, 4096, usize::MAX]).unwrap(),
            rng.usize(..3),
        );
        let tiers = [None, Some(Tier::Ssd), Some(Tier::Hdd)];
        let stored = |page: Page| tiers[(page.index() / 7 + salt) % 3].filter(|_| page.0 < 4096);
        locality.handle_fault(Page(page), Time(rng.u64(..)), room_pages, stored, &mut out);
        assert!(out.pages.len() <= room_pages);
        assert!(
            out.pages
                .iter()
                .all(|&other| other.0 != page && stored(other).is_some())
        );
    }
}

#[test]
fn uniform_and_zipf_faults_cost_no_more_than_with_no_prefetch() {
    let off = Techniques {
        strides: false,
        sequences: false,
        placement: false,
    };
    for draw in [uniform, zipf] {
        let order = draw(PAGES, 8 * PAGES, &mut rng());
        for limit_pages in [1024, LIMIT_PAGES, 2 * LIMIT_PAGES] {
            let [with, without] = [Techniques::default(), off].map(|techniques| {
                let mut guest = Guest::new(PAGES, limit_pages, techniques).swapped_out();
                guest.run(order.clone()).cost_us()
            });
            assert!(with * 100 <= without * 101, "{with} against {without}");
        }
    }
}
