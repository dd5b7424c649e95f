//! Reads the page on either side of a fault with it, where the guest tends to want that next.
//!
//! An object that straddles two pages is touched at both ends, in either order. A page that is read never
//! faults, so the odds are learned from neighbours that are left out.

use std::collections::VecDeque;

use super::{Fault, Stored};
use crate::Page;

/// For how many faults a probe stays open. That lets eight vCPUs take turns.
const OPEN_FAULTS: u64 = 16;
/// How many probes the odds are averaged over.
const WINDOW_PROBES: f64 = 16.0;
/// Of the neighbours that pay, one in this many is left out, and the next one if that was not wanted.
const READS_PER_PROBE: u32 = 32;

/// What tells one neighbour's odds from another's.
#[derive(Clone, Copy, Debug)]
struct Case {
    is_above: bool,
    /// Whether the page on the other side is evicted too.
    is_amid: bool,
    /// Whether the fault is itself on a neighbour that was left out.
    is_answer: bool,
}

#[derive(Clone, Copy, Debug, Default)]
struct Odds {
    chance: f64,
    reads_until_probe: u32,
}

/// A neighbour that was left out, at this count of faults.
#[derive(Clone, Copy, Debug)]
struct Probe {
    page: Page,
    case: Case,
    opened: u64,
}

#[derive(Debug, Default)]
pub(super) struct Neighbours {
    odds: [[[Odds; 2]; 2]; 2],
    /// As they were at the last fault that was no answer.
    odds_before_answers: [[[Odds; 2]; 2]; 2],
    probes: VecDeque<Probe>,
    faults: u64,
}

impl Neighbours {
    /// Takes a fault that nothing has foreseen, and adds the neighbours whose chance is above `least`.
    pub fn read(&mut self, fault: Fault, least: f64, stored: &impl Stored, out: &mut Vec<Page>) {
        let is_answer = self.close_probes(fault.page);
        let side = |step| fault.page.0.checked_add_signed(step).map(Page);
        for step in [-1, 1] {
            let is_open = |page: &Page| stored(*page).is_some();
            let Some(page) = side(step).filter(is_open) else {
                continue;
            };
            let case = Case {
                is_above: step > 0,
                is_amid: side(-step).and_then(stored).is_some(),
                is_answer,
            };
            let odds = self.odds_of(case);
            if odds.chance <= least || odds.reads_until_probe == 0 {
                odds.reads_until_probe = READS_PER_PROBE;
                let opened = self.faults;
                self.probes.push_back(Probe { page, case, opened });
            } else if out.len() < fault.room_pages {
                odds.reads_until_probe -= 1;
                out.push(page);
            }
        }
    }

    /// A stream has begun, whose first faults have passed for answers. It will read further by itself.
    pub fn handle_stream(&mut self) {
        self.odds = self.odds_before_answers;
    }

    /// Returns whether a fault on `page` answers one.
    fn close_probes(&mut self, page: Page) -> bool {
        self.faults += 1;
        let answered = self.probes.iter().position(|probe| probe.page == page);
        let answered = answered.and_then(|at| self.probes.remove(at));
        answered.inspect(|probe| self.learn(probe.case, true));
        while let Some(&probe) = self.probes.front()
            && self.faults - probe.opened > OPEN_FAULTS
        {
            self.probes.pop_front();
            self.learn(probe.case, false);
        }
        if answered.is_none() {
            self.odds_before_answers = self.odds;
        }
        answered.is_some()
    }

    fn learn(&mut self, case: Case, is_wanted: bool) {
        let odds = self.odds_of(case);
        odds.chance += (f64::from(u8::from(is_wanted)) - odds.chance) / WINDOW_PROBES;
        if !is_wanted {
            odds.reads_until_probe = 0;
        }
    }

    fn odds_of(&mut self, case: Case) -> &mut Odds {
        let [side, amid, answer] = [case.is_above, case.is_amid, case.is_answer].map(usize::from);
        &mut self.odds[side][amid][answer]
    }
}
