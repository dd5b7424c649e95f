//! Weighted max-min division: shares rise together, in proportion to weight, each up to its goal.

use super::claim::Claim;
use crate::Class;

/// Pages being handed out. A goal is a function of a claim and its index; shares never fall.
pub struct Shares<'a> {
    claims: &'a [Claim],
    pages: Vec<u64>,
    left: u64,
}

impl<'a> Shares<'a> {
    /// Each claim gets its `start`, even if that overdraws `capacity`.
    pub fn new(capacity: u64, claims: &'a [Claim], start: impl Fn(&Claim) -> u64) -> Self {
        let pages: Vec<u64> = claims.iter().map(start).collect();
        let left = (pages.iter()).fold(capacity, |left, &pages| left.saturating_sub(pages));
        Self {
            claims,
            pages,
            left,
        }
    }

    pub fn raise(&mut self, goal: impl Fn(usize, &Claim) -> u64) {
        self.spend(self.left, &self.goals(goal));
    }

    pub fn raise_class(&mut self, class: Class, goal: impl Fn(usize, &Claim) -> u64) {
        self.raise(|index, claim| {
            if claim.class == class {
                goal(index, claim)
            } else {
                0
            }
        });
    }

    /// Raises shares to `goal`, with no more pages than it would take to raise them to `allowance`.
    pub fn raise_within(
        &mut self,
        allowance: impl Fn(usize, &Claim) -> u64,
        goal: impl Fn(usize, &Claim) -> u64,
    ) {
        let pages = self.cost(u64::MAX, &self.goals(allowance));
        self.spend(pages.min(self.left), &self.goals(goal));
    }

    pub fn raise_one(&mut self, index: usize, goal: u64) {
        let gain = goal.saturating_sub(self.pages[index]).min(self.left);
        self.pages[index] += gain;
        self.left -= gain;
    }

    pub fn raise_with_half(&mut self, goal: impl Fn(usize, &Claim) -> u64) {
        self.spend(self.left / 2, &self.goals(goal));
    }

    pub fn raise_if_all_fit(&mut self, goal: impl Fn(usize, &Claim) -> u64) {
        let goals = self.goals(goal);
        if self.cost(u64::MAX, &goals) <= self.left {
            self.spend(self.left, &goals);
        }
    }

    pub fn into_pages(self) -> Vec<u64> {
        self.pages
    }

    fn goals(&self, goal: impl Fn(usize, &Claim) -> u64) -> Vec<u64> {
        (self.claims.iter().enumerate())
            .map(|(index, claim)| goal(index, claim))
            .collect()
    }

    /// What claim `index` gains when shares rise to `level`. Levels are in fractions of a page
    /// for each unit of weight, so that large weights divide as finely as small ones.
    fn gain(&self, index: usize, level: u64, goal: u64) -> u64 {
        let share = (u128::from(level) * u128::from(self.claims[index].weight)) >> 24;
        let share = u64::try_from(share).unwrap_or(u64::MAX);
        share.min(goal).saturating_sub(self.pages[index])
    }

    fn cost(&self, level: u64, goals: &[u64]) -> u64 {
        (goals.iter().enumerate())
            .map(|(index, &goal)| self.gain(index, level, goal))
            .fold(0, u64::saturating_add)
    }

    /// Rises to the highest level that `pages` pay for.
    fn spend(&mut self, pages: u64, goals: &[u64]) {
        let mut level = u64::MAX;
        if pages == 0 {
            return;
        } else if self.cost(level, goals) > pages {
            level = (0..u64::BITS).rev().fold(0, |level, bit| {
                let higher = level | 1 << bit;
                if self.cost(higher, goals) <= pages {
                    higher
                } else {
                    level
                }
            });
        }
        for (index, &goal) in goals.iter().enumerate() {
            let gain = self.gain(index, level, goal);
            self.pages[index] += gain;
            self.left -= gain;
        }
    }
}
