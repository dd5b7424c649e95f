//! Where a guest's accesses come from: a seeded workload or a recorded trace.

use std::iter;
use std::time::Duration;

use fastrand::Rng;

use super::workload::{PageSequence, Workload};
use crate::Page;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// How long the guest computes before it.
    pub pause: Duration,
    pub page: Page,
    pub is_write: bool,
}

#[derive(Clone, Debug)]
pub enum Source {
    Seeded(Recipe),
    Trace(Vec<Access>),
}

#[derive(Clone, Copy, Debug)]
pub struct Recipe {
    pub workload: Workload,
    pub pause: Duration,
    /// The share of pages that are written whenever they are touched. The others are only read.
    pub written_share: f64,
    /// Without it, the guest goes on for as long as the others do.
    pub accesses: Option<usize>,
}

impl Source {
    pub fn is_finite(&self) -> bool {
        !matches!(self, Self::Seeded(Recipe { accesses: None, .. }))
    }

    pub fn accesses(&self, size_pages: u32, seed: u64) -> Box<dyn Iterator<Item = Access> + '_> {
        let recipe = match self {
            Self::Seeded(recipe) => recipe,
            Self::Trace(accesses) => return Box::new(accesses.iter().copied()),
        };
        let mut stream = PageSequence::new(recipe.workload, size_pages, seed);
        let mut rng = Rng::with_seed(!seed);
        let is_written: Vec<bool> = (0..size_pages)
            .map(|_| rng.f64() < recipe.written_share)
            .collect();
        let accesses = iter::repeat_with(move || {
            let page = stream.next_page();
            Access {
                pause: recipe.pause,
                page,
                is_write: is_written[page.index()],
            }
        });
        Box::new(accesses.take(recipe.accesses.unwrap_or(usize::MAX)))
    }
}
