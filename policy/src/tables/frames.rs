//! Which page a guest frame is, learned from faults.
//!
//! KVM names a faulting frame before the fault reaches the daemon, which knows memory only by its place
//! in the memfds. A VMM maps its RAM in large, aligned pieces, so one offset serves a whole section.

use std::collections::{BTreeMap, VecDeque};

use crate::Page;
use crate::pager::BLOCK_PAGES;

/// The least memory that Linux hot-plugs, which is 128 MiB.
const SECTION_FRAMES: u64 = 1 << 15;

/// Enough for every vCPU that is likely to fault at once.
const RECENT_HINTS: usize = 16;

/// One VM's layout, as far as it is known.
#[derive(Debug, Default)]
pub struct FrameMap {
    /// What to add to a frame's number, by its section.
    offsets: BTreeMap<u64, u64>,
    recent: VecDeque<u64>,
}

impl FrameMap {
    /// A vCPU has begun to wait for `frame`. Gives the page that this probably is.
    pub fn handle_hint(&mut self, frame: u64) -> Option<Page> {
        self.recent.truncate(RECENT_HINTS - 1);
        self.recent.push_front(frame);
        self.page_of(frame)
    }

    /// Takes a real fault. If no recent hint named its page, one that could have is taken to mean it.
    pub fn handle_fault(&mut self, page: Page) {
        let (number, size) = (u64::from(page.0), u64::from(BLOCK_PAGES));
        let alike = || self.recent.iter().filter(|it| *it % size == number % size);
        if !alike().any(|frame| self.page_of(*frame) == Some(page))
            && let Some(&frame) = alike().next()
        {
            let offset = number.wrapping_sub(frame);
            self.offsets.insert(frame / SECTION_FRAMES, offset);
        }
    }

    fn page_of(&self, frame: u64) -> Option<Page> {
        let offset = self.offsets.get(&(frame / SECTION_FRAMES))?;
        frame.wrapping_add(*offset).try_into().ok().map(Page)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FOUR_GIB: u64 = 1 << 20;

    #[test]
    fn memory_above_a_hole_is_learned_from_one_fault() {
        let mut map = FrameMap::default();
        for (frame, page) in [(7, 7), (FOUR_GIB + 7, 786_439)] {
            assert_eq!(map.handle_hint(frame), None);
            map.handle_fault(Page(page));
            assert_eq!(map.handle_hint(frame + 900), Some(Page(page + 900)));
        }
    }

    #[test]
    fn a_wrong_guess_lasts_until_the_next_fault() {
        let mut map = FrameMap::default();
        map.handle_hint(7);
        map.handle_fault(Page(7 + 512));
        assert_eq!(map.handle_hint(9), Some(Page(9 + 512)));
        map.handle_fault(Page(9));
        assert_eq!(map.handle_hint(11), Some(Page(11)));
    }
}
