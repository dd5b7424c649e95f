//! A coarse picture of a VM's memory, whose cost follows the picture's size and not the guest's.

use std::collections::BTreeMap;
use std::ops::Range;

use ebb_policy::replacement::Warmth;
use ebb_policy::{Page, PageRange, Tier};
use ebb_protocol::control::{Heat, MAX_HEAT_CELLS};

use super::Vm;
use crate::engine::Pager;

/// The most pages that are looked at for one cell, and under one hold of the lock.
const SAMPLES: u64 = 64;

impl Vm {
    /// Cuts its memory into `cells` equal parts. Gaps between regions are left out. `None` while its VMM
    /// is not connected.
    pub fn heat_map(&self, cells: u32) -> Option<Vec<Heat>> {
        let layout = self.session()?.memory.layout();
        let total: u64 = layout.iter().map(|region| u64::from(region.count())).sum();
        let cells = u64::from(cells.min(MAX_HEAT_CELLS)).min(total);
        let cell = |number: u64| {
            let span = total * number / cells..total * (number + 1) / cells;
            let pages = Vec::from_iter(samples(span).filter_map(|n| nth_page(&layout, n)));
            let pager = self.pager();
            let found = Vec::from_iter(pages.into_iter().map(|page| heat_of(&pager, page)));
            drop(pager);
            commonest(found)
        };
        Some((0..cells).map(cell).collect())
    }
}

/// One from each equal part of `span`, at offsets that vary so that no stride is favoured.
fn samples(span: Range<u64>) -> impl Iterator<Item = u64> {
    let len = span.end - span.start;
    let count = len.min(SAMPLES);
    (0..count).map(move |n| span.start + len * n / count + n % (len / count))
}

pub(super) fn nth_page(layout: &[PageRange], mut n: u64) -> Option<Page> {
    for region in layout {
        match n.checked_sub(region.count().into()) {
            Some(rest) => n = rest,
            None => return Some(Page(region.start.0 + u32::try_from(n).ok()?)),
        }
    }
    None
}

fn heat_of(pager: &Pager, page: Page) -> Heat {
    match pager.evicted_to(page) {
        Some(Tier::Filled) => Heat::Zero,
        Some(Tier::Pool) => Heat::Pool,
        Some(Tier::Ssd) => Heat::Ssd,
        Some(Tier::Remote) => Heat::Remote,
        Some(Tier::Hdd) => Heat::Hdd,
        None if pager.is_untouched(page) => Heat::Untouched,
        None => match pager.warmth(page) {
            Warmth::Hot => Heat::Hot,
            Warmth::Warm => Heat::Warm,
            Warmth::Cold => Heat::Cold,
        },
    }
}

/// Untouched pages do not count, so that a sparse guest's few pages show.
fn commonest(found: Vec<Heat>) -> Heat {
    let mut counts = BTreeMap::<Heat, u32>::new();
    for heat in found.into_iter().filter(|heat| *heat != Heat::Untouched) {
        *counts.entry(heat).or_default() += 1;
    }
    let most = counts.into_iter().max_by_key(|(_, count)| *count);
    most.map_or(Heat::Untouched, |(heat, _)| heat)
}
