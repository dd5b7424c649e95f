//! Chooses victims as an exact LRU would, knowing every visit.

use ebb_images::kvm::Visit;

/// Dropping a page that was read ahead takes a touch, which the kernel counts as a hit and answers
/// with more read-ahead. Dropping such pages together, once in this many rounds, keeps that small.
const READ_AHEAD_ROUNDS: u64 = 10;

/// When a page that was read ahead leaves, if it is not visited.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum ReadAhead {
    /// In its turn, as if it had been visited when it came in.
    InTurn,
    /// The same, but only in one round of ten.
    Rarely,
    /// Before any page that was visited.
    First,
}

#[derive(Clone, Copy, Default)]
struct PageState {
    /// The number of visits that had been made when it was last used, or was read ahead.
    last_use: usize,
    is_resident: bool,
    was_victim: bool,
    /// It came in unasked, and has not been visited since.
    is_read_ahead: bool,
}

/// What is to leave RAM now.
pub struct Round {
    /// In order.
    pub victims: Vec<usize>,
    /// Those of them that are only in the swap cache: read ahead, or victims before.
    pub unmapped: Vec<usize>,
    /// The mean since the last round, given that pages came in evenly.
    pub mean_resident_pages: usize,
}

pub struct Lru {
    pages: Vec<PageState>,
    capacity_pages: usize,
    read_ahead: ReadAhead,
    /// How many pages the next round will ask for that are not in RAM, if that is known.
    coming_pages: Option<usize>,
    seen_visits: usize,
    rounds: u64,
}

impl Lru {
    pub fn new(pages: usize, capacity_pages: usize, read_ahead: ReadAhead) -> Self {
        Self {
            pages: vec![PageState::default(); pages],
            capacity_pages,
            read_ahead,
            coming_pages: None,
            seen_visits: 0,
            rounds: 0,
        }
    }

    /// Has the next call of [`Self::round`] make room for a burst of this many pages.
    pub fn foresee(&mut self, pages: usize) {
        self.coming_pages = Some(pages);
    }

    /// Takes whether each page is in RAM, and all visits so far.
    pub fn round(&mut self, residency: impl Iterator<Item = bool>, visits: &[Visit]) -> Round {
        let arrivals = self.observe(residency, visits);
        let all = 0..self.pages.len();
        let mut victims: Vec<_> = all.filter(|&page| self.pages[page].is_resident).collect();
        let mean_resident_pages = victims.len() - arrivals / 2;

        // Room for half a round's arrivals makes the capacity the mean, and not the least.
        let headroom = match self.coming_pages.take() {
            Some(pages) if self.rounds > 0 => {
                (arrivals.max(pages) / 2).min(self.capacity_pages / 4)
            }
            _ => (arrivals / 2).min(self.capacity_pages / 16),
        };
        let excess = victims.len().saturating_sub(self.capacity_pages - headroom);
        if self.read_ahead == ReadAhead::Rarely && !self.rounds.is_multiple_of(READ_AHEAD_ROUNDS) {
            victims.retain(|&page| !self.pages[page].is_read_ahead);
        }
        self.rounds += 1;
        if excess < victims.len() {
            victims.select_nth_unstable_by_key(excess, |&page| {
                let state = self.pages[page];
                let goes_first = state.is_read_ahead && self.read_ahead == ReadAhead::First;
                (!goes_first, state.last_use, page)
            });
        }
        victims.truncate(excess);
        victims.sort_unstable();
        let mut unmapped = victims.clone();
        unmapped.retain(|&page| {
            let page = &mut self.pages[page];
            std::mem::replace(&mut page.was_victim, true) || page.is_read_ahead
        });
        Round {
            victims,
            unmapped,
            mean_resident_pages,
        }
    }

    /// Returns how many pages have come into RAM.
    fn observe(&mut self, residency: impl Iterator<Item = bool>, visits: &[Visit]) -> usize {
        let mut arrivals = 0;
        for (page, is_resident) in self.pages.iter_mut().zip(residency) {
            if is_resident && !page.is_resident {
                (page.last_use, page.was_victim) = (self.seen_visits, false);
                page.is_read_ahead = self.rounds > 0;
                arrivals += 1;
            }
            page.is_resident = is_resident;
        }
        for visit in &visits[self.seen_visits..] {
            self.seen_visits += 1;
            if let Some(page) = self.pages.get_mut(visit.page() as usize) {
                (page.last_use, page.was_victim) = (self.seen_visits, false);
                page.is_read_ahead = false;
            }
        }
        arrivals
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn round(lru: &mut Lru, resident: &[usize], visited: &[u32]) -> Round {
        let visits: Vec<_> = visited.iter().map(|&it| Visit::new(it, false)).collect();
        lru.round((0..8).map(|page| resident.contains(&page)), &visits)
    }

    #[test]
    fn the_least_recently_used_pages_leave() {
        let round = round(
            &mut Lru::new(8, 2, ReadAhead::Rarely),
            &[0, 1, 2, 3],
            &[0, 1, 2, 3, 0],
        );
        assert_eq!((round.victims, round.unmapped), (vec![1, 2], vec![]));
    }

    #[test]
    fn room_is_made_for_half_of_a_foreseen_burst() {
        let mut lru = Lru::new(8, 4, ReadAhead::InTurn);
        round(&mut lru, &[0, 1, 2, 3], &[0, 1, 2, 3]);
        lru.foresee(2);
        assert_eq!(round(&mut lru, &[0, 1, 2, 3], &[0, 1, 2, 3]).victims, [0]);
    }

    #[test]
    fn a_victim_that_stays_in_the_swap_cache_is_taken_again() {
        let mut lru = Lru::new(8, 2, ReadAhead::Rarely);
        round(&mut lru, &[0, 1, 2], &[0, 1, 2]);
        assert_eq!(round(&mut lru, &[0, 1, 2], &[0, 1, 2]).unmapped, [0]);
    }

    #[test]
    fn a_page_that_was_read_ahead_takes_room_and_is_not_the_first_to_leave() {
        let mut lru = Lru::new(8, 3, ReadAhead::Rarely);
        round(&mut lru, &[0, 1, 2], &[0, 1, 2]);
        assert_eq!(round(&mut lru, &[0, 1, 2, 7], &[0, 1, 2]).victims, [0]);
    }

    #[test]
    fn a_page_that_was_read_ahead_can_be_made_to_leave_first() {
        let mut lru = Lru::new(8, 3, ReadAhead::First);
        round(&mut lru, &[0, 1, 2], &[0, 1, 2]);
        assert_eq!(round(&mut lru, &[0, 1, 2, 7], &[0, 1, 2]).victims, [7]);
    }

    #[test]
    fn a_page_that_was_read_ahead_in_vain_leaves_in_the_end() {
        let mut lru = Lru::new(8, 2, ReadAhead::Rarely);
        round(&mut lru, &[], &[]);
        for _ in 1..READ_AHEAD_ROUNDS {
            round(&mut lru, &[7], &[]);
        }
        assert_eq!(round(&mut lru, &[0, 1, 7], &[0, 1]).unmapped, [7]);
    }
}
