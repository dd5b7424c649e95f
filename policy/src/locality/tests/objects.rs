//! Objects of several pages, each read from start to end, in an order that never recurs.

use std::ops::Range;

use fastrand::Rng;

use super::guest::{Counts, Guest};
use super::orders::{interleaved, objects, random_reads, uniform};
use super::{LIMIT_PAGES, PAGES, new_guest, rng};
use crate::locality::{Locality, Prefetch, Techniques};
use crate::{Page, Tier, Time};

const MEAN_OBJECT_PAGES: usize = 10;

fn small_objects(rng: &mut Rng) -> Vec<Range<u32>> {
    objects(PAGES, 4..=16, rng)
}

/// A guest under its limit that has read each of `objects` about five times.
fn trained_guest(objects: &[Range<u32>], rng: &mut Rng) -> Guest {
    let mut guest = new_guest().swapped_out();
    guest.run(random_reads(objects, 5 * objects.len(), rng));
    guest
}

/// With exact knowledge, an object would cost one fault and 15.5 µs a page.
#[track_caller]
fn assert_near_one_fault_each(counts: Counts) {
    let objects = counts.useful_pages() / MEAN_OBJECT_PAGES;
    assert!(counts.faults() * 100 <= objects * 115, "{counts:?}");
    assert!(counts.wasted * 20 <= counts.prefetched, "{counts:?}");
    assert!(counts.cost_us() <= 17 * counts.useful_pages(), "{counts:?}");
}

#[test]
fn an_emptied_guest_takes_about_one_fault_an_object_from_the_first_pass() {
    for (writes, most_us) in [(false, 15), (true, 16)] {
        let mut rng = rng();
        let mut objects = small_objects(&mut rng);
        let mut guest = Guest::new(PAGES, usize::MAX, Techniques::default());
        guest.run_and_empty(0..PAGES);
        guest.writes = writes;
        for _ in 0..4 {
            rng.shuffle(&mut objects);
            let counts = guest.run_and_empty(objects.iter().cloned().flatten());
            assert!(counts.faults() <= objects.len(), "{counts:?}");
            assert!(counts.cost_us() <= most_us * counts.touches, "{counts:?}");
        }
    }
}

#[test]
fn under_a_limit_reads_learn_to_stop_where_objects_end() {
    let mut rng = rng();
    let objects = small_objects(&mut rng);
    let first = (new_guest().swapped_out()).run(random_reads(&objects, 3000, &mut rng));
    assert!(first.cost_us() <= 19 * first.touches, "{first:?}");
    let mut guest = trained_guest(&objects, &mut rng);
    assert_near_one_fault_each(guest.run(random_reads(&objects, 3000, &mut rng)));
}

#[test]
fn eight_threads_read_objects_side_by_side() {
    let mut rng = rng();
    let objects = small_objects(&mut rng);
    let order = interleaved(&random_reads(&objects, 24_000, &mut rng), 8, &mut rng);
    let (earlier, later) = order.split_at(order.len() * 3 / 4);
    let mut guest = new_guest().swapped_out();
    guest.run(earlier.to_vec());
    assert_near_one_fault_each(guest.run(later.to_vec()));
}

#[test]
fn objects_that_are_written_again_stay_together_on_disk() {
    let mut rng = rng();
    let objects = small_objects(&mut rng);
    let mut guest = new_guest().swapped_out();
    guest.run(uniform(PAGES, 4 * PAGES, &mut rng));
    guest.run(random_reads(&objects, 8 * objects.len(), &mut rng));
    let counts = guest.run(random_reads(&objects, 3000, &mut rng));
    assert!(counts.ssd_writes > 20_000, "{counts:?}");
    assert!(
        counts.prefetch_requests * 10 <= counts.faults(),
        "{counts:?}"
    );
}

