use std::collections::HashSet;

use super::orders::{interleaved, uniform};
use super::{PAGES, rng};
use crate::locality::{Locality, Techniques};
use crate::{Page, Time};

/// Touches `order`, and gives how many faults that took and how many pages were filled.
fn fill(order: impl IntoIterator<Item = u32>, room_pages: usize) -> (usize, usize) {
    let mut locality = Locality::new(Techniques::default());
    let (mut faults, mut filled) = (0, HashSet::new());
    for page in order.into_iter().map(Page) {
        if !filled.contains(&page) {
            let range = locality.handle_first_touch(page, Time(0), room_pages);
            assert!(range.contains(page) && range.count() as usize <= room_pages.clamp(1, 512));
            filled.extend(range.pages());
            faults += 1;
        }
    }
    (faults, filled.len())
}

#[test]
fn a_run_is_filled_512_pages_at_a_time_in_either_direction() {
    let expected = (10 + 63, PAGES as usize);
    assert_eq!(fill(0..PAGES, 1024), expected);
    assert_eq!(fill((0..PAGES).rev(), 1024), expected);
}

#[test]
fn eight_runs_grow_side_by_side() {
    let sweep: Vec<u32> = (0..PAGES).collect();
    let (faults, _) = fill(interleaved(&sweep, 8, &mut rng()), 1024);
    assert!(faults <= 8 * (10 + 7), "{faults}");
}

#[test]
fn a_sparse_guest_stays_sparse() {
    assert_eq!(fill((0..PAGES).step_by(2), 1024).1, PAGES as usize / 2);
    assert!(fill(uniform(1 << 20, 10_000, &mut rng()), 1024).1 <= 10_000);
}

#[test]
fn a_fill_keeps_within_its_room() {
    assert_eq!(fill(0..64, 0), (64, 64));
    assert_eq!(fill(0..64, 16), (5 + 3, 64));
}

#[test]
fn a_block_is_filled_once_it_is_touched_often_and_a_sparse_guest_stays_sparse() {
    let mut locality = Locality::new(Techniques::default());
    assert!((0..100).all(|n| locality.handle_scattered_touch(Page(n * 64)).is_none()));
    assert_eq!(locality.handle_scattered_touch(Page(70)), None);
    assert_eq!(
        locality.handle_scattered_touch(Page(90)),
        Some(crate::PageRange::new(Page(64), 64))
    );
}
