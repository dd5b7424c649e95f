//! Runs the policy code against modelled guests and devices, on a virtual clock.
//!
//! The same input always gives the same report. Counts come from the code that the daemon runs;
//! times come from the models, and say nothing about a real host.
//!
//! ```
//! use ebb_policy::simulator::Scenario;
//!
//! let scenario: Scenario = "vm size=8M limit=2M workload=zipf accesses=20000".parse()?;
//! println!("{}", scenario.run());
//! # Ok::<(), ebb_policy::simulator::ParseError>(())
//! ```

mod baselines;
mod comparison;
mod disk;
mod driver;
mod guest;
mod host;
mod parse;
mod report;
mod scenario;
mod source;
mod storage;
#[cfg(test)]
mod tests;
mod trace;
mod workload;

pub use comparison::{Comparison, Effect};
pub use parse::ParseError;
pub use report::{Baselines, DiskReport, GroupReport, Report};
pub use scenario::{Scenario, Technique};
