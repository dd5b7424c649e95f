//! Long sequences, and those that come back changed.

use fastrand::Rng;

use super::guest::{Counts, Guest};
use super::orders::{changed, locally_shuffled, shuffled, uniform};
use super::{LIMIT_PAGES, PAGES, new_guest, rng};
use crate::locality::Techniques;

const SEQUENCE_PAGES: usize = 16_384;
const MEMORY_PAGES: u32 = 65_536;

/// A guest that has been through a scattered sequence once.
struct Scattered {
    guest: Guest,
    order: Vec<u32>,
    spare: Vec<u32>,
    /// With no limit, the guest is emptied after each pass.
    limit_pages: Option<usize>,
    rng: Rng,
}

impl Scattered {
    fn new(limit_pages: Option<usize>) -> Self {
        let mut rng = rng();
        let mut order = shuffled(0..MEMORY_PAGES, &mut rng);
        let limit = limit_pages.unwrap_or(usize::MAX);
        let mut this = Self {
            guest: Guest::new(MEMORY_PAGES, limit, Techniques::default()).swapped_out(),
            spare: order.split_off(SEQUENCE_PAGES),
            order,
            limit_pages,
            rng,
        };
        this.pass(this.order.clone());
        this
    }

    fn pass(&mut self, order: Vec<u32>) -> Counts {
        match self.limit_pages {
            Some(_) => self.guest.run(order),
            None => self.guest.run_and_empty(order),
        }
    }

    fn changed(&mut self) -> (Vec<u32>, usize) {
        changed(&self.order, &mut self.spare, &mut self.rng)
    }
}

#[test]
fn a_sequence_with_a_tenth_changed_faults_only_on_the_changes() {
    for limit_pages in [None, Some(SEQUENCE_PAGES / 2)] {
        let mut scattered = Scattered::new(limit_pages);
        for _ in 0..12 {
            let (order, unpredictable) = scattered.changed();
            let counts = scattered.pass(order);
            assert!(counts.faults() * 10 <= unpredictable * 11, "{counts:?}");
            assert!(counts.trigger_faults * 200 <= counts.touches, "{counts:?}");
            assert!(counts.cost_us() <= 16 * counts.touches, "{counts:?}");
        }
    }
}

#[test]
fn changes_that_stay_are_learned_and_do_not_add_up_to_more_faults() {
    let mut scattered = Scattered::new(None);
    for pass in 0..8 {
        let (order, unpredictable) = scattered.changed();
        scattered.order.clone_from(&order);
        let counts = scattered.pass(order);
        assert!(counts.faults() * 3 <= unpredictable * 4, "{counts:?}");
        // Dropped pages never fault, so their waste does add up.
        let most_us = 13 + 5 * pass / 2;
        assert!(counts.cost_us() <= most_us * counts.touches, "{counts:?}");
    }
}

#[test]
fn a_clean_sequence_is_written_once_more_and_then_read_in_few_requests() {
    let mut scattered = Scattered::new(None);
    scattered.guest = Guest::new(MEMORY_PAGES, usize::MAX, Techniques::default()).swapped_out();
    scattered.guest.writes = false;
    let order = scattered.order.clone();
    let [first, second, third, fourth] = [(); 4].map(|()| scattered.pass(order.clone()));
    assert_eq!(first.ssd_writes, 0);
    assert!(second.ssd_writes + third.ssd_writes + fourth.ssd_writes <= SEQUENCE_PAGES);
    assert!(third.prefetch_requests * 20 <= third.touches, "{third:?}");
}

#[test]
fn clean_pages_that_are_read_at_random_or_by_address_are_not_written_again() {
    for order in [uniform(PAGES, 4 * PAGES, &mut rng()), (0..PAGES).collect()] {
        let mut guest = new_guest().swapped_out();
        guest.writes = false;
        assert_eq!(guest.run(order).ssd_writes, 0);
    }
}

#[test]
fn a_sequence_may_be_shuffled_locally_on_each_pass() {
    for places in [8, 32, 64] {
        let mut scattered = Scattered::new(Some(LIMIT_PAGES));
        for _ in 0..6 {
            let order = locally_shuffled(&scattered.order, places, &mut scattered.rng);
            let counts = scattered.pass(order);
            assert!(counts.faults() * 100 <= counts.touches, "{counts:?}");
            assert!(counts.cost_us() <= 6 * counts.touches, "{counts:?}");
        }
    }
}

#[test]
fn a_missed_trigger_costs_one_fault_and_not_the_window() {
    let mut scattered = Scattered::new(None);
    scattered.pass(scattered.order.clone());
    let guest = &mut scattered.guest;
    guest.counts = Counts::default();
    let mut skipped = 0;
    for &page in &scattered.order {
        let is_large = guest.prefetch.pages.len() >= 64;
        if is_large && guest.prefetch.trigger.is_some_and(|it| it.0 == page) {
            skipped += 1;
        } else {
            guest.touch(page);
        }
    }
    let counts = guest.counts;
    assert!(skipped >= 10);
    assert!(counts.blocking_faults <= skipped + 8, "{counts:?}");
    assert!(counts.faults() * 50 <= counts.touches, "{counts:?}");
}

#[test]
fn a_long_sweep_reaches_the_largest_batch_and_overshoots_little() {
    for (pages, most_faults) in [(4096, 40), (16_384, 80), (131_072, 200)] {
        let mut guest = Guest::new(2 * pages, usize::MAX, Techniques::default()).swapped_out();
        let counts = guest.run_and_empty(0..pages);
        assert!(counts.faults() <= most_faults, "{counts:?}");
        assert!(counts.wasted <= 512.max(counts.touches / 16), "{counts:?}");
        assert_eq!(counts.largest_batch == 1024, pages > 32_768);
    }
}

#[test]
fn memory_that_was_filled_in_order_is_read_in_the_largest_batches_early() {
    let mut guest = Guest::new(16_384, usize::MAX, Techniques::default());
    guest.run_and_empty(0..16_384);
    let counts = guest.run(0..16_384);
    assert_eq!(counts.largest_batch, 1024);
    assert!(counts.faults() <= 48, "{counts:?}");
}
