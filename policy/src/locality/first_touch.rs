//! How much to fill around a page that the guest touches for the first time.

use crate::{Page, PageRange, PageTable};

const MAX_FILL_PAGES: u32 = 512;
/// Enough for eight runs to take turns with scattered touches between them.
const RUNS: usize = 32;

/// An aligned block that has had this many first touches is likely to be used up.
const BLOCK_PAGES: u32 = 64;
const DENSE_TOUCHES: u8 = 3;

#[derive(Clone, Copy, Debug, Default)]
struct Run {
    /// All that has been filled for it.
    filled: PageRange,
    used: u64,
}

/// A range to fill.
pub(super) struct Fill {
    pub range: PageRange,
    /// How many pages the run had before it; zero for a scattered touch.
    pub depth_pages: u32,
}

/// The runs of first touches that grew most recently.
#[derive(Debug, Default)]
pub(super) struct FirstTouch {
    runs: [Run; RUNS],
    touches: u64,
    /// By the block's number.
    touches_by_block: PageTable<u8>,
}

impl FirstTouch {
    /// Counts a touch, and gives the block around it if that is densely touched.
    pub fn dense_block(&mut self, page: Page) -> Option<PageRange> {
        let block = page.0 / BLOCK_PAGES;
        let touches = &mut self.touches_by_block[Page(block)];
        *touches = touches.saturating_add(1);
        (*touches >= DENSE_TOUCHES).then(|| PageRange::new(Page(block * BLOCK_PAGES), BLOCK_PAGES))
    }

    /// Fills as much again as the run that `page` adjoins, so at most half a run is wasted.
    pub fn fill(&mut self, page: Page, room_pages: usize) -> Fill {
        self.touches += 1;
        let room = u32::try_from(room_pages)
            .unwrap_or(u32::MAX)
            .clamp(1, MAX_FILL_PAGES);
        let alone = PageRange::new(page, 1);
        let adjoining = self.runs.iter_mut().filter(|run| {
            run.filled.count() > 0 && (run.filled.end == page || run.filled.start == alone.end)
        });
        let Some(run) = adjoining.max_by_key(|run| run.used) else {
            if let Some(oldest) = self.runs.iter_mut().min_by_key(|run| run.used) {
                *oldest = Run {
                    filled: alone,
                    used: self.touches,
                };
            }
            return Fill {
                range: alone,
                depth_pages: 0,
            };
        };
        let depth_pages = run.filled.count();
        let count = depth_pages.min(room);
        let range = if run.filled.end == page {
            let range = PageRange::new(page, count);
            run.filled.end = range.end;
            range
        } else {
            run.filled.start = Page(alone.end.0.saturating_sub(count));
            PageRange {
                start: run.filled.start,
                end: alone.end,
            }
        };
        run.used = self.touches;
        Fill { range, depth_pages }
    }
}
