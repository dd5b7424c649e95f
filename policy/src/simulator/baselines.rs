//! Swap-ins under two policies that see every access, as no pager can: LRU and Belady's optimum.

use std::collections::BTreeSet;

use super::Baselines;
use crate::{Page, PageTable};

pub fn count(pages: &[Page], capacity_pages: u64) -> Baselines {
    Baselines {
        lru_swap_ins: lru_swap_ins(pages, capacity_pages),
        optimal_swap_ins: optimal_swap_ins(pages, capacity_pages),
    }
}

/// Evicts the page whose last access is the oldest.
fn lru_swap_ins(pages: &[Page], capacity_pages: u64) -> u64 {
    swap_ins(pages, capacity_pages, 1..)
}

/// Evicts the page whose next access is the farthest off.
fn optimal_swap_ins(pages: &[Page], capacity_pages: u64) -> u64 {
    let mut nearness_of = PageTable::<u64>::default();
    let mut nearness: Vec<u64> = (pages.iter().rev().zip(2..))
        .map(|(&page, from_end)| std::mem::replace(&mut nearness_of[page], from_end).max(1))
        .collect();
    nearness.reverse();
    swap_ins(pages, capacity_pages, nearness)
}

/// Each access gives its page a worth above zero, and the page of least worth is evicted.
fn swap_ins(pages: &[Page], capacity_pages: u64, worths: impl IntoIterator<Item = u64>) -> u64 {
    let mut worth_of = PageTable::<u64>::default();
    let mut resident = BTreeSet::new();
    let mut swap_ins = 0;
    for (&page, worth) in pages.iter().zip(worths) {
        let before = std::mem::replace(&mut worth_of[page], worth);
        let is_miss = !resident.remove(&(before, page));
        swap_ins += u64::from(is_miss && before > 0);
        if resident.len() as u64 >= capacity_pages {
            resident.pop_first();
        }
        resident.insert((worth, page));
    }
    swap_ins
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_match_the_textbook_reference_string() {
        let pages = [7, 0, 1, 2, 0, 3, 0, 4, 2, 3, 0, 3, 2, 1, 2, 0, 1, 7, 0, 1].map(Page);
        let first_touches = 6;
        assert_eq!(lru_swap_ins(&pages, 3), 12 - first_touches);
        assert_eq!(optimal_swap_ins(&pages, 3), 9 - first_touches);
    }
}