#[test]
fn reads_follow_a_change_in_the_size_of_objects() {
    let (mut guest, mut rng) = (new_guest().swapped_out(), rng());
    for size in [16, 3, 24] {
        let objects = objects(PAGES, size..=size, &mut rng);
        guest.run(random_reads(&objects, 8 * objects.len(), &mut rng));
        let counts = guest.run(random_reads(&objects, objects.len(), &mut rng));
        let missed = counts.useful_pages() / size as usize;
        assert!(counts.faults() * 3 <= missed * 4, "{size}: {counts:?}");
        assert!(counts.wasted * 10 <= counts.touches, "{size}: {counts:?}");
    }
}

#[test]
fn runs_that_start_anywhere_are_not_cut_at_each_others_starts() {
    let (mut guest, mut rng) = (new_guest().swapped_out(), rng());
    guest.writes = false;
    let mut run = |_| {
        let start = rng.u32(..PAGES - 16);
        start..start + rng.u32(4..=16)
    };
    guest.run((0..20_000).flat_map(&mut run));
    let counts = guest.run((0..5000).flat_map(run));
    assert!(counts.cost_us() <= 22 * counts.touches, "{counts:?}");
}

#[test]
fn single_pages_get_next_to_nothing_right_after_objects() {
    let mut rng = rng();
    let objects = small_objects(&mut rng);
    let mut guest = trained_guest(&objects, &mut rng);
    guest.writes = false;
    let counts = guest.run(uniform(PAGES, PAGES, &mut rng));
    assert!(counts.prefetched * 100 <= counts.faults(), "{counts:?}");
    assert!(counts.trigger_faults <= 2, "{counts:?}");
    let later = guest.run(uniform(PAGES, PAGES, &mut rng));
    assert!(later.prefetched * 1000 <= later.faults(), "{later:?}");

    let again = guest.run(random_reads(&objects, 3000, &mut rng));
    assert!(again.cost_us() <= 16 * again.touches, "{again:?}");
}

#[test]
fn an_area_of_objects_is_read_ahead_and_one_of_single_pages_is_not() {
    let (mut guest, mut rng) = (new_guest().swapped_out(), rng());
    let objects = objects(PAGES / 2, 4..=16, &mut rng);
    let mut rounds = |count| {
        let mut order = Vec::new();
        for _ in 0..count {
            order.extend(random_reads(&objects, 1, &mut rng));
            order.extend((0..9).map(|_| rng.u32(PAGES / 2..PAGES)));
        }
        order
    };
    guest.run(rounds(10_000));
    let counts = guest.run(rounds(2000));
    assert!(counts.prefetched >= 2000 * 5, "{counts:?}");
    assert!(counts.wasted * 10 <= counts.prefetched, "{counts:?}");
}

#[test]
fn neighbours_are_turned_off_with_strides() {
    let techniques = Techniques {
        strides: false,
        sequences: false,
        placement: true,
    };
    let order = random_reads(&objects(PAGES, 4..=200, &mut rng()), 1000, &mut rng());
    let mut guest = Guest::new(PAGES, LIMIT_PAGES, techniques).swapped_out();
    assert_eq!(guest.run(order).prefetched, 0);
}

#[test]
fn a_fault_on_ssd_does_not_wait_for_neighbours_on_hard_disk() {
    let mut rng = rng();
    let (mut out, mut neighbours) = (Prefetch::default(), 0);
    let stored = |page: Page| Some([Tier::Ssd, Tier::Hdd][page.index() % 2]);
    // A guest whose next read is a probe may read nothing ahead.
    for _ in 0..3 {
        let mut locality: Locality = trained_guest(&small_objects(&mut rng), &mut rng).locality;
        for page in uniform(PAGES / 2, 10, &mut rng) {
            locality.handle_fault(Page(2 * page), Time(0), 1024, stored, &mut out);
            assert!(out.pages.iter().all(|page| page.0 % 2 == 0), "{out:?}");
            neighbours += out.pages.len();
        }
    }
    assert!(neighbours > 0);
}
