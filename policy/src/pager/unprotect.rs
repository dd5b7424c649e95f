//! Lifts write protection ahead of a guest that rewrites clean pages in order.
//!
//! Prefetched pages arrive protected, so that they need not be written again if the guest only reads
//! them. A guest that does write them would otherwise take a fault on every one.

use crate::{Page, PageRange};

const STREAMS: usize = 8;
const MAX_PAGES: u32 = 512;

/// The latest run of writes of each stream, most recent first.
#[derive(Debug, Default)]
pub struct UnprotectAhead {
    runs: [PageRange; STREAMS],
}

impl UnprotectAhead {
    /// A write met the protection of `page`. Returns the pages to unprotect, from `page` on, given which
    /// ones `is_clean`.
    pub fn handle_write(&mut self, page: Page, is_clean: impl Fn(Page) -> bool) -> PageRange {
        // A page that came in on a write fault is not protected, and leaves a gap of one.
        let continues = |run: &PageRange| run.count() > 0 && page.0.wrapping_sub(run.end.0) <= 1;
        let (stream, start) = match self.runs.iter().position(continues) {
            Some(stream) => (stream, self.runs[stream].start),
            None => (STREAMS - 1, page),
        };
        let ahead = PageRange::new(Page(page.0 + 1), (page.0 - start.0).min(MAX_PAGES) / 2);
        let end = ahead
            .pages()
            .find(|page| !is_clean(*page))
            .unwrap_or(ahead.end);
        self.runs[stream] = PageRange { start, end };
        self.runs[..=stream].rotate_right(1);
        PageRange { start: page, end }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sweep_takes_few_faults() {
        let (mut ahead, mut page, mut faults) = (UnprotectAhead::default(), Page(7), 0);
        while page.0 < 10_000 {
            page = ahead.handle_write(page, |_| true).end;
            faults += 1;
        }
        assert!(faults < 60, "{faults}");
    }

    #[test]
    fn scattered_writes_unprotect_one_page_each() {
        let mut ahead = UnprotectAhead::default();
        for n in 0..1000 {
            assert_eq!(
                ahead
                    .handle_write(Page(n * 7919 % 10_007), |_| true)
                    .count(),
                1
            );
        }
    }
}
