//! Every measure, by group.

mod swapping;

use anyhow::Result;

use crate::bench::Bench;
use crate::row::Row;

/// What a measure found, and how.
pub struct Findings {
    pub rows: Vec<Row>,
    pub method: String,
}

pub struct Measure {
    pub group: &'static str,
    pub name: &'static str,
    pub run: fn(&Bench) -> Result<Findings>,
}

impl Measure {
    pub fn answers_to(&self, name: &str) -> bool {
        name == self.group || name == self.name
    }
}

const fn measure(
    group: &'static str,
    name: &'static str,
    run: fn(&Bench) -> Result<Findings>,
) -> Measure {
    Measure { group, name, run }
}

pub const MEASURES: &[Measure] = &[
    measure("core", "sequential", swapping::sequential),
    measure("core", "random-pool", swapping::random_pool),
    measure("core", "random-ssd", swapping::random_ssd),
    measure("core", "random-ssd-8", swapping::random_ssd_in_parallel),
    measure("core", "recurring", swapping::recurring),
];
