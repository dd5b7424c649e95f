//! Trials of real programs. A *case* is a program with a workload and a size of RAM, a *side* is
//! what pages it, and a *cell* is one case on one side.

pub mod case;
pub mod cell;
mod lru_misses;
pub mod options;
pub mod outcome;
pub mod prediction;
pub mod side;
mod timeline;
