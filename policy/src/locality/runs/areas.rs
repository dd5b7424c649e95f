//! Which areas of memory are read a page at a time, so that one VM can have both kinds.

use crate::{Page, PageTable};

const AREA_PAGES: u32 = 1024;
/// An area is scattered from this score on.
const SCATTERED_SCORE: u8 = 8;
const MAX_SCORE: u8 = 2 * SCATTERED_SCORE;
/// Reading ahead pays if about one fault in this many begins a run.
const FAULTS_PER_RUN: u8 = 4;

#[derive(Debug, Default)]
pub(super) struct Areas {
    /// By the area's number.
    scores: PageTable<u8>,
}

impl Areas {
    pub fn is_scattered(&self, page: Page) -> bool {
        self.scores[area(page)] >= SCATTERED_SCORE
    }

    /// The guest wanted `page`, and not the evicted page after it.
    pub fn handle_single(&mut self, page: Page) {
        let score = &mut self.scores[area(page)];
        *score = (*score + 1).min(MAX_SCORE);
    }

    /// The guest went on from `page`.
    pub fn handle_run(&mut self, page: Page) {
        let score = &mut self.scores[area(page)];
        *score = score.saturating_sub(FAULTS_PER_RUN - 1);
    }
}

fn area(page: Page) -> Page {
    Page(page.0 / AREA_PAGES)
}
