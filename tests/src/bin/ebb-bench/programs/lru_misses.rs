//! Counts what an exact LRU must read, to check the kernel's side by.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use ebb_tests::page_trace::PageTrace;

/// For each batch, its visits to pages that have left RAM. The `loaded` pages were written first, in order.
pub fn of_each_batch(trace: &PageTrace, loaded: Range<u32>, capacity_pages: usize) -> Vec<u64> {
    let (mut last_uses, mut resident) = (HashMap::new(), BTreeMap::new());
    let mut now = 0_u64;
    let mut is_miss = |page: u32| {
        now += 1;
        let last_use = last_uses.insert(page, now);
        let has_left = last_use.is_some_and(|time| resident.remove(&time).is_none());
        resident.insert(now, page);
        if resident.len() > capacity_pages {
            resident.pop_first();
        }
        has_left
    };
    for page in loaded {
        is_miss(page);
    }
    let batches = trace.batches();
    let misses = batches.map(|visits| visits.iter().filter(|it| is_miss(it.page())).count());
    misses.map(|count| count as u64).collect()
}

#[cfg(test)]
mod tests {
    use ebb_images::kvm::Visit;

    use super::*;

    #[test]
    fn only_a_page_that_has_left_is_a_miss() {
        let batches = [[0, 1, 0], [2, 0, 1]].map(|it| it.map(|page| Visit::new(page, false)));
        let trace = PageTrace::new(batches.iter().map(|it| &it[..]), 0);
        assert_eq!(of_each_batch(&trace, 0..0, 2), [0, 1]);
        assert_eq!(of_each_batch(&trace, 0..3, 2), [2, 2]);
    }
}
