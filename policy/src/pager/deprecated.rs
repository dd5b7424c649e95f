//! What a driver uses that knows nothing of fingerprints. Its pages keep no copies.
#![expect(deprecated, reason = "they refer to each other")]
#![expect(missing_docs, reason = "each note names the item to read about")]

use super::{Access, Loaded, PageMap, Pager};
use crate::{Page, PageRange, Time};

#[deprecated(note = "use `Loaded`")]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Install {
    pub page: Page,
    pub protect: bool,
    is_awaited: bool,
}

impl<M: PageMap> Pager<M> {
    #[deprecated(note = "use `keeps_copy`")]
    pub fn handle_read(&self, page: Page, access: Option<Access>) -> Install {
        Install {
            page,
            protect: false,
            is_awaited: access.is_some(),
        }
    }

    #[deprecated(note = "use `handle_loaded`")]
    pub fn handle_installed(&mut self, install: Install, now: Time) {
        let loaded = Loaded {
            page: install.page,
            is_awaited: install.is_awaited,
            fingerprint: None,
        };
        self.handle_loaded(loaded, now);
    }
}

const STREAMS: usize = 8;
const MAX_PAGES: u32 = 512;

#[deprecated(note = "pages come in writable")]
#[derive(Debug, Default)]
pub struct UnprotectAhead {
    /// The latest run of writes of each stream, most recent first.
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
